"""Sun et al. (2020): a linear SVM on two indices of the cardiodynamicsgram."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from streamer.training.learning.estimators import Svm
from streamer.training.learning.fast_metrics import all_metrics
from streamer.training.learning.figures import Figures, rounded
from streamer.training.learning.metrics import describe_with_intervals
from streamer.training.learning.validation import Problem, cross_validate, fit
from streamer.training.recipes.job import (
    PAPER_THRESHOLD,
    Job,
    TrainedModel,
    as_problem,
    export_model,
    labelled_table,
)
from streamer.training.running import run_all

_REPEATS = 10
_LINEAR = partial(Svm, "linear")


def train_svm(spatial_index: str, job: Job) -> Iterator[TrainedModel]:
    """Train on THI with `cdg_lz` or `cdg_shi`, and validate each of the two alone as well."""
    lead_set, table = labelled_table(job)
    table = table.columns(("cdg_thi", spatial_index))
    problem = as_problem(table, job.seed)
    seeds = range(job.seed, job.seed + (2 if job.quick else _REPEATS))
    subsets = {"both": (0, 1), "cdg_thi alone": (0,), f"{spatial_index} alone": (1,)}
    description = {
        "method": "A linear SVM on the CDG's temporal and spatial heterogeneity. The distance "
        "from its boundary is the CDG value (Sun et al. 2020).",
        "threshold_reason": PAPER_THRESHOLD,
        "limits": [],
        "cross_validation": describe_with_intervals(cross_validate(_LINEAR, problem)),
        "study": {
            name: _repeat(problem.columns(columns), seeds, name)
            for name, columns in subsets.items()
        },
    }
    yield export_model(job, lead_set, table, fit(_LINEAR, table.rows, table.labels), description)


def _repeat(problem: Problem, seeds: range, name: str) -> Figures:
    """Return each metric's mean and standard deviation over all folds of all repeats."""
    problems = [problem.refolded(seed) for seed in seeds]
    repeats = run_all(partial(cross_validate, _LINEAR), problems, f"Validating {name}")
    folds = [
        all_metrics(scored[each.folds == fold])
        for each, scored in zip(problems, repeats, strict=True)
        for fold in np.unique(each.folds)
    ]
    table = np.array([list(fold.values()) for fold in folds])
    return {
        "folds": len(folds),
        "mean": dict(zip(folds[0], map(rounded, np.nanmean(table, axis=0)), strict=True)),
        "sd": dict(zip(folds[0], map(rounded, np.nanstd(table, axis=0)), strict=True)),
    }
