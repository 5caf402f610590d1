"""Zhao et al. (2023): backward selection, then a perceptron sized by the sparrow search."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from streamer.dsp.signal import Floats
from streamer.features.catalog import loop_features
from streamer.training.learning import sparrow
from streamer.training.learning.estimators import mlp
from streamer.training.learning.figures import Figures, Scored, rounded
from streamer.training.learning.metrics import describe, describe_with_intervals
from streamer.training.learning.validation import (
    Problem,
    cross_validate,
    fit,
    mean_f1,
    select_backward,
)
from streamer.training.recipes.job import (
    AFTER_SELECTION,
    PAPER_THRESHOLD,
    Job,
    TrainedModel,
    as_problem,
    export_model,
    labelled_table,
)
from streamer.training.running import in_parallel, progress

NEURONS = (2, 32)  # the bounds of each hidden layer; the paper gives none

_Sizes = tuple[int, ...]


class SizeCost:
    """The search's cost function: one minus the five-fold F1 of a network of the given sizes.

    Costs are cached, so no size is trained twice.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self._work = partial(_cost_of, problem, seed)
        self.known: dict[_Sizes, float] = {}
        self.asked: set[_Sizes] = set()

    def __call__(self, positions: Floats) -> Floats:
        sizes = [_sizes(position) for position in positions]
        self.asked.update(sizes)
        if new := sorted(set(sizes) - self.known.keys()):
            self.known.update(zip(new, in_parallel(self._work, new), strict=True))
        return np.array([self.known[size] for size in sizes])


def train_mlp(loops: tuple[str, ...], job: Job) -> Iterator[TrainedModel]:
    """Train on the features of the named loops: `cdg`, `vcg` or both."""
    lead_set, table = labelled_table(job)
    table = table.columns([name for loop in loops for name in loop_features(loop)])
    problem, unsized = as_problem(table, job.seed), partial(mlp, job.seed)
    selection = select_backward(unsized, problem, "Backward selection", job.selection_steps)
    chosen = problem.columns(selection.columns)
    cost = SizeCost(chosen, job.seed)
    modified, scored = _search(cost, chosen, "modified", job)
    plain, _ = _search(cost, chosen, "plain", job)
    build = partial(mlp, job.seed, modified["neurons"])
    description = {
        "method": "Sequential backward selection on five-fold F1, and a perceptron with two "
        "hidden layers, sized by the modified sparrow search (Zhao et al. 2023).",
        "threshold_reason": PAPER_THRESHOLD,
        "limits": [AFTER_SELECTION],
        "cross_validation": describe_with_intervals(scored),
        "study": {
            "before_selection": describe(cross_validate(unsized, problem.refolded(job.seed + 1))),
            "selection": {"f1_as_features_are_dropped": list(map(rounded, selection.path))},
            "modified_sparrow_search": modified,
            "plain_sparrow_search": plain,
        },
    }
    table = table.columns([table.names[column] for column in selection.columns])
    yield export_model(job, lead_set, table, fit(build, table.rows, table.labels), description)


def _search(cost: SizeCost, problem: Problem, kind: str, job: Job) -> tuple[Figures, Scored]:
    """Return what the search found, and that network's scores on new folds."""
    sparrows, iterations = (4, 1) if job.quick else (sparrow.SPARROWS, sparrow.ITERATIONS)
    low, high = (np.full(2, float(bound)) for bound in NEURONS)
    cost.asked.clear()
    with progress(f"Sparrow search, {kind}", iterations) as advance:
        found = sparrow.search(
            cost,
            low,
            high,
            modified=kind == "modified",
            seed=job.seed,
            sparrows=sparrows,
            iterations=iterations,
            on_iteration=advance,
        )
    sizes = _sizes(found.position)
    scored = cross_validate(partial(mlp, job.seed, sizes), problem.refolded(job.seed + 1))
    figures = {
        "sparrows": sparrows,
        "iterations": iterations,
        "bounds": NEURONS,
        "sizes_tried": len(cost.asked),
        "neurons": sizes,
        "f1": rounded(1 - found.cost),
        "on_new_folds": describe(scored),
    }
    return figures, scored


def _sizes(position: Floats) -> _Sizes:
    return tuple(round(float(value)) for value in position)


def _cost_of(problem: Problem, seed: int, sizes: _Sizes) -> float:
    return 1 - mean_f1(partial(mlp, seed, sizes), problem)
