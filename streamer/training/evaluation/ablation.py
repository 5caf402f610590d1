"""Measures what each family of features adds, by cross-validation on the training patients."""

from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

from streamer.dsp.signal import Floats, Mask
from streamer.features.catalog import families
from streamer.training.data.cache import open_cache
from streamer.training.data.cases import Dataset, with_test_patients
from streamer.training.data.datasets import inspect_records
from streamer.training.learning import figures, metrics
from streamer.training.learning.kernel_machine import Examples, amplitudes, fit_machine
from streamer.training.learning.validation import FOLDS, Problem, assign_folds
from streamer.training.recipes.job import Job, as_problem, labelled_table
from streamer.training.running import run_all

_GROUPS = {"CDG": "cdg", "entropies": "stt_entropy", "morphology": "morphology"}


def evaluate_ablation(dataset: Dataset, cache_folder: Path | None, seed: int) -> figures.Figures:
    """Fit a kernel machine to each family, and combine their outputs by logistic regression.

    A single machine would let the hundreds of morphology features outweigh a small family.
    """
    cases = with_test_patients(inspect_records(dataset), seed).training
    with open_cache(cache_folder) as cache:
        lead_set, table = labelled_table(Job(name="", cases=cases, target="", cache=cache))
    problem, family_of = as_problem(table, seed), families(lead_set)
    columns = {
        group: [i for i, name in enumerate(table.names) if family_of[name] == family]
        for group, family in _GROUPS.items()
    }
    work = partial(_score_fold, problem, columns, amplitudes(table.names), seed)
    scores: dict[tuple[str, ...], Floats] = {}
    for fold, found in enumerate(run_all(work, range(FOLDS), "Fitting each family")):
        for groups, values in found.items():
            scores.setdefault(groups, np.zeros(len(problem.labels)))[problem.folds == fold] = values
    report = {}
    for groups, values in scores.items():
        scored = figures.Scored(problem.labels, values, values >= 0.5, problem.patients)
        entry = {"features": sum(len(columns[group]) for group in groups)}
        report[" + ".join(groups)] = entry | metrics.describe_with_intervals(scored)
        for group in groups if len(groups) > 1 else ():
            others = scores[tuple(other for other in groups if other != group)]
            gain = metrics.delong(problem.labels, values, others, problem.patients)
            report[" + ".join(groups)][f"added by {group}"] = gain
    ages = np.array([case.age for case in table.cases], dtype=np.float64)
    known = np.isfinite(ages)
    by_age = metrics.auc(problem.labels[known], ages[known])
    return report | {"age alone": {"roc_auc": figures.rounded(by_age)}}


def _score_fold(
    problem: Problem, columns: dict[str, list[int]], is_amplitude: Mask, seed: int, fold: int
) -> dict[tuple[str, ...], Floats]:
    """Score one fold with every combination of families.

    The logistic regression is fitted to cross-validated outputs from the other folds.
    """

    def decide(group: str, train: Mask, test: Mask) -> Floats:
        rows = problem.rows[:, columns[group]]
        targets = problem.labels[train, None] * 1.0
        examples = Examples(rows[train], targets, centres=len(targets))
        return fit_machine([examples], is_amplitude[columns[group]], seed).decide(rows[test])

    outer = problem.folds != fold
    inner = np.full(len(outer), -1)
    inner[outer] = assign_folds(problem.labels[outer], problem.patients[outer], seed)
    values = {group: np.zeros(len(outer)) for group in columns}
    for group, found in values.items():
        found[~outer] = decide(group, outer, ~outer)
        for part in range(FOLDS):
            found[inner == part] = decide(group, outer & (inner != part), inner == part)
    scores = {}
    for size in range(1, len(columns) + 1):
        for groups in combinations(columns, size):
            table = np.column_stack([values[group] for group in groups])
            joined = LogisticRegression(C=100).fit(table[outer], problem.labels[outer])
            scores[groups] = joined.predict_proba(table[~outer])[:, 1]
    return scores
