"""The default: a calibrated kernel machine on the median beat's morphology, for each lead set."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from streamer.dsp.leads import ANY_LEAD, LEAD_SETS, LeadSet
from streamer.dsp.signal import Floats, Indices, Mask
from streamer.features.catalog import BEAT_ERROR
from streamer.features.morphology import morphology_names
from streamer.inference.model import ISCHEMIA, Doubt
from streamer.training.data.cases import Case, describe_shortage
from streamer.training.data.datasets import has_leads
from streamer.training.data.examples import Copy, FeatureTable, tabulate
from streamer.training.data.worn_leads import as_worn
from streamer.training.learning import figures, metrics
from streamer.training.learning.kernel_machine import (
    Examples,
    KernelMachine,
    amplitudes,
    fit_machine,
    platt,
)
from streamer.training.learning.validation import FOLDS, assign_folds
from streamer.training.recipes.job import Job, TrainedModel, export_model
from streamer.training.running import DataError, run_all

# An abnormal ECG of neither class gets a target in between: it is not normal, but should not alert.
TARGETS = {False: 0.0, True: 1.0, None: 0.35}

_WEIGHTS = {Copy.RECORDED: 0.5, Copy.WEARABLE: 0.25, Copy.NOISY: 0.25, Copy.INJURED: 0.2}
_INJURED_CENTRES = 200
_MOST_BALANCE = 3.0  # balancing the sexes changes a weight by at most this factor
_SPECIFICITY = 0.97
_ANY_LEAD_SPECIFICITY = 0.985  # of all worn leads together, so that each keeps about 0.97
_COPIED_LEADS = 3  # of each record's worn leads, this many get augmented copies
_QUIET_SHARE = 0.97  # beat errors up to this quantile of the recorded ECGs count as free of noise
# The margins around the threshold in which a noisy window gets no score, as multiples of the RMS by
# which noise moves the log odds. Noise raises scores more than it lowers them.
_DOUBT_BELOW, _DOUBT_ABOVE = 0.5, 2.0


@dataclass(frozen=True, eq=False)
class _Part:
    """The training data from one kind of `Copy`: features, targets, beat errors and folds."""

    table: FeatureTable
    targets: Floats
    errors_uv: Floats
    folds: Indices


def train_default(job: Job) -> Iterator[TrainedModel]:
    """Train a model for each lead set that enough records have. If `quick`, only for the best."""
    possible = [
        s for s in LEAD_SETS if not describe_shortage([c for c in job.cases if has_leads(c, s)])
    ]
    problem = (
        f"too few records have a lead that can be scored; {job.cases[0]} has {job.cases[0].leads}"
    )
    has_trained = False
    for lead_set in possible:
        cases = as_worn(job.cases) if lead_set is ANY_LEAD else job.cases
        recorded = tabulate(cases, lead_set, job.cache)
        if too_few := describe_shortage(recorded.cases):
            problem = f"{too_few} (the other records are too poor to measure)"
            continue
        yield _train(job, lead_set, recorded)
        has_trained = True
        if job.quick:
            break
    if not has_trained:
        raise DataError(problem)


def _train(job: Job, lead_set: LeadSet, recorded: FeatureTable) -> TrainedModel:
    parts = _parts(job, lead_set, recorded)
    *by_fold, machine = run_all(
        partial(_fit, parts, job.seed), [*range(FOLDS), None], f"Fitting: {lead_set.name}"
    )
    values = {copy: _held_out(by_fold, part) for copy, part in parts.items()}
    known = np.array([case.label is not None for case in recorded.cases])
    labels = recorded.labels
    slope, intercept = platt(values[Copy.RECORDED][known], labels[known])
    odds = {copy: slope * value + intercept for copy, value in values.items()}
    scores = expit(odds[Copy.RECORDED])
    specificity = _ANY_LEAD_SPECIFICITY if lead_set is ANY_LEAD else _SPECIFICITY
    threshold = round(max(0.5, float(np.quantile(scores[known & ~labels], specificity))), 3)
    scored = figures.Scored(labels, scores, scores >= threshold, recorded.patient_numbers)
    description = {
        "method": "Kernel ridge regression on the median beat's morphology, for the class and "
        "for each kind of positive, calibrated on held-out scores. Each sex weighs the same "
        "in every class. "
        f"Trained on these copies of each record: {', '.join(parts)}.",
        "threshold_reason": f"The lowest score that at most {1 - specificity:.1%} of the "
        "negatives reach in cross-validation, and never under 0.5: a monitor judges thousands of "
        "windows a day, and false alarms get it switched off.",
        "limits": [
            "The score is a probability only where the classes are as frequent as in training.",
            "The graph holds a compressed feature vector of each training record. Share it only "
            "where you may share such data.",
        ],
        "cross_validation": {
            **metrics.describe_with_intervals(scored[known]),
            "calibration": metrics.calibration(labels[known], scores[known]),
        },
        "study": _study(parts, odds, scored, threshold),
    }
    return export_model(
        job,
        lead_set,
        parts[Copy.RECORDED].table,
        machine.calibrated(slope, intercept),
        description,
        name=f"{job.name}-{lead_set.name}",
        threshold=threshold,
        doubt=_doubt(parts, odds),
    )


def _parts(job: Job, lead_set: LeadSet, recorded: FeatureTable) -> dict[Copy, _Part]:
    """Compute the features of each kind of copy. All copies of a record share its fold."""
    is_worn = lead_set is ANY_LEAD
    originals = as_worn(job.cases, _COPIED_LEADS) if is_worn else list(job.cases)
    measured = set(recorded.cases)
    copies = {Copy.WEARABLE: [case for case in originals if case in measured]}
    if job.noise:
        copies[Copy.NOISY] = copies[Copy.WEARABLE]
    if job.target == ISCHEMIA:  # simulate acute injuries, since the databases hold few
        copies[Copy.INJURED] = [case for case in originals if case.label is False][::2]
    tables = {Copy.RECORDED: recorded} | {
        copy: tabulate(cases, lead_set, job.cache, copy, job.noise)
        for copy, cases in copies.items()
    }
    classes = np.array([list(TARGETS).index(case.label) for case in recorded.cases])
    folds = assign_folds(classes, recorded.patient_numbers, job.seed)
    fold_of = dict(zip(recorded.cases, folds, strict=True))
    kinds = sorted(set().union(*(_kinds(c, copy) for copy, t in tables.items() for c in t.cases)))
    parts = {}
    for copy, whole in tables.items():
        table = whole.where(np.array([case in fold_of for case in whole.cases], dtype=np.bool_))
        if table.cases:
            parts[copy] = _Part(
                table.columns(morphology_names(lead_set)),
                np.array([_targets(case, copy, kinds) for case in table.cases]),
                table.columns([BEAT_ERROR]).rows[:, 0],
                np.array([fold_of[case] for case in table.cases]),
            )
    return parts


def _kinds(case: Case, copy: Copy) -> frozenset[str]:
    if copy == Copy.INJURED:
        return frozenset(["simulated injury"])
    return case.kinds or frozenset(["positive"] if case.label else [])


def _targets(case: Case, copy: Copy, kinds: list[str]) -> list[float]:
    own = _kinds(case, copy)
    return [TARGETS[bool(own) or case.label], *(float(kind in own) for kind in kinds)]


def _fit(parts: Mapping[Copy, _Part], seed: int, without: int | None) -> KernelMachine:
    groups = []
    for copy, part in parts.items():
        kept = part.folds != without
        cases = part.table.where(kept).cases
        records = len({case.path for case in cases})  # fewer than the cases, with worn leads
        centres = {Copy.RECORDED: records, Copy.INJURED: _INJURED_CENTRES}.get(copy, 0)
        weights = _WEIGHTS[copy] * _balance_sexes(cases)
        groups.append(Examples(part.table.rows[kept], part.targets[kept], weights, centres))
    return fit_machine(groups, amplitudes(parts[Copy.RECORDED].table.names), seed)


def _balance_sexes(cases: Sequence[Case]) -> Floats:
    """Return weights under which a patient's sex says nothing about their class. Otherwise, where
    women are more often among the negatives, the model learns to score a woman's ECG lower."""
    sexes, labels = Counter(c.sex for c in cases), Counter(c.label for c in cases)
    both = Counter((case.sex, case.label) for case in cases)
    weights = [sexes[c.sex] * labels[c.label] / len(cases) / both[c.sex, c.label] for c in cases]
    return np.clip(weights, 1 / _MOST_BALANCE, _MOST_BALANCE)


