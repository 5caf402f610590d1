"""A model's two files: an ONNX graph, and a card that says what it takes and what was measured."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from streamer.dsp.signal import Floats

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
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise ModelError(f"{path}: {error}") from None


def write_card(folder: Path, graph: bytes, card: Mapping[str, Any]) -> None:
    (folder / f"{card['name']}.onnx").write_bytes(graph)
    (folder / f"{card['name']}.json").write_text(
        json.dumps(card, indent=1) + "\n", encoding="utf-8"
    )


def run_graph(graph: bytes, rows: Floats, **sizes: int) -> dict[str, Floats]:
    """Return each of the graph's outputs, by name, for (rows, features). Raises `ModelError`.

    `sizes` fix named axes of the input. The graph is then prepared for each set of sizes, which
    takes some milliseconds and makes a convolutional network a quarter faster.
    """
    session, names = _session(graph, tuple(sizes.items()))
    try:
        values = session.run(names, {"features": np.ascontiguousarray(rows, np.float32)})
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise ModelError(f"the model could not be run: {error}") from None
    return dict(zip(names, values, strict=True))


@lru_cache(maxsize=64)
def _session(graph: bytes, sizes: tuple[tuple[str, int], ...]) -> tuple[Any, list[str]]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    for axis, size in sizes:
        options.add_free_dimension_override_by_name(axis, size)
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    return session, [output.name for output in session.get_outputs()]
