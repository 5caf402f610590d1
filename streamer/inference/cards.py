"""A model's two files: an ONNX graph, and a card that says what it takes and what was measured."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

CARD_FORMAT = 1


class ModelError(ValueError):
    """A model cannot be found, read or run."""


@contextmanager
def opened_card(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], bytes]]:
    """Give a card and its graph, and turn whatever goes wrong with them into a `ModelError`."""
    try:
        card = json.loads(path.read_bytes())
        if card["format"] != CARD_FORMAT:
            raise ValueError(f"its format is {card['format']!r}; this version reads {CARD_FORMAT}")
        if card.get("kind", "window") != kind:
            raise ValueError(f"its kind is {card.get('kind', 'window')!r}, and {kind!r} is needed")
        graph = path.with_suffix(".onnx").read_bytes()
        if hashlib.sha256(graph).hexdigest() != card["sha256"]:
            raise ValueError("its .onnx file is not the one that the card describes")
        yield card, graph
    except KeyError as error:
        raise ModelError(f"{path}: missing or unknown entry {error}") from None
    except Exception as error:  # a card can be wrong in any way
        raise ModelError(f"{path}: {error}") from None


def write_card(folder: Path, graph: bytes, card: Mapping[str, Any]) -> None:
    (folder / f"{card['name']}.onnx").write_bytes(graph)
    (folder / f"{card['name']}.json").write_text(
        json.dumps(card, indent=1) + "\n", encoding="utf-8"
    )
