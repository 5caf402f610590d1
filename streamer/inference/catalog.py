"""Finding models by name or path, and choosing among them by the usable leads."""

from collections.abc import Collection, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path

from streamer.dsp.leads import MODELLED_SETS
from streamer.inference.model import Model, ModelError, load_model


def find_models(choice: str) -> tuple[Model, ...]:
    """Return the models that `choice` names, best lead set first.

    It is a shipped recipe (`default`), one shipped model (`default-limb`), a folder of models,
    or one model's card or graph.
    """
    if shipped := _shipped(choice):
        return shipped
    path = Path(choice)
    graphs = sorted(path.glob("*.onnx")) if path.is_dir() else [path] if path.is_file() else []
    if not graphs:
        names = ", ".join(card.stem for card in _shipped_cards())
        raise ModelError(f"no model at {choice!r}: give a path, 'default', or one of {names}")
    return _ranked([load_model(graph.with_suffix(".json")) for graph in graphs])


def choose_model(models: Sequence[Model], leads: Collection[str]) -> Model | None:
    """Return the first model whose leads are all usable."""
    return next((model for model in models if set(model.lead_set.leads) <= set(leads)), None)


@cache
def _shipped(choice: str) -> tuple[Model, ...]:
    names = {choice} | {f"{choice}-{lead_set.name}" for lead_set in MODELLED_SETS}
    return _ranked([load_model(card) for card in _shipped_cards() if card.stem in names])


def _shipped_cards() -> list[Path]:
    return sorted(Path(str(files("streamer.models"))).glob("*.json"))


def _ranked(models: list[Model]) -> tuple[Model, ...]:
    return tuple(sorted(models, key=lambda model: MODELLED_SETS.index(model.lead_set)))
