"""Guessing the unit of a signal whose file names none."""

from typing import NamedTuple

import numpy as np

from streamer.records.recording import RecordError, Samples

_CANDIDATES = {"uV": 1.0, "mV": 1e3, "V": 1e6}
_PLAUSIBLE_SWING_UV = (100.0, 10_000.0)
_USUAL_SWING_UV = 1200.0
_FEWEST_STEPS = 16  # whole numbers with a smaller swing cannot draw an ECG


class Guess(NamedTuple):
    uv_per_unit: float
    warning: str
    is_calibrated: bool = True


def swing_of(signal: Samples, fs_hz: float) -> float:
    """Return the median peak-to-peak range of the largest lead, over blocks of about 2 s."""
    n_blocks = min(len(signal), max(1, int(len(signal) / fs_hz / 2)))
    blocks = np.array_split(signal, n_blocks)
    swings = np.array([np.fmax.reduce(block) - np.fmin.reduce(block) for block in blocks])
    largest = np.fmax.reduce(swings, axis=1)
    return float(np.median(largest[largest > 0])) if (largest > 0).any() else 0.0


def fitting_unit(swing: float) -> str | None:
    """Return the unit in which this is the swing of an ECG."""
    low, high = _PLAUSIBLE_SWING_UV
    return next((name for name, size in _CANDIDATES.items() if low <= swing * size <= high), None)


def guess_unit(signal: Samples, fs_hz: float, is_counts: bool = False) -> Guess:
    """Find the unit in which (samples, leads) has the size of an ECG.

    A converter's counts have no such unit, and are scaled to a usual size. They show as whole
    numbers that are never negative, or that fit no unit.
    """
    if not 0 < (swing := swing_of(signal, fs_hz)) < np.inf:
        raise RecordError("it names no unit, and its signal is flat or missing")
    name, values = fitting_unit(swing), signal[np.isfinite(signal)]
    is_whole = swing >= _FEWEST_STEPS and bool((values == np.rint(values)).all())
    if is_counts or (is_whole and (name is None or values.min() >= 0)):
        warning = (
            "its values look like a converter's counts, and it gives no gain. Its size is only "
            "a guess, so ST levels and scores need --gain"
        )
        return Guess(_USUAL_SWING_UV / swing, warning, is_calibrated=False)
    if name is None:
        raise RecordError(
            f"it names no unit, and its swing of {swing:.3g} fits an ECG in none of uV, mV and V: "
            "give the microvolts in one unit with --gain"
        )
    warning = f"it names no unit; reading it as {name}, the only one that fits an ECG"
    return Guess(_CANDIDATES[name], warning + (". If these are counts, give --gain" * is_whole))
