"""Cutting a recording so that it repeats without a jump, a short beat or a long one."""

import numpy as np

from streamer.records.recording import Samples

_SEARCH_S = 2.0  # at each end. It holds a beat at 30 bpm
_BEFORE_S, _AFTER_S = 0.2, 0.3  # the part of a beat that is compared, around its steepest point
_FADE_S = 0.1  # from the start of that part, so it ends before the QRS complex
_SLOPE_S = 0.012
_BEATS_TRIED = 3


def seamless(samples_uv: Samples, fs_hz: float) -> Samples:
    """Return most of a (samples, leads) signal, such that its start follows on from its end.

    It is cut before an early beat, and before the late beat that is most like that one. So the RR
    intervals on both sides of the seam are ones that the recording has. A signal of under 5 s is
    returned as it is.
    """
    search, before, after, fade, lag = (
        round(each_s * fs_hz) for each_s in (_SEARCH_S, _BEFORE_S, _AFTER_S, _FADE_S, _SLOPE_S)
    )
    size = search + before + after + lag
    if len(samples_uv) < 2 * size:
        return samples_uv
    # Slopes do not wander, as the level does.
    ends = np.nan_to_num([samples_uv[:size], samples_uv[-size:]])
    head, tail = ends[:, lag:] - ends[:, :-lag]
    steepness = np.square(head[before : before + search]).sum(axis=1)
    matches: list[tuple[float, int, int]] = []
    least = steepness.max() / 4  # or a T wave would be tried
    while len(matches) < _BEATS_TRIED and steepness.max() >= least:
        start = int(steepness.argmax())
        steepness[max(0, start - after) : start + after] = -1
        matches.append((*_best_match(head[start : start + before + after], tail), start))
    _, place, start = min(matches)
    stop = len(samples_uv) - size + place

    loop, following = samples_uv[start:stop], samples_uv[stop : stop + fade]
    step_uv = np.nan_to_num(following - loop[:fade]).mean(axis=0)
    loop = loop - np.outer(np.arange(len(loop)) / len(loop), step_uv)
    loop[:fade] += np.linspace(1, 0, fade)[:, None] * (following - step_uv - loop[:fade])
    return loop


def _best_match(beat: Samples, signal: Samples) -> tuple[float, int]:
    """Return the least squared difference as a share of the beat's energy, and where it starts."""
    products = sum(np.correlate(lead, own) for lead, own in zip(signal.T, beat.T, strict=True))
    energies = np.convolve(np.square(signal).sum(axis=1), np.ones(len(beat)), "valid")
    energy = float(np.square(beat).sum())
    differences = (energies - 2 * products + energy) / (energy or 1)
    return float(differences.min()), int(differences.argmin())
