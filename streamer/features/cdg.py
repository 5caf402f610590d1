"""The cardiodynamicsgram: the dynamics of the ST-T loop, found by deterministic learning.

A network of Gaussians S, with weights W, learns the step that follows each point x[k] of the
trajectory. An observer z predicts the next point, and its error corrects the weights:

    z[k+1] = x[k] + a (z[k] - x[k]) + W' S(x[k])
    W <- W - g S(x[k]) (z[k+1] - x[k+1])' / |S(x[k])|^2

The cardiodynamicsgram is W' S(x[k]) along the trajectory, with W averaged over the last pass. The
papers give no parameters; docs/reference/methods.md says how these were chosen.
"""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Table, as_axes, kernel
from streamer.dsp.kernels.gaussian_network import learn_steps
from streamer.dsp.signal import Floats

RADIUS = 0.9  # the trajectory is scaled to this largest norm
GRID_STEP = 0.03  # between the Gaussians' centres
WIDTH = 0.024  # of each Gaussian
PASSES = 5
LEARNING_RATE = 0.5  # g
OBSERVER_GAIN = 0.25  # a


def learn_dynamics(
    trajectory: Floats,
    series: Floats | None = None,
    *,
    grid_step: float = GRID_STEP,
    passes: int = PASSES,
) -> Floats:
    """Return the learned step at each point of a (points, 3) trajectory, in its own units.

    With up to three `series`, as (points, series), their steps along the trajectory are learned
    instead. The Gaussians' width keeps its ratio to `grid_step`.
    """
    axes = as_axes(trajectory)
    stepping = axes if series is None else as_axes(series)
    if len(axes) != 3 or not 0 < len(stepping) <= 3 or stepping.shape[1] != axes.shape[1]:
        raise ValueError("a trajectory needs three axes, and one to three series of its length")
    if not (axes.flags.writeable and stepping.flags.writeable):  # kernels refuse those
        axes, stepping = axes.copy(), stepping.copy()
    scale = _largest_norm(axes) / RADIUS
    if not 0 < scale < math.inf:
        return np.zeros(stepping.shape).T
    return learn_steps(
        axes,
        stepping,
        scale * grid_step,
        width=WIDTH / GRID_STEP,
        passes=passes,
        learning_rate=LEARNING_RATE,
        observer_gain=OBSERVER_GAIN,
    ).T


@kernel
def _largest_norm(axes: Table) -> float:
    """Return the largest distance of a point from the origin, or NaN if a point is not finite."""
    largest = check = 0.0
    for k in range(axes.shape[1]):
        squared = axes[0, k] * axes[0, k] + axes[1, k] * axes[1, k] + axes[2, k] * axes[2, k]
        largest, check = max(largest, squared), check + squared
    return math.sqrt(largest) if check < math.inf else math.nan
