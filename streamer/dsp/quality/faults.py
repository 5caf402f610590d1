"""Faults of a single lead, seen in its raw samples or in its median beat."""

from bisect import bisect

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamer.dsp.beats.median_beat import MedianBeat
from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.rows import extremes
from streamer.dsp.signal import Floats, Mask

_MAX_MISSING_S = 0.25
_FLAT_UV = 10.0  # the electrode noise of a connected lead exceeds this, even without a heartbeat
_FLAT_BLOCKS, _BLOCK_S = 5, 0.5  # a lead is flat if it stays within that for this many blocks
_MAX_CLIPPED_SHARE = 0.008
_MIN_RAIL_UV = 300.0  # an amplifier's limit lies at least this far from the baseline
_MIN_BEAT_UV = 40.0  # peak to peak; a lead below this carries no ECG
_MAX_BEAT_UV = 12_000.0
# The least height in the tallest lead rises at these numbers of leads: among more, one is tall.
_MIN_TALLEST_UV, _LEAD_COUNTS = (100.0, 180.0, 450.0), (2, 8)
_MAX_SCATTER_SHARE = 0.2  # of the beat's height
# If the median beat is more uncertain than this, a smaller scatter counts as noise.
_MAX_MEDIAN_ERROR_UV, _MIN_SCATTER_SHARE = 35.0, 0.05


def raw_faults(raw: Floats, fs_hz: float) -> list[str | None]:
    """Return what is wrong with each lead of a window's (leads, samples), or None."""
    suspects = _find_suspects(raw, int(_BLOCK_S * fs_hz)).tolist()
    if not any(suspects):
        return [None] * len(suspects)
    return [
        raw_fault(raw[i], fs_hz) if is_suspect else None for i, is_suspect in enumerate(suspects)
    ]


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
        # Millivolts sent as microvolts look flat, but have many different values, and peaks.
        return "amplitude" if len(np.unique(present)) > 32 and _is_peaked(present) else "flat"
    if (highs <= lows + _FLAT_UV).sum() >= _FLAT_BLOCKS:
        tops = sliding_window_view(highs, _FLAT_BLOCKS).max(axis=1)
        if (tops <= sliding_window_view(lows, _FLAT_BLOCKS).min(axis=1) + _FLAT_UV).any():
            return "flat"
    clipped = sum(_held_at(present, rail) for rail in (highest, lowest))
    return "saturated" if clipped > _MAX_CLIPPED_SHARE * len(present) else None


def beat_faults(beat: MedianBeat, heights_uv: list[float]) -> list[str | None]:
    """Return what is wrong with each lead of a median beat, or None."""
    ranked_uv, scatters_uv = sorted(heights_uv), beat.scatter_uv.tolist()
    least_uv = _MIN_TALLEST_UV[bisect(_LEAD_COUNTS, len(heights_uv))]
    if ranked_uv[-1] < least_uv or (len(ranked_uv) > 1 and ranked_uv[-2] > _MAX_BEAT_UV):
        return ["amplitude"] * len(heights_uv)
    faults: list[str | None] = []
    most_scatter_uv = _MAX_MEDIAN_ERROR_UV * beat.scatter_per_error
    for height_uv, scatter_uv in zip(heights_uv, scatters_uv, strict=True):
        is_uncertain = scatter_uv > most_scatter_uv
        if height_uv < _MIN_BEAT_UV:
            faults.append("flat")
        elif scatter_uv / height_uv > (_MIN_SCATTER_SHARE if is_uncertain else _MAX_SCATTER_SHARE):
            faults.append("noise")
        else:
            faults.append("amplitude" if height_uv > _MAX_BEAT_UV else None)
    return faults


@kernel
def _find_suspects(raw: Signal, size: int) -> Mask:
    """Quickly find the leads that `raw_fault` must check: those with a missing sample, with
    enough flat blocks of `size`, or with enough samples at their extremes."""
    suspects, length = np.empty(len(raw), np.bool_), raw.shape[1]
    for lead in range(len(raw)):
        row, flat, lowest, highest = raw[lead], 0, np.inf, -np.inf
        for start in range(0, length - size + 1, size):
            low, high = extremes(row, start, start + size if start + 2 * size <= length else length)
            flat += high <= low + _FLAT_UV + 1
            lowest, highest = min(lowest, low), max(highest, high)
        bottom, top = np.float32(lowest), np.float32(highest)
        missing = at_rails = np.int32(0)
        for i in range(length):
            missing = np.int32(missing + np.isnan(row[i]))
            at_rails = np.int32(at_rails + ((row[i] == bottom) | (row[i] == top)))
        suspects[lead] = missing or flat >= _FLAT_BLOCKS or at_rails > _MAX_CLIPPED_SHARE * length
    return suspects


def _is_peaked(values: Floats) -> bool:
    return bool(np.abs(values - values.mean()).max() > 3 * values.std())


def _held_at(values: Floats, rail: float) -> int:
    """Count the samples that stay at an extreme, unless that is only a noiseless baseline."""
    at_rail = values == rail
    held = int(np.count_nonzero(at_rail[2:] & at_rail[1:-1] & at_rail[:-2]))
    if held and max(abs(rail), abs(rail - float(np.median(values)))) < _MIN_RAIL_UV:
        return 0
    return held
