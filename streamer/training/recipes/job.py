"""What every recipe is given and returns, and the steps that the papers' recipes share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamer.dsp.leads import MODELLED_SETS, LeadSet
from streamer.dsp.signal import Floats
from streamer.inference.model import Doubt, Model
from streamer.training.data.cache import FeatureCache
from streamer.training.data.cases import Case, shortage
from streamer.training.data.datasets import has_leads
from streamer.training.data.degrading import Noise
from streamer.training.data.examples import Table, tabulate
from streamer.training.learning.estimators import to_onnx
from streamer.training.learning.figures import Figures
from streamer.training.learning.validation import THRESHOLD, Problem, deal_folds
from streamer.training.running import DataError

EXPORT_TOLERANCE = 1e-3

PAPER_THRESHOLD = "The classifier's own boundary, as in the paper. The score is not calibrated."
AFTER_SELECTION = (
    "The cross-validation uses new folds of the patients that the selection saw, so it is "
    "somewhat optimistic. The test patients took no part."
)


@dataclass(frozen=True, kw_only=True)
class Job:
    """`cases` are the training cases: a recipe is never given a test patient."""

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
class Trained:
    """A model, and what its card says about how it was made."""

    model: Model
    description: Figures


def labelled_table(job: Job) -> tuple[LeadSet, Table]:
    """Return the best lead set that all records have, and both classes' features from it."""
    cases = [case for case in job.cases if case.label is not None]
    lead_set = next((s for s in MODELLED_SETS if all(has_leads(c, s) for c in cases)), None)
    if lead_set is None:
        odd = next(case for case in cases if not has_leads(case, MODELLED_SETS[-2]))
        raise DataError(
            f"all records must have lead I, or all lead II; {odd} has {', '.join(odd.leads)}"
        )
    table = tabulate(cases, lead_set, job.cache)
    if problem := shortage(table.cases):
        unusable = len(cases) - len(table.cases)
        raise DataError(f"{problem} ({unusable} records are too poor to measure)")
    return lead_set, table


def as_problem(table: Table, seed: int) -> Problem:
    folds = deal_folds(table.labels, table.patient_numbers, seed)
    return Problem(table.rows, table.labels, table.patient_numbers, folds)


def package(
    job: Job,
    lead_set: LeadSet,
    table: Table,
    estimator: Any,
    description: Figures,
    *,
    name: str | None = None,
    threshold: float = THRESHOLD,
    doubt: Doubt = Doubt(),  # noqa: B008
) -> Trained:
    """Export a fitted estimator, and make sure that the graph scores `table` as it does."""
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
    return Trained(model, {**description, "export_error": export_error(model.name, *scores)})


def export_error(name: str, exported: Floats, trained: Floats) -> float:
    """Return how far a graph's scores are from its estimator's; too far is a `DataError`."""
    error = np.abs(exported - trained).max()
    if not error <= EXPORT_TOLERANCE:
        raise DataError(f"the exported {name} differs from the trained one by {error:.2g}")
    return float(f"{error:.1g}")
