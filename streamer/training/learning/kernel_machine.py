"""The default recipe's classifier: ridge regression with Gaussian kernels centred on examples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve
from scipy.special import expit, logsumexp
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression

from streamer.dsp.signal import Floats, Mask
from streamer.training.learning.graphs import Graph

MAX_COMPONENTS = 128
MAX_CENTRES = 2400  # per group of examples; a larger group is reduced by k-means

_GAMMA = 0.7  # in a space whose total variance is 1
_RIDGE = 1.0
_JITTER = 1e-3  # keeps the weights small enough for float32 where centres almost coincide
_KNEE_UV = 80.0  # amplitudes are scaled linearly below this, and logarithmically above
_SHARPNESS = 5.0  # of the soft maximum over the kinds
_BLOCK = 4096
_MIN_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class Examples:
    """A group of training rows with their weight. The first `centres` are kernel centres.

    `targets` has the shape (rows, 1 + kinds): the class, and then whether the row is each kind of
    positive. `weight` is one for all rows, or one for each.
    """

    rows: Floats
    targets: Floats
    weight: float | Floats = 1.0
    centres: int = 0


@dataclass(frozen=True, eq=False)
class Space:
    """The space in which distances between rows are measured.

    Amplitudes are compressed, and then all features are standardised and projected on their
    principal components.
    """

    is_amplitude: Mask
    projection: Floats
    offset: Floats

    def project(self, rows: Floats) -> Floats:
        return _compress(rows, self.is_amplitude) @ self.projection + self.offset


@dataclass(frozen=True, eq=False)
class KernelMachine:
    """One regression for the class, and one for each kind of positive, on the same kernels.

    The output for the strongest kind is added to that for the class. An ECG that clearly shows one
    kind therefore scores higher than one that slightly resembles all of them, as other
    abnormalities do.
    """

    space: Space
    centres: Floats
    weights: Floats
    biases: Floats
    slope: float = 1.0
    intercept: float = 0.0

    def decide(self, rows: Floats) -> Floats:
        """Return the decision value. For a `calibrated` machine, that is the log odds."""
        found = _gaussians(self.space.project(rows), self.centres) @ self.weights + self.biases
        value = found[:, 0]
        if len(self.biases) > 1:
            value = value + logsumexp(_SHARPNESS * found[:, 1:], axis=1) / _SHARPNESS
        return self.slope * value + self.intercept

    def calibrated(self, slope: float, intercept: float) -> "KernelMachine":
        return replace(self, slope=slope, intercept=intercept)

    def predict_proba(self, rows: Floats) -> Floats:
        return expit(np.outer(self.decide(rows), (-1, 1)))

    def to_onnx(self) -> bytes:
        space = self.space
        graph = Graph(len(space.is_amplitude))
        compressed = graph.apply(
            "Asinh", graph.apply("Mul", "features", space.is_amplitude / _KNEE_UV)
        )
        others = graph.apply("Mul", "features", 1.0 - space.is_amplitude)
        points = graph.affine(
            graph.apply("Add", compressed, others), space.projection, space.offset
        )
        kernel = graph.gaussians(points, self.centres, _GAMMA)
        value = graph.affine(kernel, self.weights[:, :1], self.biases[:1])
        if len(self.biases) > 1:
            sharp = _SHARPNESS * self.weights[:, 1:], _SHARPNESS * self.biases[1:]
            strongest = graph.apply("ReduceLogSumExp", graph.affine(kernel, *sharp), axes=[1])
            value = graph.apply("Add", value, graph.apply("Div", strongest, _SHARPNESS))
        return graph.finish(graph.affine(value, np.array([[self.slope]]), self.intercept))


def amplitudes(names: Sequence[str]) -> Mask:
    """Return which of the features are in microvolts."""
    return np.array([name.endswith("_uv") for name in names])


def fit_machine(groups: list[Examples], is_amplitude: Mask, seed: int) -> KernelMachine:
    """Minimise the weighted squared error plus a ridge penalty. The first group sets the `Space`.

    Only some examples are kernel centres (the Nystrom method), so the augmented copies influence
    the fit without making the model slower to run.
    """
    space = _fit_space(groups[0].rows, is_amplitude)
    points = [space.project(group.rows) for group in groups]
    centres = np.vstack(
        [_limit_centres(p[: g.centres], seed) for g, p in zip(groups, points, strict=True)]
    )
    size = len(centres)
    normal, right = np.zeros((size + 1, size + 1)), np.zeros((size + 1, groups[0].targets.shape[1]))
    normal[:size, :size] = _RIDGE * _gaussians(centres, centres) + _JITTER * np.eye(size)
    for group, projected in zip(groups, points, strict=True):
        for start in range(0, len(projected), _BLOCK):
            block = slice(start, start + _BLOCK)
            design = np.pad(
                _gaussians(projected[block], centres), ((0, 0), (0, 1)), constant_values=1
            )
            roots = np.sqrt(np.broadcast_to(group.weight, len(projected))[block, None])
            design *= roots
            normal += design.T @ design
            right += design.T @ (roots * group.targets[block])
    solution = solve(normal, right, assume_a="pos")
    return KernelMachine(space, centres, solution[:size], solution[size])


def platt(values: Floats, labels: Mask) -> tuple[float, float]:
    """Return the slope and intercept that turn held-out values into log odds (Platt 1999).

    Platt's soft targets keep the slope finite where a few cases are perfectly separated.
    """
    positives, negatives = labels.sum(), (~labels).sum()
    soft = np.where(labels, (positives + 1) / (positives + 2), 1 / (negatives + 2))
    line = LogisticRegression(C=1e4).fit(
        np.tile(values, 2)[:, None], np.repeat((1, 0), len(values)), np.append(soft, 1 - soft)
    )
    slope, intercept = line.coef_.item(), line.intercept_.item()
    if slope < _MIN_SLOPE:  # uninformative values: predict the prevalence, but keep their order
        return _MIN_SLOPE, float(np.log(positives / negatives) - _MIN_SLOPE * values.mean())
    return slope, intercept


def _fit_space(rows: Floats, is_amplitude: Mask) -> Space:
    values = _compress(rows, is_amplitude)
    mean, spread = values.mean(axis=0), values.std(axis=0)
    weight = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 1e-4)
    _, singular, axes = np.linalg.svd((values - mean) * weight, full_matrices=False)
    size = max(float(np.linalg.norm(singular[:MAX_COMPONENTS])) / np.sqrt(len(rows)), 1.0)
    projection = weight[:, None] * axes[:MAX_COMPONENTS].T / size
    return Space(is_amplitude, projection, -mean @ projection)


def _compress(rows: Floats, is_amplitude: Mask) -> Floats:
    return np.where(is_amplitude, np.arcsinh(rows / _KNEE_UV), rows)


def _limit_centres(points: Floats, seed: int) -> Floats:
    if len(points) <= MAX_CENTRES:
        return points
    return (
        KMeans(MAX_CENTRES, init="random", n_init=1, random_state=seed).fit(points).cluster_centers_
    )


def _gaussians(points: Floats, centres: Floats) -> Floats:
    squared = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * points @ centres.T
    return np.exp(-_GAMMA * squared)
