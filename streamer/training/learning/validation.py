"""Cross-validation, and the sequential backward selection that rests on it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedGroupKFold

from streamer.dsp.signal import Floats, Indices, Mask
from streamer.training.learning.fast_metrics import f1
from streamer.training.learning.figures import Scored
from streamer.training.running import in_parallel, progress

FOLDS = 5
THRESHOLD = 0.5

Build = Callable[[], Any]
"""Returns a new scikit-learn classifier."""


@dataclass(frozen=True, eq=False)
class Problem:
    """`rows` is (records, features). `folds` gives the fold that holds each record out."""

    rows: Floats
    labels: Mask
    patients: Indices
    folds: Indices

    def columns(self, chosen: Sequence[int]) -> "Problem":
        return replace(self, rows=self.rows[:, list(chosen)])

    def refolded(self, seed: int, *, by_patient: bool = True) -> "Problem":
        groups = self.patients if by_patient else np.arange(len(self.labels))
        return replace(self, folds=deal_folds(self.labels, groups, seed))


@dataclass(frozen=True)
class Selection:
    """The best subset of columns. `path` is the best F1 at each size, from all columns down."""

    columns: tuple[int, ...]
    path: tuple[float, ...]


def deal_folds(
    classes: Mask | Indices, patients: Indices, seed: int, count: int = FOLDS
) -> Indices:
    """Give each record a fold, with the classes spread evenly and each patient in one fold."""
    folds = np.zeros(len(classes), dtype=np.int64)
    splitter = StratifiedGroupKFold(count, shuffle=True, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a rare third class
        for fold, (_, held_out) in enumerate(splitter.split(classes, classes, patients)):
            folds[held_out] = fold
    return folds


def fit(build: Build, rows: Floats, labels: Mask) -> Any:
    with _quietly():
        return build().fit(rows, labels.astype(np.int64))


def cross_validate(build: Build, problem: Problem) -> Scored:
    """Score each record with a classifier that was fitted to the other folds."""
    scores = np.zeros(len(problem.labels))
    for fold in np.unique(problem.folds):
        held_out = problem.folds == fold
        estimator = fit(build, problem.rows[~held_out], problem.labels[~held_out])
        with _quietly():
            scores[held_out] = estimator.predict_proba(problem.rows[held_out])[:, 1]
    return Scored(problem.labels, scores, scores >= THRESHOLD, problem.patients)


def mean_f1(build: Build, problem: Problem) -> float:
    """Return the papers' criterion: the mean over the folds of the positive class's F1."""
    scored = cross_validate(build, problem)
    folds = (scored[problem.folds == fold] for fold in np.unique(problem.folds))
    return float(np.nanmean([f1(fold.labels, fold.predicted) for fold in folds]))


def select_backward(build: Build, problem: Problem, title: str, steps: int | None) -> Selection:
    """Drop the feature that is missed least, again and again, and return the best subset met.

    It goes on to a single feature, or stops after `steps`. A tie goes to the smaller subset.
    """
    subsets = [tuple(range(problem.rows.shape[1]))]
    path = [mean_f1(build, problem)]
    sizes = range(len(subsets[0]), 1, -1)[:steps]
    with progress(title, sum(sizes)) as advance:
        for size in sizes:
            trials = [subsets[-1][:i] + subsets[-1][i + 1 :] for i in range(size)]
            outcomes = []
            for outcome in in_parallel(partial(mean_f1, build), map(problem.columns, trials)):
                outcomes.append(outcome)
                advance()
            subsets.append(trials[int(np.argmax(outcomes))])
            path.append(max(outcomes))
    best = max(range(len(path)), key=lambda step: (path[step], step))
    return Selection(subsets[best], tuple(path))


@contextmanager
def _quietly() -> Iterator[None]:
    """A cap on iterations is part of a recipe, and checking inputs costs more than a small fit."""
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        yield
