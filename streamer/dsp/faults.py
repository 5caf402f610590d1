"""Faults of a single lead, seen in its raw samples or in its median beat."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamer.dsp.median_beat import MedianBeat
from streamer.dsp.signal import Floats

_MAX_MISSING_S = 0.25
_FLAT_UV = 10.0  # the electrode noise of a connected lead exceeds this, even without a heartbeat
_FLAT_BLOCKS, _BLOCK_S = 5, 0.5
_MAX_CLIPPED_SHARE = 0.008
_MIN_RAIL_UV = 300.0
_MIN_BEAT_UV = 40.0  # peak to peak; a lead below this carries no ECG
_MAX_BEAT_UV = 12_000.0
_MIN_TALLEST_UV = {1: 100.0, 2: 180.0, 8: 450.0}  # by the number of leads: more see more of it
_MAX_SCATTER_SHARE = 0.2  # of the beat's height
_MAX_MEDIAN_ERROR_UV, _MIN_SCATTER_SHARE = 35.0, 0.05


def raw_fault(raw: Floats, fs_hz: float) -> str | None:
    """Return what is wrong with one lead's samples in a window, or None."""
    present = raw[~np.isnan(raw)]
    if len(raw) - len(present) > _MAX_MISSING_S * fs_hz:
        return "missing"
    size = int(_BLOCK_S * fs_hz)
    starts = np.arange(0, len(present) - size + 1, size)
    highs, lows = np.maximum.reduceat(present, starts), np.minimum.reduceat(present, starts)
    highest, lowest = float(highs.max()), float(lows.min())
    if highest - lowest <= _FLAT_UV:
        # Millivolts sent as microvolts still have the many levels of a signal.
        return "amplitude" if len(np.unique(present)) > 32 and _is_peaked(present) else "flat"
    if (highs <= lows + _FLAT_UV).sum() >= _FLAT_BLOCKS:
        tops = sliding_window_view(highs, _FLAT_BLOCKS).max(axis=1)
        if (tops <= sliding_window_view(lows, _FLAT_BLOCKS).min(axis=1) + _FLAT_UV).any():
            return "flat"
    clipped = sum(_held_at(present, rail) for rail in (highest, lowest))
    return "saturated" if clipped > _MAX_CLIPPED_SHARE * len(present) else None


def beat_faults(beat: MedianBeat) -> list[str | None]:
    """Return what is wrong with each lead of a median beat, or None."""
    heights = np.ptp(beat.signal, axis=1)
    too_large = heights > _MAX_BEAT_UV
    least_uv = max(uv for count, uv in _MIN_TALLEST_UV.items() if len(heights) >= count)
    if heights.max() < least_uv or too_large.sum() > 1:
        return ["amplitude"] * len(heights)
    shares = beat.scatter_uv / (heights + 1e-3)
    is_uncertain = beat.error_uv() > _MAX_MEDIAN_ERROR_UV
    is_noisy = (shares > _MAX_SCATTER_SHARE) | (is_uncertain & (shares > _MIN_SCATTER_SHARE))
    causes = np.select(
        [heights < _MIN_BEAT_UV, is_noisy, too_large], ["flat", "noise", "amplitude"], ""
    )
    return [str(cause) or None for cause in causes]


def _is_peaked(values: Floats) -> bool:
    return bool(np.abs(values - values.mean()).max() > 3 * values.std())


def _held_at(values: Floats, rail: float) -> int:
    """Count the samples that stay at an extreme, unless that is only a noiseless baseline."""
    at_rail = values == rail
    held = int(np.count_nonzero(at_rail[2:] & at_rail[1:-1] & at_rail[:-2]))
    if held and max(abs(rail), abs(rail - float(np.median(values)))) < _MIN_RAIL_UV:
        return 0
    return held
