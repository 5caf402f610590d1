"""A model: an ONNX graph, and the card that says what it takes and what was measured."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from streamer.dsp.leads import MODELLED_SETS, LeadSet

CARD_FORMAT = 1


class ModelError(ValueError):
    """A model cannot be found, read or run."""


@dataclass(frozen=True, eq=False)
class Model:
    """A classifier for one lead set. Its graph maps `features` to two `probabilities` a row."""

    name: str
    lead_set: LeadSet
    features: tuple[str, ...]
    threshold: float
    graph: bytes

    def score(self, features: Mapping[str, float]) -> float:
        """Return the probability of the positive class."""
        row = np.array([[features[name] for name in self.features]], dtype=np.float32)
        return float(self.score_rows(row)[0])

    def score_rows(self, rows: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        """Score a (rows, features) array."""
        inputs = {"features": rows.astype(np.float32)}
        return np.asarray(_session(self.graph).run(["probabilities"], inputs)[0])[:, 1]


def load_model(card_path: Path) -> Model:
    """Read a card and the `.onnx` file beside it, and check that they belong together."""
    try:
        card = json.loads(card_path.read_bytes())
        if card["format"] != CARD_FORMAT:
            raise ValueError(f"its format is {card['format']!r}; this version reads {CARD_FORMAT}")
        graph = card_path.with_suffix(".onnx").read_bytes()
        if hashlib.sha256(graph).hexdigest() != card["sha256"]:
            raise ValueError("its .onnx file is not the one that the card describes")
        model = Model(
            name=str(card["name"]),
            lead_set={lead_set.name: lead_set for lead_set in MODELLED_SETS}[card["lead_set"]],
            features=tuple(card["features"]),
            threshold=float(card["threshold"]),
            graph=graph,
        )
        model.score(dict.fromkeys(model.features, 0.0))
    except KeyError as error:
        raise ModelError(f"{card_path}: missing or unknown entry {error}") from None
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise ModelError(f"{card_path}: {error}") from None
    return model


def save_model(model: Model, folder: Path, description: Mapping[str, object]) -> None:
    """Write the graph, and a card that includes `description`."""
    card = {
        "format": CARD_FORMAT,
        "name": model.name,
        "lead_set": model.lead_set.name,
        "leads": model.lead_set.sources,
        "threshold": model.threshold,
        **description,
        "sha256": hashlib.sha256(model.graph).hexdigest(),
        "features": model.features,
    }
    (folder / f"{model.name}.onnx").write_bytes(model.graph)
    (folder / f"{model.name}.json").write_text(json.dumps(card, indent=1) + "\n", encoding="utf-8")


@lru_cache(maxsize=32)
def _session(graph: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
