"""Cross-validation, and sequential backward selection of features."""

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

ClassifierFactory = Callable[[], Any]
"""Returns a new scikit-learn classifier."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A classification problem, divided into folds.

    `rows` has the shape (records, features). `folds` gives the fold in which each record is held
    out.
    """

    rows: Floats
    labels: Mask
    patients: Indices
    folds: Indices

    def columns(self, chosen: Sequence[int]) -> "Problem":
        return replace(self, rows=self.rows[:, list(chosen)])

    def refolded(self, seed: int, *, by_patient: bool = True) -> "Problem":
        groups = self.patients if by_patient else np.arange(len(self.labels))
        return replace(self, folds=assign_folds(self.labels, groups, seed))


@dataclass(frozen=True)
class Selection:
    """The best subset of columns. `path` is the best F1 at each size, largest size first."""

    columns: tuple[int, ...]
    path: tuple[float, ...]


def assign_folds(
    classes: Mask | Indices, patients: Indices, seed: int, count: int = FOLDS
) -> Indices:
    """Give each record a fold, with the classes spread evenly and each patient in one fold."""
    folds = np.zeros(len(classes), dtype=np.int64)
    splitter = StratifiedGroupKFold(count, shuffle=True, random_state=seed)
    # The splitter warns if a third class is rare.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for fold, (_, held_out) in enumerate(splitter.split(classes, classes, patients)):
            folds[held_out] = fold
    return folds


def fit(build: ClassifierFactory, rows: Floats, labels: Mask) -> Any:
    with _without_checks():
        return build().fit(rows, labels.astype(np.int64))


def cross_validate(build: ClassifierFactory, problem: Problem) -> Scored:
    """Score each record with a classifier that was fitted to the other folds."""
    scores = np.zeros(len(problem.labels))
    for fold in np.unique(problem.folds):
        held_out = problem.folds == fold
        estimator = fit(build, problem.rows[~held_out], problem.labels[~held_out])
        with _without_checks():
            scores[held_out] = estimator.predict_proba(problem.rows[held_out])[:, 1]
    return Scored(problem.labels, scores, scores >= THRESHOLD, problem.patients)


def mean_f1(build: ClassifierFactory, problem: Problem) -> float:
    """Return the papers' criterion: the mean over the folds of the positive class's F1."""
    scored = cross_validate(build, problem)
    folds = (scored[problem.folds == fold] for fold in np.unique(problem.folds))
    return float(np.nanmean([f1(fold.labels, fold.predicted) for fold in folds]))


def select_backward(
    build: ClassifierFactory, problem: Problem, title: str, steps: int | None
) -> Selection:
    """Repeatedly drop the feature whose loss hurts F1 least, and return the best subset seen.

    It continues down to one feature, or stops after `steps`. A tie goes to the smaller subset.
    """
    subsets = [tuple(range(problem.rows.shape[1]))]
    path = [mean_f1(build, problem)]
    sizes = range(len(subsets[0]), 1, -1)[:steps]
    with progress(title, sum(sizes)) as advance:
        for size in sizes:
            trials = [subsets[-1][:i] + subsets[-1][i + 1 :] for i in range(size)]
            f1s = []
            for trial_f1 in in_parallel(partial(mean_f1, build), map(problem.columns, trials)):
                f1s.append(trial_f1)
                advance()
            subsets.append(trials[int(np.argmax(f1s))])
            path.append(max(f1s))
    best = max(range(len(path)), key=lambda step: (path[step], step))
    return Selection(subsets[best], tuple(path))


@contextmanager
def _without_checks() -> Iterator[None]:
    """Silence convergence warnings, and skip scikit-learn's input checks.

    The recipes limit iterations on purpose, and the checks take longer than a small fit.
    """
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        yield