def _held_out(by_fold: list[KernelMachine], part: _Part) -> Floats:
    values = np.zeros(len(part.folds))
    for fold, machine in enumerate(by_fold):
        values[part.folds == fold] = machine.decide(part.table.rows[part.folds == fold])
    return values


def _doubt(parts: Mapping[Copy, _Part], odds: Mapping[Copy, Floats]) -> Doubt:
    """Measure how far a microvolt of beat error moves held-out scores."""
    copy = Copy.NOISY if Copy.NOISY in parts else Copy.WEARABLE
    if copy not in parts:
        return Doubt()
    quiet_uv = float(np.quantile(parts[Copy.RECORDED].errors_uv, _QUIET_SHARE))
    clean = dict(zip(parts[Copy.RECORDED].table.cases, odds[Copy.RECORDED], strict=True))
    moves = odds[copy] - [clean[case] for case in parts[copy].table.cases]
    slope = math.hypot(*moves) / max(math.hypot(*parts[copy].errors_uv), 1.0)
    return Doubt(*(round(v, 4) for v in (quiet_uv, _DOUBT_BELOW * slope, _DOUBT_ABOVE * slope)))


def _study(
    parts: Mapping[Copy, _Part],
    odds: Mapping[Copy, Floats],
    recorded: figures.Scored,
    threshold: float,
) -> figures.Figures:
    """Describe the held-out scores of the other abnormal records, and of the copies."""
    study = {"against_all_others": metrics.describe(recorded)}
    for sex in ("female", "male"):
        cases = parts[Copy.RECORDED].table.cases
        if (own := np.array([case.sex == sex and case.label is not None for case in cases])).any():
            study[sex] = metrics.describe(recorded[own])
    for copy, part in parts.items():
        scores = expit(odds[copy])
        predicted: Mask = scores >= threshold
        if copy == Copy.INJURED:
            found = figures.rounded(predicted.mean())
            study["simulated_injury"] = {"records": len(predicted), "sensitivity": found}
        elif copy != Copy.RECORDED:
            scored = figures.Scored(
                part.table.labels, scores, predicted, part.table.patient_numbers
            )
            known = np.array([case.label is not None for case in part.table.cases])
            study[f"{copy}_copies"] = metrics.describe(scored[known])
    return study
