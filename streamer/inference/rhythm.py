"""The three rhythm models: the scan network, the beat classifier and the AF classifier."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats
from streamer.features.rhythm.beats import BEAT_FEATURES
from streamer.features.rhythm.irregularity import AF_FEATURES
from streamer.features.rhythm.scan import TRACKS, Scan
from streamer.inference.cards import CARD_FORMAT, opened_card, write_card
from streamer.inference.graphs.running import run_graph

SCAN, BEATS, AF = RHYTHM_KINDS = "rhythm", "rhythm-beats", "rhythm-af"
"""Each is a card's `kind`, and the name of its files."""

_FEATURE_VERSION = 1  # raise it when an input of any of the three changes its definition
_NAMES = {SCAN: TRACKS, BEATS: BEAT_FEATURES, AF: AF_FEATURES}


@dataclass(frozen=True, eq=False)
class RhythmModels:
    """The ONNX graphs. The two classifiers correct the scan network, and are trained on its
    output. Until they exist, its own opinion stands.

    `trained_on` names the patients that any of them learned from.
    """

    scan_graph: bytes
    beats_graph: bytes | None = None
    af_graph: bytes | None = None
    trained_on: frozenset[str] = frozenset()

    def scan(self, scaled: Floats) -> Scan:
        """Take (leads, samples) from `scan_input`."""
        outputs = run_graph(self.scan_graph, scaled[None])
        return Scan.of(outputs["log_odds"][0], outputs["weights"][0])

    def classify_beats(self, features: Floats) -> Floats:
        """Take (beats, `BEAT_FEATURES`), and return the log odds of S, V and Q against N."""
        if self.beats_graph is None:
            return features[:, :3]
        return run_graph(self.beats_graph, features)["log_odds"]

    def rate_af(self, features: Floats) -> float:
        """Take `AF_FEATURES`, and return log odds that are positive for atrial fibrillation."""
        if self.af_graph is None:
            return float(features[0])
        return float(run_graph(self.af_graph, features[None])["log_odds"][0, 0])


def load_rhythm_models(folder: Path) -> RhythmModels:
    """Read the three cards and graphs, and check that they can be used together."""
    graphs: list[bytes] = []
    for kind in RHYTHM_KINDS:
        with opened_card(folder / f"{kind}.json", kind) as (card, graph):
            if card["feature_version"] != _FEATURE_VERSION or card["features"] != [*_NAMES[kind]]:
                raise ValueError("it was made for another version of its features: train it again")
            if graphs and card["scan_sha256"] != hashlib.sha256(graphs[0]).hexdigest():
                raise ValueError(f"it was trained with another {SCAN}.onnx than the one beside it")
            run_graph(graph, np.zeros((1, len(_NAMES[kind])) if graphs else (1, 1, 1280)))
            graphs.append(graph)
            if kind == SCAN:
                trained_on = frozenset(card["trained_on"].split())
    return RhythmModels(graphs[0], graphs[1], graphs[2], trained_on)


def save_rhythm_models(
    models: RhythmModels, folder: Path, descriptions: Mapping[str, Mapping[str, object]]
) -> None:
    """Write the graphs, and cards that include the description for their kind."""
    graphs = models.scan_graph, models.beats_graph, models.af_graph
    for kind, graph in zip(RHYTHM_KINDS, graphs, strict=True):
        assert graph is not None
        own = {"scan_sha256": hashlib.sha256(models.scan_graph).hexdigest()}
        card = {
            "format": CARD_FORMAT,
            "kind": kind,
            "name": kind,
            **descriptions.get(kind, {}),
            "sha256": hashlib.sha256(graph).hexdigest(),
            "feature_version": _FEATURE_VERSION,
            "features": _NAMES[kind],
            **({"trained_on": " ".join(sorted(models.trained_on))} if kind == SCAN else own),
        }
        write_card(folder, graph, card)
