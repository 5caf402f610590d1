"""Sbrollini et al.: a network grown by RS&LP on serial features, and their robustness study."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from streamer.dsp.signal import Floats, Indices, Mask
from streamer.features.leiden import LEIDEN
from streamer.inference.network import Network
from streamer.training.data.cases import describe_shortage, number_patients
from streamer.training.data.degrading import Noise
from streamer.training.data.pairs import PairSet, tabulate_pairs
from streamer.training.learning import figures, metrics, validation
from streamer.training.learning.estimators import mlp
from streamer.training.learning.figures import Figures, Scored
from streamer.training.learning.rslp import RSLPClassifier
from streamer.training.recipes.job import export_error
from streamer.training.running import DataError, progress

_SPECIFICITY = 0.99
_REFERENCE = {"max_layers": 3, "max_initializations": 500, "max_confirmations": 10}
_VARIED = {
    "max_layers": (1, 2, 4, 10),
    "max_initializations": (50, 250, 1000, 1500),
    "max_confirmations": (2, 5, 20, 50),
}


@dataclass(frozen=True, eq=False)
class SerialTable:
    """The serial features of pairs of ECGs.

    `rows` has the shape (pairs, 13). `is_real` is true for a pair of two different recordings, and
    false for a recording and its copy.
    """

    rows: Floats
    labels: Mask
    patients: Indices
    is_test: Mask
    is_real: Mask
    share_scored: float

    def scored(self, scores: Floats, threshold: float) -> Scored:
        return Scored(self.labels, scores, scores >= threshold, self.patients)


def serial_table(pairs: PairSet, noise: Noise | None, seed: int, shuffle: bool) -> SerialTable:
    if problem := describe_shortage([pair.new for pair in pairs.pairs if not pair.new.is_test]):
        raise DataError(problem)
    rows, is_scored = tabulate_pairs(pairs.pairs, noise, seed)
    kept = [pair for pair, is_kept in zip(pairs.pairs, is_scored, strict=True) if is_kept]
    cases = [pair.new for pair in kept]
    if problem := describe_shortage([case for case in cases if not case.is_test]):
        raise DataError(
            f"{problem} ({(~is_scored).sum()} pairs lack 12 or Frank leads, are too poor to "
            "measure, or differ too much in heart rate)"
        )
    labels = np.array([case.label for case in cases])
    return SerialTable(
        rows=rows,
        labels=np.random.default_rng(seed).permutation(labels) if shuffle else labels,
        patients=number_patients(cases),
        is_test=np.array([case.is_test for case in cases]),
        is_real=np.array([pair.is_real for pair in kept]),
        share_scored=float(is_scored.mean()),
    )


def train_serial(
    table: SerialTable, target: str, restarts: int, seed: int
) -> tuple[Network, Figures]:
    """Grow the network, and compare it with logistic regression and a perceptron of fixed size."""
    with progress("Growing the networks", 1) as advance:
        estimator = _grown(table, {}, restarts, seed)
        advance()
    scores = estimator.predict_proba(table.rows)[:, 1]
    network = Network(
        name="serial",
        kind="serial",
        features=LEIDEN,
        threshold=_threshold(table, scores),
        graph=estimator.to_onnx(),
        target=target,
    )
    test = {"rslp": _test(table, scores)}
    alternatives: dict[str, validation.ClassifierFactory] = {
        "logistic regression": _logistic,
        "fixed mlp": partial(mlp, seed),
    }
    for name, build in alternatives.items():
        alternative = validation.fit(
            build, table.rows[~table.is_test], table.labels[~table.is_test]
        )
        theirs = alternative.predict_proba(table.rows)[:, 1]
        test[name] = _test(table, theirs) | {"against_rslp": _delong(table, theirs, scores)}
    return network, {
        "method": "RS&LP on the 13 serial features (Sbrollini et al.), with NL 3, NI 250, NC 10.",
        "restarts": restarts,
        "architecture": estimator.architecture_,
        "stopped_by": estimator.stop_,
        "threshold_reason": f"Above {_SPECIFICITY:.0%} of the learning controls, and at least 0.5. "
        "The classes weigh the same, so the score is not calibrated to any prevalence.",
        "export_error": export_error("serial", network.score_rows(table.rows), scores),
        "learning_pairs": int((~table.is_test).sum()),
        "share_scored": figures.rounded(table.share_scored),
        "test": test,
    }


def study_robustness(table: SerialTable, restarts: int, seed: int) -> Figures:
    """Vary each of the three limits of RS&LP alone, and compare each network with the reference."""
    variants = [{}, *({name: value} for name, values in _VARIED.items() for value in values)]
    study: Figures = {}
    with progress("Growing the networks", len(variants)) as advance:
        for change in variants:
            settings = _REFERENCE | change
            estimator = _grown(table, settings, restarts, seed)
            scores = estimator.predict_proba(table.rows)[:, 1]
            if not change:
                reference = scores
            test = metrics.describe_with_intervals(table.scored(scores, 0.5)[table.is_test])
            study["NL {}, NI {}, NC {}".format(*settings.values())] = {
                "architecture": list(estimator.architecture_),
                "roc_auc": test["roc_auc"],
                "intervals_95": {"roc_auc": test["intervals_95"]["roc_auc"]},
                "against_reference": _delong(table, scores, reference) if change else {},
            }
            advance()
    return study


def _grown(
    table: SerialTable, settings: dict[str, int], restarts: int, seed: int
) -> RSLPClassifier:
    learning = ~table.is_test
    estimator = RSLPClassifier(**settings, restarts=restarts, random_state=seed, n_jobs=-1)
    return estimator.fit(table.rows[learning], table.labels[learning], table.patients[learning])


def _logistic() -> Any:
    return make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))


def _threshold(table: SerialTable, scores: Floats) -> float:
    controls = scores[~table.is_test & ~table.labels]
    return round(float(np.clip(np.quantile(controls, _SPECIFICITY), 0.5, 0.999)), 4)


def _test(table: SerialTable, scores: Floats) -> Figures:
    scored = table.scored(scores, _threshold(table, scores))
    test = metrics.describe_with_intervals(scored[table.is_test])
    if not table.is_real.all():
        real = scored[table.is_test & table.is_real]
        test["two_recordings"] = metrics.describe_with_intervals(real)
    return test


def _delong(table: SerialTable, first: Floats, second: Floats) -> Figures:
    test = table.is_test
    return metrics.delong(table.labels[test], first[test], second[test], table.patients[test])
