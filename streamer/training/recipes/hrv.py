"""Accardo et al.: small networks on a day's heart rate variability, with nested model selection."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.stats import pearsonr
from scipy.stats import t as student

from streamer.dsp.signal import Floats, Indices, Mask
from streamer.features.hrv import LINEAR, NONLINEAR
from streamer.inference.network import PATIENT_FEATURES, Network
from streamer.training.data.cases import Case, describe_shortage
from streamer.training.data.examples import FeatureTable
from streamer.training.data.holter import day_parameters
from streamer.training.learning import fast_metrics, figures
from streamer.training.learning.estimators import mlp, to_onnx
from streamer.training.learning.figures import Figures, Scored
from streamer.training.learning.validation import (
    THRESHOLD,
    Problem,
    assign_folds,
    cross_validate,
    fit,
)
from streamer.training.recipes.job import export_error
from streamer.training.running import DataError, report_left_out, run_all

HIDDEN = range(2, 8)
BEST, BASELINE = "best of all", "without variability"

_OUTER_FOLDS, _INNER_FOLDS = 4, 3  # a quarter of the patients are held out, as in the paper
_MAX_CORRELATION = 0.9


@dataclass(frozen=True)
class Candidate:
    parameters: tuple[str, ...]
    hidden: int


@dataclass(frozen=True)
class Search:
    """The settings of the search for the best inputs and network size.

    `patient_inputs`, such as age and sex, go into every network. `budget` is how many of the
    paper's combinations of parameters are tried, besides its five fixed sets.
    """

    patient_inputs: tuple[str, ...]
    budget: int
    hidden: Sequence[int]
    seed: int


def hrv_table(cases: Sequence[Case], with_lvef: bool) -> FeatureTable:
    """Return the records that have every input and enough accepted hours."""
    names = (*LINEAR, *NONLINEAR, *PATIENT_FEATURES[: 2 + with_lvef])
    known = [c for c in cases if None not in (c.age, c.sex, c.lvef if with_lvef else 0)]
    needed = "age, sex or lvef" if with_lvef else "age or sex"
    if problem := describe_shortage(known):
        raise DataError(f"{problem} ({len(cases) - len(known)} records lack {needed})")
    kept = {}
    for case in (case for case in cases if case not in known):
        report_left_out(case, f"it lacks {needed}")
    for case, day in zip(known, run_all(day_parameters, known, "Measuring the days"), strict=True):
        if day and np.isfinite(list(day.values())).all():
            inputs = {**day, "age": case.age, "male": case.sex == "male", "lvef": case.lvef}
            kept[case] = [inputs[name] for name in names]
        else:
            report_left_out(case, "it has too few accepted hours")
    if problem := describe_shortage(list(kept)):
        raise DataError(f"{problem} ({len(known) - len(kept)} records have too few accepted hours)")
    return FeatureTable(names, np.array(list(kept.values()), np.float64), tuple(kept))


def train_hrv(
    table: FeatureTable, target: str, search: Search, repeats: int
) -> tuple[Network, Figures]:
    """Evaluate the whole search on held-out patients, and then run it once on all patients."""
    splits = [
        folds == fold
        for repeat in range(repeats)
        for folds in [_folds(table, _OUTER_FOLDS, search.seed + repeat)]
        for fold in range(_OUTER_FOLDS)
    ]
    by_split = run_all(partial(_test_split, table, search), splits, "Searching in each split")
    test = {name: _summarise([each[name] for each in by_split]) for name in by_split[0]}
    gain = _gain([each[BEST]["roc_auc"] - each[BASELINE]["roc_auc"] for each in by_split])
    chosen = _choose(table, search)[BEST]
    inputs = table.columns(chosen.parameters + search.patient_inputs)
    estimator = fit(partial(mlp, search.seed, (chosen.hidden,)), inputs.rows, inputs.labels)
    network = Network(
        name="hrv",
        kind="hrv",
        features=inputs.names,
        threshold=THRESHOLD,
        graph=to_onnx(estimator, len(inputs.names)),
        target=target,
        is_experimental=not gain["interval_95"][0] > 0,
    )
    scores = estimator.predict_proba(inputs.rows)[:, 1]
    patients = {
        label: {c.patient for c in table.cases if c.label is label} for label in (True, False)
    }
    return network, {
        "method": "Accardo's six selections of parameters and 2 to 7 hidden neurons, chosen by "
        f"AUC in {_INNER_FOLDS} folds of the training patients.",
        "split": f"{len(splits)} splits by patient, each with a quarter of them held out. The "
        "search runs anew in each. The model comes from one more search, on all patients.",
        "records": len(table.cases),
        "positive_patients": len(patients[True]),
        "negative_patients": len(patients[False]),
        "budget": search.budget,
        "hidden_neurons": chosen.hidden,
        "export_error": export_error("hrv", network.score_rows(inputs.rows), scores),
        "test": test | {"gain from variability": gain},
    }


def uncorrelated(table: FeatureTable, names: Sequence[str]) -> tuple[str, ...]:
    """Drop each parameter that correlates above 0.9, significantly, with an earlier kept one."""
    kept: list[str] = []
    for name in names:
        with warnings.catch_warnings(action="ignore"):  # warns of a constant column, which is kept
            tests = [pearsonr(*table.columns([name, other]).rows.T) for other in kept]
        if not any(abs(r) > _MAX_CORRELATION and p < 0.05 for r, p in tests):
            kept.append(name)
    return tuple(kept)


def _choose(table: FeatureTable, search: Search) -> dict[str, Candidate]:
    """Return the best candidate of each of the paper's selections, overall, and without HRV."""
    linear, nonlinear = uncorrelated(table, LINEAR), uncorrelated(table, NONLINEAR)
    fixed = {
        "linear": LINEAR,
        "linear, uncorrelated": linear,
        "non-linear": NONLINEAR,
        "non-linear, uncorrelated": nonlinear,
        "all 15": LINEAR + NONLINEAR,
    }
    groups = {name: [Candidate(each, h) for h in search.hidden] for name, each in fixed.items()}
    mixes = list(product(_subsets(linear), _subsets(nonlinear), search.hidden))
    drawn = np.random.default_rng(search.seed).permutation(len(mixes))[: search.budget]
    groups["combinations"] = [Candidate(a + b, h) for a, b, h in (mixes[i] for i in drawn)]
    groups[BEST] = [candidate for group in groups.values() for candidate in group]
    groups[BASELINE] = [Candidate((), h) for h in search.hidden]
    folds, aucs = _folds(table, _INNER_FOLDS, search.seed), {}
    for each in dict.fromkeys(groups[BEST] + groups[BASELINE]):
        rows = table.columns(each.parameters + search.patient_inputs).rows
        problem = Problem(rows, table.labels, table.patient_numbers, folds)
        scored = cross_validate(partial(mlp, search.seed, (each.hidden,)), problem)
        aucs[each] = fast_metrics.auc(scored.labels, scored.scores)
    return {name: max(group, key=aucs.__getitem__) for name, group in groups.items()}


