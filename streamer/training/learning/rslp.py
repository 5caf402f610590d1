"""The Repeated Structuring & Learning Procedure (Sbrollini et al.), which grows a network."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Literal, Self

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from streamer.dsp.signal import Floats, Indices
from streamer.training.learning.fast_metrics import auc
from streamer.training.learning.graphs import Graph
from streamer.training.learning.perceptron import Examples, Perceptron
from streamer.training.learning.scaled_gradient import descend

ZERO_ERROR = 1e-4
"""A sigmoid never reaches its target, so a validation error below this counts as zero."""

_PARTS = 5  # one part in five is the validation set
_PATIENCE, _MAX_EPOCHS = 6, 1000

Stop = Literal["no_candidate", "confirmed", "zero_error"]


@dataclass(frozen=True)
class Round:
    """One round of the paper's three phases: structuring, learning and confirmation.

    `tries` counts each candidate's initializations, and `errors` has the validation errors of the
    acceptable candidates. `hidden` and `error` describe the network that enters the next round.
    """

    tries: dict[tuple[int, ...], int]
    errors: dict[tuple[int, ...], float]
    hidden: tuple[int, ...]
    error: float


class RSLPClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A binary classifier that starts with one hidden neuron, and adds more while that helps.

    `max_layers`, `max_initializations` and `max_confirmations` are the paper's NL, NI and NC. It
    grows `restarts` networks, and keeps the one with the largest AUC on the learning data. After
    `fit`, `architecture_`, `rounds_` and `stop_` describe that network. Inputs are standardised,
    and both classes have equal weight.
    """

    def __init__(
        self,
        max_layers: int = 3,
        max_initializations: int = 250,
        max_confirmations: int = 10,
        *,
        restarts: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.max_layers = max_layers
        self.max_initializations = max_initializations
        self.max_confirmations = max_confirmations
        self.restarts = restarts
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Learn from rows and labels. No group has rows in both training and validation."""
        for name in ("max_layers", "max_initializations", "max_confirmations", "restarts"):
            if not isinstance(value := getattr(self, name), int | np.integer) or value < 1:
                raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}")
        X, y = validate_data(self, X, y)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                f"Only binary classification is supported; y has {len(self.classes_)} class(es)"
            )
        self.scaler_ = StandardScaler().fit(X)
        inputs = self.scaler_.transform(X).T.astype(np.float64)
        seeds = check_random_state(self.random_state).randint(2**31, size=self.restarts + 1)
        training, validation = (
            _examples(inputs, labels, rows) for rows in _split(labels, groups, seeds[0])
        )
        grow = partial(self._grow, training, validation)
        runs = Parallel(self.n_jobs, max_nbytes=None)(delayed(grow)(seed) for seed in seeds[1:])
        self.learning_aucs_ = [auc(labels == 1, run[0].outputs(inputs)) for run in runs]
        self.network_, self.rounds_, self.stop_ = runs[int(np.argmax(self.learning_aucs_))]
        self.architecture_ = self.network_.hidden
        return self

    def predict_proba(self, X: Any) -> Floats:
        check_is_fitted(self)
        scores = self.network_.outputs(
            self.scaler_.transform(validate_data(self, X, reset=False)).T
        )
        return np.column_stack([1 - scores, scores])

    def predict(self, X: Any) -> Any:
        choices = self.predict_proba(X).argmax(axis=1)
        return self.classes_[choices]

    def to_onnx(self) -> bytes:
        graph = Graph(self.n_features_in_)
        centred = graph.apply("Sub", "features", self.scaler_.mean_)
        values = graph.apply("Div", centred, self.scaler_.scale_)
        *hidden, last = self.network_.layers()
        for layer in hidden:
            values = graph.apply("Sigmoid", graph.affine(values, layer[:, :-1].T, layer[:, -1]))
        return graph.finish(graph.affine(values, last[:, :-1].T, last[:, -1]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _grow(
        self, training: Examples, validation: Examples, seed: int
    ) -> tuple[Perceptron, list[Round], Stop]:
        rng, width = np.random.default_rng(seed), len(training.inputs)
        first = Perceptron((width, 1, 1), rng.uniform(-1, 1, width + 3))
        network, error = _learn(first, training, validation)
        rounds, confirmations = [Round({}, {}, network.hidden, error)], 0
        while error >= ZERO_ERROR:
            tries, learned = {}, {}
            for layer in places_to_grow(network.hidden, self.max_layers):
                candidate, count, is_acceptable = self._initialize(network, layer, training, rng)
                tries[candidate.hidden] = count
                if is_acceptable:
                    learned[candidate.hidden] = _learn(candidate, training, validation)
            best = min(learned.values(), key=lambda each: each[1], default=(network, error))
            confirmations = 0 if best[1] < error else confirmations + 1
            network, error = (network, error) if confirmations else best
            errors = {hidden: each[1] for hidden, each in learned.items()}
            rounds.append(Round(tries, errors, network.hidden, error))
            if not learned:
                return network, rounds, "no_candidate"
            if confirmations >= self.max_confirmations:
                return network, rounds, "confirmed"
        return network, rounds, "zero_error"

    def _initialize(
        self, original: Perceptron, layer: int, training: Examples, rng: np.random.Generator
    ) -> tuple[Perceptron, int, bool]:
        """Redraw the new neuron's weights until one epoch beats the original's training error."""
        to_beat = original.error(training)
        for count in range(1, self.max_initializations + 1):
            candidate = original.grown(layer, rng)
            for stepped, error in islice(_epochs(candidate, training), 1):
                if error < to_beat:
                    return stepped, count, True
        return candidate, count, False


def places_to_grow(hidden: tuple[int, ...], max_layers: int) -> list[int]:
    """Return the layers that may gain a neuron. No layer may be larger than the one before it."""
    places = [i for i, size in enumerate(hidden) if i == 0 or size < hidden[i - 1]]
    return places + [len(hidden)] * (len(hidden) < max_layers)


def _epochs(network: Perceptron, training: Examples) -> Iterator[tuple[Perceptron, float]]:
    def objective(parameters: Floats) -> tuple[float, Floats]:
        return Perceptron(network.sizes, parameters).error_and_gradient(training)

    for parameters, error in descend(objective, network.parameters):
        yield replace(network, parameters=parameters), error


def _learn(start: Perceptron, training: Examples, validation: Examples) -> tuple[Perceptron, float]:
    """Train until six steps in a row do not lower the validation error. Return the best network."""
    best, least, failures, last = start, start.error(validation), 0, start.parameters
    for network, _ in islice(_epochs(start, training), _MAX_EPOCHS):
        if network.parameters is last:
            continue
        last, error = network.parameters, network.error(validation)
        best, least, failures = (
            (network, error, 0) if error < least else (best, least, failures + 1)
        )
        if failures >= _PATIENCE or least < ZERO_ERROR:
            break
    return best, least


def _split(labels: Indices, groups: Any, seed: int) -> tuple[Indices, Indices]:
    groups = np.arange(len(labels)) if groups is None else np.asarray(groups)
    parts = min(_PARTS, *(len(np.unique(groups[labels == label])) for label in (0, 1)))
    if parts >= 2:
        splitter = StratifiedGroupKFold(parts, shuffle=True, random_state=seed)
        for split in splitter.split(labels, labels, groups):
            if all(len(np.unique(labels[rows])) == 2 for rows in split):
                return split
    raise ValueError("each class needs at least two samples or groups: to train, and to validate")


def _examples(inputs: Floats, labels: Indices, rows: Indices) -> Examples:
    weights = 0.5 / np.bincount(labels[rows])[labels[rows]]
    return Examples(np.ascontiguousarray(inputs[:, rows]), labels[rows].astype(np.float64), weights)
