"""The classifiers of the published methods, and their export to ONNX."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit
from skl2onnx import convert_sklearn
from skl2onnx.common.data_types import FloatTensorType
from sklearn import ensemble
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from streamer.dsp.signal import Floats, Indices
from streamer.training.learning.graphs import OPSET, Graph

_TREES = 25
_LEAF = 5  # the fewest records in a leaf


class Svm:
    """A soft-margin SVM on standardised features, with each class weighted equally.

    Its score is a logistic function of the decision value, and is 0.5 on the boundary. The graph of
    a linear SVM also outputs the CDG value: the signed distance from the boundary.
    """

    def __init__(self, kernel: str) -> None:
        self._kernel = kernel

    def fit(self, rows: Floats, labels: Indices) -> Self:
        self._scaler = StandardScaler().fit(rows)
        self._svc = SVC(kernel=self._kernel, gamma=1 / rows.shape[1], class_weight="balanced")
        self._svc.fit(self._scaler.transform(rows), labels)
        margins = self._decide(rows) * (2 * labels - 1)
        weights = 1 / np.bincount(labels)[labels]
        self._slope = minimize_scalar(
            lambda slope: -weights @ log_expit(slope * margins), bounds=(0.1, 4.0)
        ).x
        return self

    def predict_proba(self, rows: Floats) -> Floats:
        return expit(np.outer(self._slope * self._decide(rows), (-1, 1)))

    def to_onnx(self) -> bytes:
        svc, graph = self._svc, Graph(self._svc.n_features_in_)
        centred = graph.apply("Sub", "features", self._scaler.mean_)
        points, others = graph.apply("Div", centred, self._scaler.scale_), {}
        if self._kernel == "linear":
            decision = graph.affine(points, svc.coef_.T, svc.intercept_)
            length = max(float(np.linalg.norm(svc.coef_)), 1e-6)
            others["cdg_value"] = graph.apply("Div", decision, length)
        else:
            kernel = graph.gaussians(points, svc.support_vectors_, svc.gamma)
            decision = graph.affine(kernel, svc.dual_coef_.T, svc.intercept_)
        return graph.finish(graph.apply("Mul", decision, self._slope), **others)

    def _decide(self, rows: Floats) -> Floats:
        return self._svc.decision_function(self._scaler.transform(rows))


def mlp(seed: int, sizes: tuple[int, ...] = (10, 10)) -> Any:
    """Return a perceptron with sigmoid hidden layers, on standardised features."""
    network = MLPClassifier(
        sizes, activation="logistic", solver="lbfgs", alpha=0.3, max_iter=80, random_state=seed
    )
    return make_pipeline(StandardScaler(), network)


def _tree(seed: int, depth: int | None = None) -> Any:
    return DecisionTreeClassifier(max_depth=depth, min_samples_leaf=_LEAF, random_state=seed)


FAMILIES: dict[str, Callable[[int], Any]] = {
    "svm": lambda seed: Svm("rbf"),
    "mlp": mlp,
    "gradient boosting": lambda seed: ensemble.GradientBoostingClassifier(
        n_estimators=_TREES, learning_rate=0.2, max_features="sqrt", random_state=seed
    ),
    "bagging": lambda seed: ensemble.BaggingClassifier(
        _tree(seed), n_estimators=10, random_state=seed
    ),
    "random forest": lambda seed: ensemble.RandomForestClassifier(
        _TREES, min_samples_leaf=_LEAF, random_state=seed
    ),
    "adaboost": lambda seed: ensemble.AdaBoostClassifier(n_estimators=_TREES, random_state=seed),
    "decision tree": lambda seed: _tree(seed, depth=5),
    "nearest neighbours": lambda seed: make_pipeline(StandardScaler(), KNeighborsClassifier(5)),
}
"""The eight families that Zhao et al. compare, each as a function of the seed."""


def to_onnx(estimator: Any, width: int) -> bytes:
    """Return a fitted classifier as a graph from `features` to `probabilities`."""
    if hasattr(estimator, "to_onnx"):
        return estimator.to_onnx()
    model = convert_sklearn(
        estimator,
        "classifier",
        initial_types=[("features", FloatTensorType([None, width]))],
        options={"zipmap": False},
        target_opset={"": OPSET, "ai.onnx.ml": 3},
    )
    return model.SerializeToString()
