"""Finding models by name or path, and choosing among them by the usable leads."""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

from streamer.dsp.leads import MODELLED_SETS
from streamer.inference.model import Model, ModelError, load_model


def find_models(choice: str) -> tuple[Model, ...]:
    """Return the models that `choice` names, best lead set first.

    It is a shipped recipe (`default`), one shipped model (`default-limb`), a folder of models,
    a recipe in such a folder (`mine/default`), or one model's card or graph.
    """
    if shipped := _shipped(choice):
        return shipped
    path = Path(choice)
    try:
        graphs = _files(path)
    except OSError as error:
        raise ModelError(f"{choice}: {error.strerror}") from None
    if not graphs:
        names = ", ".join(card.stem for card in _shipped_cards())
        raise ModelError(f"no model at {choice!r}: give a path, 'default', or one of {names}")
    models = _ranked([_load(graph.with_suffix(".json")) for graph in graphs])
    for first, second in pairwise(models):
        if first.lead_set == second.lead_set:
            raise ModelError(
                f"{choice} holds both {first.name} and {second.name} for the same leads: "
                f"name one, as in {path}/{first.name}"
            )
    return models


def choose_model(models: Sequence[Model], leads: Collection[str]) -> Model | None:
    """Return the first model whose leads are all usable."""
    return next((model for model in models if set(model.lead_set.leads) <= set(leads)), None)


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(path.glob("*.onnx"))
    if path.is_file():
        return [path]
    return [graph for name in _names(path.name) if (graph := path.parent / f"{name}.onnx").exists()]


def _names(recipe: str) -> list[str]:
    return [recipe, *(f"{recipe}-{lead_set.name}" for lead_set in MODELLED_SETS)]


def _load(card: Path) -> Model:
    """Let all monitors share one copy of a model, for as long as its files stay the same."""
    try:
        states = [path.stat() for path in (card, card.with_suffix(".onnx"))]
    except OSError as error:
        raise ModelError(f"{error.filename}: {error.strerror}") from None
    return _load_once(card, tuple((s.st_ino, s.st_size, s.st_mtime_ns) for s in states))


@lru_cache(maxsize=32)
def _load_once(card: Path, _state: object) -> Model:
    return load_model(card)


@cache
def _shipped(choice: str) -> tuple[Model, ...]:
    names = _names(choice)
    return _ranked([load_model(card) for card in _shipped_cards() if card.stem in names])


def _shipped_cards() -> list[Path]:
    return sorted(Path(str(files("streamer.models"))).glob("*.json"))


def _ranked(models: list[Model]) -> tuple[Model, ...]:
    return tuple(sorted(models, key=lambda model: MODELLED_SETS.index(model.lead_set)))
