"""What every recipe is given and returns, and the steps that the papers' recipes share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamer.dsp.leads import MODELLED_SETS, LeadSet
from streamer.dsp.signal import Floats
from streamer.inference.model import Doubt, Model
from streamer.training.data.cache import FeatureCache
from streamer.training.data.cases import Case, describe_shortage
from streamer.training.data.datasets import has_leads
from streamer.training.data.degrading import Noise
from streamer.training.data.examples import FeatureTable, tabulate
from streamer.training.learning.estimators import to_onnx
from streamer.training.learning.figures import Figures
from streamer.training.learning.validation import THRESHOLD, Problem, assign_folds
from streamer.training.running import DataError

EXPORT_TOLERANCE = 1e-3

PAPER_THRESHOLD = "The classifier's own boundary, as in the paper. The score is not calibrated."
AFTER_SELECTION = (
    "The cross-validation uses new folds of the patients that the selection saw, so it is "
    "somewhat optimistic. The test patients took no part."
)


@dataclass(frozen=True, kw_only=True)
class Job:
    """The input of a recipe. `cases` holds training cases only, never a test patient."""

    name: str
    cases: Sequence[Case]
    target: str
    cache: FeatureCache
    seed: int = 0
    quick: bool = False
    noise: Noise | None = None

    @property
    def selection_steps(self) -> int | None:
        return 1 if self.quick else None


@dataclass(frozen=True)
class TrainedModel:
    """A model, and what its card says about how it was made."""

    model: Model
    description: Figures


def labelled_table(job: Job) -> tuple[LeadSet, FeatureTable]:
    """Return the best lead set that all records have, and both classes' features from it."""
    cases = [case for case in job.cases if case.label is not None]
    lead_set = next((s for s in MODELLED_SETS if all(has_leads(c, s) for c in cases)), None)
    if lead_set is None:
        odd = next(case for case in cases if not has_leads(case, MODELLED_SETS[-2]))
        raise DataError(
            f"all records must have lead I, or all lead II; {odd} has {', '.join(odd.leads)}"
        )
    table = tabulate(cases, lead_set, job.cache)
    if problem := describe_shortage(table.cases):
        unusable = len(cases) - len(table.cases)
        raise DataError(f"{problem} ({unusable} records are too poor to measure)")
    return lead_set, table


def as_problem(table: FeatureTable, seed: int) -> Problem:
    folds = assign_folds(table.labels, table.patient_numbers, seed)
    return Problem(table.rows, table.labels, table.patient_numbers, folds)


def export_model(
    job: Job,
    lead_set: LeadSet,
    table: FeatureTable,
    estimator: Any,
    description: Figures,
    *,
    name: str | None = None,
    threshold: float = THRESHOLD,
    doubt: Doubt = Doubt(),  # noqa: B008
) -> TrainedModel:
    """Export a fitted estimator, and check that the graph gives the same scores on `table`."""
    negatives = table.rows[[case.label is False for case in table.cases]]
    model = Model(
        name=name or job.name,
        lead_set=lead_set,
        features=table.names,
        threshold=threshold,
        graph=to_onnx(estimator, len(table.names)),
        target=job.target,
        typical=tuple(float(f"{value:.5g}") for value in np.median(negatives, axis=0)),
        doubt=doubt,
    )
    scores = model.score_rows(table.rows), estimator.predict_proba(table.rows)[:, 1]
    return TrainedModel(model, {**description, "export_error": export_error(model.name, *scores)})


def export_error(name: str, exported: Floats, trained: Floats) -> float:
    """Return the largest difference between the scores. Raises `DataError` if it is too large."""
    error = np.abs(exported - trained).max()
    if not error <= EXPORT_TOLERANCE:
        raise DataError(f"the exported {name} differs from the trained one by {error:.2g}")
    return float(f"{error:.1g}")
