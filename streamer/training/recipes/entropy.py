"""Zhao et al. (2023): three entropies of the ST-T segments, each with eight model families."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from streamer.features.catalog import AXES
from streamer.features.entropy import Entropies
from streamer.training.data.examples import FeatureTable
from streamer.training.learning.estimators import FAMILIES
from streamer.training.learning.fast_metrics import f1
from streamer.training.learning.figures import Scored
from streamer.training.learning.metrics import describe, describe_with_intervals
from streamer.training.learning.validation import (
    ClassifierFactory,
    cross_validate,
    fit,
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


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One kind of entropy with one model family, and the features selected for it.

    `inter` is cross-validated with each patient in one fold, and `intra` without regard to
    patients.
    """

    name: str
    build: ClassifierFactory
    table: FeatureTable
    inter: Scored
    intra: Scored


def train_entropy(job: Job) -> Iterator[TrainedModel]:
    """Select and validate every pair of entropy and family, and keep the inter-patient winner."""
    lead_set, table = labelled_table(job)
    series = (*lead_set.leads, *(f"vcg_{axis}" for axis in AXES))
    tables = {k: table.columns([f"{name}_{k}" for name in series]) for k in Entropies._fields}
    candidates = [
        _select_and_validate(tables[kind], kind, family, job)
        for kind in tables
        for family in FAMILIES
    ]
    winner = max(candidates, key=lambda c: f1(c.inter.labels, c.inter.predicted))
    description = {
        "method": f"{winner.name}: the best inter-patient F1 among three entropies and eight "
        "families, each after sequential backward selection on five-fold F1 (Zhao et al. 2023).",
        "threshold_reason": PAPER_THRESHOLD,
        "limits": [
            AFTER_SELECTION,
            "The intra-patient figures are optimistic: one patient's records may both train "
            "and test.",
        ],
        "cross_validation": describe_with_intervals(winner.inter),
        "study": {
            "inter_patient": {
                c.name: {**describe(c.inter), "features": " ".join(c.table.names)}
                for c in candidates
            },
            "intra_patient_optimistic": {c.name: describe(c.intra) for c in candidates},
        },
    }
    estimator = fit(winner.build, winner.table.rows, winner.table.labels)
    yield export_model(job, lead_set, winner.table, estimator, description)


def _select_and_validate(table: FeatureTable, kind: str, family: str, job: Job) -> _Candidate:
    name, seed = f"{kind}, {family}", job.seed
    build, problem = partial(FAMILIES[family], seed), as_problem(table, seed)
    columns = select_backward(build, problem, f"Selection: {name}", job.selection_steps).columns
    chosen = problem.columns(columns)
    return _Candidate(
        name,
        build,
        table.columns([table.names[column] for column in columns]),
        cross_validate(build, chosen.refolded(seed + 1)),
        cross_validate(build, chosen.refolded(seed + 1, by_patient=False)),
    )
