"""Minimising by scaled conjugate gradients (Møller 1993)."""

from collections.abc import Callable, Iterator

import numpy as np

from streamer.dsp.signal import Floats

_PROBE, _FIRST_DAMPING = 5e-5, 5e-7  # the paper's sigma and lambda
_MAX_DAMPING = 1e50


def descend(
    objective: Callable[[Floats], tuple[float, Floats]], start: Floats
) -> Iterator[tuple[Floats, float]]:
    """Yield the point and its error after each epoch, until the error cannot be lowered.

    `objective` returns the error and its gradient. If a step would raise the error, that epoch
    yields the same point again.
    """
    point, (error, gradient) = start, objective(start)
    direction, damping, curvature, moves = -gradient, _FIRST_DAMPING, None, 0
    while (length := float(direction @ direction)) > 1e-24 and damping < _MAX_DAMPING:
        if curvature is None:
            probe = _PROBE / np.sqrt(length)
            curvature = direction @ (objective(point + probe * direction)[1] - gradient) / probe
        if curvature + damping * length <= 0:
            damping = -2 * curvature / length
        scaled, slope = curvature + damping * length, -float(direction @ gradient)
        trial = point + slope / scaled * direction
        trial_error, trial_gradient = objective(trial)
        # The actual fall in error, as a fraction of the fall that the quadratic model predicted.
        agreement = 2 * scaled * (error - trial_error) / max(slope**2, 1e-300)
        if agreement >= 0:
            moves += 1
            carried = trial_gradient @ (trial_gradient - gradient) / slope if slope > 0 else 0.0
            direction = (carried if moves % len(point) else 0.0) * direction - trial_gradient
            point, error, gradient, curvature = trial, trial_error, trial_gradient, None
        if agreement >= 0.75:
            damping /= 4
        elif not agreement >= 0.25:
            damping += scaled * (1 - np.nan_to_num(agreement, nan=-1.0)) / length
        yield point, error
