"""The rhythm recipe: a scan network and two classifiers on top of it, for each fold and for all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed

from streamer.features.rhythm.irregularity import AF_FEATURES
from streamer.inference.rhythm import RhythmModels
from streamer.training.data.degrading import Noise
from streamer.training.data.rhythm.classifier_rows import Rows, measure_strips
from streamer.training.data.rhythm.databases import RhythmRecord, assign_folds
from streamer.training.data.rhythm.drawing import SIMULATED, Drawing
from streamer.training.data.rhythm.examples import EXAMPLE_S, group_by_leads, to_examples
from streamer.training.data.rhythm.strips import Strip
from streamer.training.learning.rhythm_classifiers import fit_af_classifier, fit_beat_classifier
from streamer.training.learning.rhythm_network import fit_scan_network
from streamer.training.running import progress

_Output = TypeVar("_Output")

# How many strips each source gives: of 10 s for the scan network, and of `_STRIP_S` for the rest.
_STRIPS = {
    "mitdb": (44_000, 2400),
    "qtdb": (5000, 300),
    "stdb": (7000, 400),
    "cpsc2021": (6000, 500),
    "vfdb": (20_000, 500),
    "cudb": (14_000, 100),
    "challenge-2015": (52_000, 1200),
    "challenge-2017": (56_000, 9000),
    "ptbxl": (38_000, 5000),
    SIMULATED: (100_000, 3600),
}
_STRIP_S = 50.0
_SHOWN = 850_000  # examples that each scan network is shown
_CHANGED_SHARE = 0.08
_BEAT_STEPS, _AF_STEPS = 4000, 1000
# Added to the log odds, because training has far more ectopic beats and AF than patients have.
_BEAT_OFFSETS, _AF_OFFSET = (0.0, -0.3, 0.0), -0.25

TRAINING_DATABASES = tuple(name for name in _STRIPS if name != SIMULATED)


@dataclass(frozen=True, kw_only=True)
class RhythmRecipe:
    """`effort` scales the amount of data and of training. The shipped models have 1."""

    records: list[RhythmRecord]
    noise: Noise
    n_folds: int
    effort: float
    seed: int

    @property
    def folds(self) -> dict[str, int]:
        return assign_folds(self.records, self.n_folds)

    def train(self) -> list[RhythmModels]:
        """Return the models without each fold, and last those with all."""
        graphs = self.fit_scans()
        return self.fit_classifiers(graphs, *self.measure(graphs))

    def fit_scans(self) -> list[bytes]:
        drawing = self._drawing(0, EXAMPLE_S, partial(to_examples, folds=self.folds))
        pools = group_by_leads(
            [p for parts in drawing.run(self.records, "Examples") for p in parts]
        )
        fit = delayed(partial(fit_scan_network, count=round(self.effort * _SHOWN)))
        # The workers share the examples through memory-mapped files.
        graphs = Parallel(n_jobs=-1, return_as="generator")(
            fit(pools, 1 << fold, seed=self.seed + fold) for fold in range(self.n_folds + 1)
        )
        fitted = []
        with progress("Scan networks", self.n_folds + 1) as advance:
            for graph in graphs:
                fitted.append(graph)
                advance()
        return fitted

    def measure(self, graphs: list[bytes]) -> tuple[Rows, Rows]:
        """Return the rows of the beat classifier, and those of the AF classifier."""
        use = partial(measure_strips, folds=self.folds, scan_graphs=graphs)
        parts = list(self._drawing(1, _STRIP_S, use).run(self.records, "Measuring"))
        beats, af = (Rows.join([rows for part in parts for rows in part[i]]) for i in (0, 1))
        return beats, af

    def fit_classifiers(self, graphs: list[bytes], beats: Rows, af: Rows) -> list[RhythmModels]:
        beat_steps, af_steps = (max(20, round(self.effort * n)) for n in (_BEAT_STEPS, _AF_STEPS))
        models = []
        for fold, graph in enumerate(graphs):
            af_rows = _with_changes_of_rhythm(af.without(fold), self.seed)
            models.append(
                RhythmModels(
                    graph,
                    fit_beat_classifier(beats.without(fold), _BEAT_OFFSETS, beat_steps, self.seed),
                    fit_af_classifier(af_rows, _AF_OFFSET, af_steps, self.seed),
                    frozenset(patient for patient, own in self.folds.items() if own != fold),
                )
            )
        return models

    def _drawing(
        self, stage: int, seconds: float, use: Callable[[Iterable[Strip]], _Output]
    ) -> Drawing[_Output]:
        counts = {name: round(self.effort * each[stage]) for name, each in _STRIPS.items()}
        return Drawing(
            counts=counts, seconds=seconds, noise=self.noise, seed=2 * self.seed + stage, use=use
        )


def _with_changes_of_rhythm(rows: Rows, seed: int) -> Rows:
    """Give some windows the recent past of another. Few records have AF that starts or stops,
    and the classifier must not lean on the past so much that it is slow to see that."""
    rng, features = np.random.default_rng(seed), rows.features.copy()
    past = [i for i, name in enumerate(AF_FEATURES) if "recent" in name]
    changed = np.flatnonzero(rng.uniform(size=len(features)) < _CHANGED_SHARE)[:, None]
    features[changed, past] = rows.features[rng.integers(len(features), size=changed.shape), past]
    return replace(rows, features=features)
