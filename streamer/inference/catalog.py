"""Finding models by name or path, and choosing among them by the usable leads."""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

from streamer.dsp.leads import ANY_LEAD, LEAD_SETS
from streamer.inference.cards import ModelError
from streamer.inference.model import Model, load_model
from streamer.inference.network import KINDS, Network, load_network
from streamer.inference.rhythm import RHYTHM_KINDS, SCAN, RhythmModels, load_rhythm_models

_OTHER_KINDS = (*KINDS, *RHYTHM_KINDS)  # these files hold no classifier of windows


def find_models(choice: str) -> tuple[Model, ...]:
    """Return the models that `choice` names, best lead set first.

    It is a shipped recipe (`default`), one shipped model (`default-limb`), a folder of models,
    a recipe in such a folder (`mine/default`), or one model's card or graph.
    """
    if shipped := _shipped(choice):
        return shipped
    if choice in (*KINDS, SCAN) and not Path(choice).exists():
        raise ModelError(f"{choice!r} scores no single window: give it as --{choice}-model")
    path = Path(choice)
    try:
        graphs = _files(path)
    except OSError as error:
        raise ModelError(f"{choice}: {error.strerror}") from None
    if not graphs:
        names = ", ".join(card.stem for card in _shipped_cards())
        raise ModelError(f"no model at {choice!r}: give a path, 'default', or one of {names}")
    models = _ranked([_load_model(*_identify(graph)) for graph in graphs])
    for first, second in pairwise(models):
        if first.lead_set == second.lead_set:
            raise ModelError(
                f"{choice} holds both {first.name} and {second.name} for the same leads: "
                f"name one, as in {path}/{first.name}"
            )
    return models


def find_network(choice: str, kind: str) -> Network:
    """Return the shipped network if `choice` is its kind; else that of a folder, or of a file."""
    path = _shipped_folder() if choice == kind else Path(choice)
    try:
        file = path / kind if path.is_dir() else path
    except OSError as error:
        raise ModelError(f"{choice}: {error.strerror}") from None
    return _load_network(*_identify(file), kind)


def find_rhythm_models(choice: str) -> RhythmModels:
    """Return the shipped models if `choice` is `rhythm`; else those of a folder."""
    path = _shipped_folder() if choice == SCAN else Path(choice)
    folder = path.parent if path.suffix in (".json", ".onnx") else path
    return _load_rhythm_models(folder, tuple(_identify(folder / kind) for kind in RHYTHM_KINDS))


def choose_model(models: Sequence[Model], leads: Collection[str]) -> Model | None:
    """Return the first model for standard leads whose leads are all usable."""
    standard = (model for model in models if model.lead_set is not ANY_LEAD)
    return next((model for model in standard if set(model.lead_set.leads) <= set(leads)), None)


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(graph for graph in path.glob("*.onnx") if graph.stem not in _OTHER_KINDS)
    if path.is_file():
        return [path]
    return [graph for name in _names(path.name) if (graph := path.parent / f"{name}.onnx").exists()]


def _names(recipe: str) -> list[str]:
    return [recipe, *(f"{recipe}-{lead_set.name}" for lead_set in LEAD_SETS)]


def _identify(path: Path) -> tuple[Path, object]:
    """Return a card's path, and its files' sizes and times. If they change, it is read again."""
    card = path.with_suffix(".json")
    try:
        states = [path.stat() for path in (card, card.with_suffix(".onnx"))]
    except OSError as error:
        raise ModelError(f"{error.filename}: {error.strerror}") from None
    return card, tuple((s.st_ino, s.st_size, s.st_mtime_ns) for s in states)


@lru_cache(maxsize=32)
def _load_model(card: Path, _state: object) -> Model:
    return load_model(card)


@lru_cache(maxsize=32)
def _load_network(card: Path, _state: object, kind: str) -> Network:
    return load_network(card, kind)


@lru_cache(maxsize=8)
def _load_rhythm_models(folder: Path, _state: object) -> RhythmModels:
    return load_rhythm_models(folder)


@cache
def _shipped(choice: str) -> tuple[Model, ...]:
    names = _names(choice)
    return _ranked([load_model(card) for card in _shipped_cards() if card.stem in names])


def _shipped_cards() -> list[Path]:
    return sorted(
        card for card in _shipped_folder().glob("*.json") if card.stem not in _OTHER_KINDS
    )


@cache
def _shipped_folder() -> Path:
    return Path(str(files("streamer.models")))


def _ranked(models: list[Model]) -> tuple[Model, ...]:
    return tuple(sorted(models, key=lambda model: LEAD_SETS.index(model.lead_set)))