def _test_split(table: FeatureTable, search: Search, is_test: Mask) -> dict[str, dict[str, float]]:
    by_selection = {}
    for name, chosen in _choose(table.where(~is_test), search).items():
        rows = table.columns(chosen.parameters + search.patient_inputs).rows
        build = partial(mlp, search.seed, (chosen.hidden,))
        estimator = fit(build, rows[~is_test], table.labels[~is_test])
        scores = estimator.predict_proba(rows)[:, 1]
        scored = Scored(table.labels, scores, scores >= THRESHOLD, table.patient_numbers)
        by_selection[name] = fast_metrics.all_metrics(scored[is_test])
    return by_selection


def _subsets(names: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    return (each for size in range(len(names)) for each in combinations(names, size + 1))


def _folds(table: FeatureTable, count: int, seed: int) -> Indices:
    return assign_folds(table.labels, table.patient_numbers, seed, count)


def _summarise(splits: list[dict[str, float]]) -> Figures:
    names = ("roc_auc", "accuracy", "sensitivity", "specificity")
    columns = {name: [split[name] for split in splits] for name in names}
    means = {f"mean_{name}": figures.rounded(np.nanmean(columns[name])) for name in names}
    return means | {"sd_roc_auc": figures.rounded(np.nanstd(columns["roc_auc"]))}


def _gain(differences: list[float]) -> Figures:
    """Return the mean gain in AUC, and its 95% interval.

    The splits share patients, so the interval has the correction of Nadeau and Bengio (2003).
    """
    values: Floats = np.array(differences)[np.isfinite(differences)]
    error = values.std(ddof=1) * np.sqrt(1 / len(values) + 1 / (_OUTER_FOLDS - 1))
    half_width = student.ppf(0.975, len(values) - 1) * error
    return {
        "auc_difference": figures.rounded(values.mean()),
        "interval_95": [figures.rounded(values.mean() + side * half_width) for side in (-1, 1)],
    }
