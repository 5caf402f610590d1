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

from streamer.dsp.kernels.compiler import as_axes
from streamer.dsp.kernels.gaussian_network import learn_steps
from streamer.dsp.signal import Floats

RADIUS = 0.9  # the trajectory is scaled to this largest norm
GRID_STEP = 0.03  # between the Gaussians' centres
WIDTH = 0.024  # of each Gaussian
PASSES = 5
LEARNING_RATE = 0.5  # g
OBSERVER_GAIN = 0.25  # a


def learn_dynamics(
    trajectory: Floats, *, grid_step: float = GRID_STEP, passes: int = PASSES
) -> Floats:
    """Return the learned step at each point of a (points, 3) trajectory, in its own units.

    The Gaussians' width keeps its ratio to `grid_step`.
    """
    axes = as_axes(trajectory)
    scale = math.sqrt((axes * axes).sum(axis=0).max(initial=0)) / RADIUS
    if not 0 < scale < np.inf:
        return np.zeros(trajectory.shape)
    unit = scale * grid_step
    return learn_steps(
        axes / unit,
        unit,
        width=WIDTH / GRID_STEP,
        passes=passes,
        learning_rate=LEARNING_RATE,
        observer_gain=OBSERVER_GAIN,
    ).T
