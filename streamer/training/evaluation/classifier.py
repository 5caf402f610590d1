"""Evaluates models through the monitor, on patients that they were not trained on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.signal import Floats, Mask
from streamer.inference.catalog import find_models
from streamer.inference.model import Model
from streamer.monitor.settings import Settings
from streamer.protocol.events import Result
from streamer.training.data.cases import Case, Dataset, number_patients
from streamer.training.data.datasets import cases_for, device_window, inspect_records
from streamer.training.learning import figures, metrics
from streamer.training.learning.figures import Figures, Scored
from streamer.training.running import DataError, first_result, run_all

AGE_GROUPS = {"under 50": (0, 50), "50 to 69": (50, 70), "70 and over": (70, np.inf)}


@dataclass(frozen=True, eq=False)
class Run:
    """One model's results: the monitor's result for each case, given only that model's leads.

    If a lead was unusable, the score may come from the same recipe's model for fewer leads.
    """

    model: Model
    cases: tuple[Case, ...]
    results: tuple[Result, ...]

    @cached_property
    def scored(self) -> Scored:
        """The labels and scores of all cases. The score is NaN where the monitor gave none."""
        return Scored(
            np.array([case.label is True for case in self.cases], dtype=np.bool_),
            np.array([result.score for result in self.results], dtype=np.float64),
            np.array([bool(result.positive) for result in self.results], dtype=np.bool_),
            number_patients(self.cases),
        )

    @property
    def has_score(self) -> Mask:
        return np.isfinite(self.scored.scores)

    @property
    def has_class(self) -> Mask:
        return np.array([case.label is not None for case in self.cases], dtype=np.bool_)

    @property
    def evaluated(self) -> Mask:
        """Which cases are labelled positive or negative, and got a score."""
        return self.has_score & self.has_class

    @property
    def ages(self) -> Floats:
        return np.array([case.age for case in self.cases], dtype=np.float64)

    def features(self) -> tuple[Mask, Floats]:
        """Return the labels and the model's features of the cases that the model itself scored."""
        own = self.evaluated & np.array(
            [r.model == self.model.name for r in self.results], np.bool_
        )
        rows = [self.model.row(self.results[i].features or {}) for i in np.flatnonzero(own)]
        table = np.array(rows, dtype=np.float64).reshape(len(rows), len(self.model.features))
        return self.scored.labels[own], table


def unseen_cases(dataset: Dataset, models: Iterable[Model]) -> tuple[list[Case], int]:
    """Return the cases to evaluate, and the number that were left out.

    These are the test cases, or all cases if there is no split. The records of a patient whom any
    of the models was trained on are left out.
    """
    seen = frozenset().union(*(model.trained_on for model in models))
    wanted = dataset.test if dataset.split else dataset.cases
    # Only the training records' fingerprints can tell which patients were seen.
    cases = inspect_records(dataset if seen else replace(dataset, cases=tuple(wanted))).cases
    trained = {case.patient for case in cases if case.fingerprint in seen}
    candidates = [case for case in cases if case.is_test or not dataset.split]
    unseen = [case for case in candidates if case.patient not in trained]
    if not unseen:
        why = "the model was trained on all its patients" if candidates else "it has no test record"
        raise DataError(f"nothing in this data set can be evaluated: {why}")
    return unseen, len(candidates) - len(unseen)


def score_cases(
    cases: Sequence[Case], choice: str, models: Iterable[Model], features: bool = False
) -> list[Run]:
    """Run a monitor with `--model choice` on each case, once for each model's leads."""
    runs = []
    for model in models:
        usable = tuple(cases_for(cases, model.lead_set))
        work = partial(_score, Settings(model=choice, features=features), model.lead_set)
        runs.append(Run(model, usable, tuple(run_all(work, usable, f"Scoring: {model.name}"))))
    return runs


