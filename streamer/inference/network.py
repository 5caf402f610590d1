"""The two networks that judge more than one window: the serial ECG, and a day's variability."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats
from streamer.features.hrv import PARAMETERS
from streamer.features.leiden import LEIDEN
from streamer.inference.cards import CARD_FORMAT, ModelError, opened_card, write_card
from streamer.inference.graphs.running import run_graph
from streamer.inference.model import as_published

PATIENT_FEATURES = ("age", "male", "lvef")
KINDS = ("serial", "hrv")
"""Each is also the name of its recipe, and of that recipe's files."""

_FEATURE_VERSION = 1  # raise it when the definition of a serial or an HRV feature changes


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """Its graph maps `features` to two `probabilities` a row. `target` is the positive class."""

    name: str
    kind: str
    features: tuple[str, ...]
    threshold: float
    graph: bytes
    target: str
    is_experimental: bool = False

    def score_rows(self, rows: Floats) -> Floats:
        return run_graph(self.graph, rows)["probabilities"][:, 1]

    def score(self, row: Floats | Sequence[float]) -> float | None:
        """Return the positive class's probability; None if an input is NaN or the graph fails."""
        values = np.asarray(row)
        if not math.isfinite(sum(values.tolist())):
            return None
        try:
            score = run_graph(self.graph, values[None])["probabilities"].item(0, 1)
        except ModelError:
            return None
        return as_published(score) if math.isfinite(score) else None


def load_network(card_path: Path, kind: str) -> Network:
    """Read a card and the `.onnx` file beside it, and check that they can be used."""
    with opened_card(card_path, kind) as (card, graph):
        network = Network(
            name=str(card["name"]),
            kind=kind,
            features=tuple(card["features"]),
            threshold=float(card["threshold"]),
            graph=graph,
            target=str(card["target"]),
            is_experimental=bool(card["experimental"]),
        )
        is_known = set(network.features) <= {*PARAMETERS, *PATIENT_FEATURES}
        if not (network.features == LEIDEN if kind == "serial" else is_known):
            raise ValueError("it takes features that this version does not compute")
        if card["feature_version"] != _FEATURE_VERSION:
            raise ValueError("it was made for another version of its features: train it again")
        if not 0 <= network.threshold <= 1:
            raise ValueError(f"its threshold of {network.threshold:g} is not from 0 to 1")
        network.score_rows(np.zeros((1, len(network.features))))
    return network


def save_network(network: Network, folder: Path, description: Mapping[str, object]) -> None:
    """Write the graph, and a card that includes `description`."""
    card = {
        "format": CARD_FORMAT,
        "kind": network.kind,
        "name": network.name,
        "target": network.target,
        "experimental": network.is_experimental,
        "threshold": network.threshold,
        **description,
        "sha256": hashlib.sha256(network.graph).hexdigest(),
        "feature_version": _FEATURE_VERSION,
        "features": network.features,
    }
    write_card(folder, network.graph, card)
