"""Ridge regression on Gaussians around examples: the default recipe's classifier."""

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
MAX_CENTRES = 2400  # of one group of examples; more are replaced by their k-means

_GAMMA = 0.7  # in a space whose total variance is 1
_RIDGE = 1.0
_JITTER = 1e-3  # keeps the weights small enough for float32 where centres almost coincide
_KNEE_UV = 80.0  # amplitudes count in proportion below this, and by their logarithm above
_SHARPNESS = 5.0  # of the soft maximum over the kinds
_BLOCK = 4096
_MIN_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows with their targets and one weight. The first `centres` of them carry a Gaussian.

    `targets` is (rows, 1 + kinds): the class, and then whether the row is each kind of positive.
    """

    rows: Floats
    targets: Floats
    weight: float = 1.0
    centres: int = 0


@dataclass(frozen=True, eq=False)
class Space:
    """Features with their amplitudes compressed, standardised, on their principal components."""

    is_amplitude: Mask
    projection: Floats
    offset: Floats

    def place(self, rows: Floats) -> Floats:
        return _compress(rows, self.is_amplitude) @ self.projection + self.offset


@dataclass(frozen=True, eq=False)
class KernelMachine:
    """One regression for the class, and one for each kind of positive, on the same Gaussians.

    The strongest kind is added to the class. So an ECG that clearly shows one kind outranks one
    that is a little like all of them, as other abnormalities are.
    """

    space: Space
    centres: Floats
    weights: Floats
    biases: Floats
    slope: float = 1.0
    intercept: float = 0.0

    def decide(self, rows: Floats) -> Floats:
        """Return the machine's value, which is log odds once it is `calibrated`."""
        found = _gaussians(self.space.place(rows), self.centres) @ self.weights + self.biases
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
        nearness = graph.gaussians(points, self.centres, _GAMMA)
        value = graph.affine(nearness, self.weights[:, :1], self.biases[:1])
        if len(self.biases) > 1:
            sharp = _SHARPNESS * self.weights[:, 1:], _SHARPNESS * self.biases[1:]
            strongest = graph.apply("ReduceLogSumExp", graph.affine(nearness, *sharp), axes=[1])
            value = graph.apply("Add", value, graph.apply("Div", strongest, _SHARPNESS))
        return graph.finish(graph.affine(value, np.array([[self.slope]]), self.intercept))


def amplitudes(names: Sequence[str]) -> Mask:
    """Mark the features that are microvolts."""
    return np.array([name.endswith("_uv") for name in names])


def fit_machine(groups: list[Examples], is_amplitude: Mask, seed: int) -> KernelMachine:
    """Minimise the weighted squared error plus the function's norm. The first group sets the space.

    The Gaussians sit on some of the examples only (the Nystrom method), so that the degraded
    copies shape the function without making it dearer to run.
    """
    space = _fit_space(groups[0].rows, is_amplitude)
    points = [space.place(group.rows) for group in groups]
    centres = np.vstack([_thin(p[: g.centres], seed) for g, p in zip(groups, points, strict=True)])
    size = len(centres)
    normal, right = np.zeros((size + 1, size + 1)), np.zeros((size + 1, groups[0].targets.shape[1]))
    normal[:size, :size] = _RIDGE * _gaussians(centres, centres) + _JITTER * np.eye(size)
    for group, placed in zip(groups, points, strict=True):
        for start in range(0, len(placed), _BLOCK):
            block = slice(start, start + _BLOCK)
            design = np.pad(_gaussians(placed[block], centres), ((0, 0), (0, 1)), constant_values=1)
            normal += group.weight * (design.T @ design)
            right += group.weight * (design.T @ group.targets[block])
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
    if slope < _MIN_SLOPE:  # no skill: say the prevalence, and keep the order of the values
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


def _thin(points: Floats, seed: int) -> Floats:
    if len(points) <= MAX_CENTRES:
        return points
    return (
        KMeans(MAX_CENTRES, init="random", n_init=1, random_state=seed).fit(points).cluster_centers_
    )


def _gaussians(points: Floats, centres: Floats) -> Floats:
    squared = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * points @ centres.T
    return np.exp(-_GAMMA * squared)