def run_choices(dataset: Dataset, choices: Sequence[str]) -> tuple[list[Run], int]:
    """Run each chosen model whose leads the records have. Also return how many were left out."""
    models = {choice: find_models(choice) for choice in choices}
    cases, left_out = unseen_cases(dataset, (m for found in models.values() for m in found))
    runs = [
        run
        for choice, found in models.items()
        for run in score_cases(cases, choice, found, features=True)
        if run.cases
    ]
    if not runs:
        raise DataError(f"no record has the model's leads; {cases[0]} has {cases[0].leads}")
    return runs, left_out


def name_runs(runs: Sequence[Run]) -> dict[str, Run]:
    """Name each run after its model, with a number if an earlier model has that name."""
    named: dict[str, Run] = {}
    for position, run in enumerate(runs, 1):
        name = run.model.name
        named[f"{name} ({position})" if name in named else name] = run
    return named


def evaluate_runs(runs: Sequence[Run]) -> Figures:
    """Describe each run and how its features differ by class, and compare it with the first."""
    report = {}
    for name, run in name_runs(runs).items():
        report[name] = describe_run(run)
        if run is not runs[0]:
            report[name]["delong"][f"against {runs[0].model.name}"] = _compare(run, runs[0])
        report[name]["features"] = metrics.differences(*run.features(), run.model.features)
    return report


def describe_run(run: Run) -> Figures:
    """Return the figures of the records that got a score, and say how many did not."""
    scored, evaluated, ages = run.scored, run.evaluated, run.ages
    reasons = [reason for result in run.results for reason in result.quality.reasons]
    filled_in = np.where(run.has_score, scored.scores, run.model.threshold)
    report = {
        "records": len(run.cases),
        "share_scored": figures.rounded(figures.ratio(run.has_score.sum(), len(run.cases))),
        "not_scored": {reason: reasons.count(reason) for reason in sorted(set(reasons))},
        "against_negatives": {
            **metrics.describe_with_intervals(scored[evaluated]),
            "roc_auc_with_unscored_at_threshold": figures.rounded(
                metrics.auc(scored.labels[run.has_class], filled_in[run.has_class])
            ),
        },
    }
    if not run.has_class.all():
        report["against_all_others"] = metrics.describe_with_intervals(scored[run.has_score])
    by_age = {name: (ages >= low) & (ages < high) for name, (low, high) in AGE_GROUPS.items()}
    by_sex = {
        sex: np.array([c.sex == sex for c in run.cases], np.bool_) for sex in ("female", "male")
    }
    worn = [case.worn_lead for case in run.cases]
    by_lead = {lead: np.array(worn) == lead for lead in sorted(filter(None, set(worn)))}
    aged = scored[evaluated & np.isfinite(ages)]
    years = ages[evaluated & np.isfinite(ages)]
    against_age = metrics.delong(aged.labels, aged.scores, years, aged.patients)
    return report | {
        "calibration": metrics.calibration(scored.labels[evaluated], scored.scores[evaluated]),
        "by_age": _by_group(run, by_age),
        "by_sex": _by_group(run, by_sex),
        **({"by_lead": _by_group(run, by_lead)} if by_lead else {}),
        "delong": {"against age alone": against_age} if len(years) else {},
    }


def _by_group(run: Run, groups: dict[str, Mask]) -> Figures:
    members = {name: group & run.evaluated for name, group in groups.items()}
    return {name: metrics.describe(run.scored[m]) for name, m in members.items() if m.any()}


def _compare(run: Run, other: Run) -> Figures:
    """Compare two runs' AUCs on the records that both have scored."""
    theirs = dict(zip(other.cases, other.scored.scores, strict=True))
    scores = np.array([theirs.get(case, np.nan) for case in run.cases])
    both = run.evaluated & np.isfinite(scores)
    own = run.scored[both]
    return metrics.delong(own.labels, own.scores, scores[both], own.patients)


def _score(settings: Settings, lead_set: LeadSet, case: Case) -> Result:
    return first_result(device_window(case, lead_set), settings)
