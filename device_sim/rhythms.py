"""When a simulated heart beats, and with which kind of beat, in each rhythm."""

from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from streamer.records.recording import Samples

TACHYCARDIA_BPM = 170.0

_AF_BLOCK = 32  # intervals are drawn this many at a time, so that any moment can be computed alone
_AF_SPREAD, _AF_SPEED = 0.22, 1.3
_COUPLING = 0.58  # the interval before a premature beat, as a share of the usual one


class Rhythm(StrEnum):
    SINUS = "sinus"
    ATRIAL_FIBRILLATION = "atrial_fibrillation"
    VENTRICULAR_TACHYCARDIA = "ventricular_tachycardia"
    VENTRICULAR_FIBRILLATION = "ventricular_fibrillation"
    ASYSTOLE = "asystole"
    STANDSTILL = "standstill"  # the P waves go on
    PACED = "paced"
    BIGEMINY = "bigeminy"
    ATRIAL_ECTOPY = "atrial_ectopy"


class Beat(NamedTuple):
    """`rr_s` is the interval to which its waves are fitted."""

    r_s: float
    kind: Literal["sinus", "early", "without_p", "p_only", "ventricular", "paced"]
    rr_s: float


def beats_of(rhythm: Rhythm, sinus_s: Samples, rr_s: float, seed: int) -> list[Beat]:
    """Return a rhythm's beats, over the time in which the sinus node fires at `sinus_s`."""
    times_s = sinus_s.tolist()
    if not times_s:
        return []
    numbers = [int(time_s / rr_s) for time_s in times_s]
    match rhythm:
        case Rhythm.SINUS:
            return [Beat(time_s, "sinus", rr_s) for time_s in times_s]
        case Rhythm.STANDSTILL:
            return [Beat(time_s, "p_only", rr_s) for time_s in times_s]
        case Rhythm.PACED:
            return [Beat(rr_s * (number + 0.5), "paced", rr_s) for number in numbers]
        case Rhythm.BIGEMINY | Rhythm.ATRIAL_ECTOPY:
            is_atrial = rhythm == Rhythm.ATRIAL_ECTOPY
            return [
                Beat(time_s - (1 - _COUPLING) * rr_s, "early" if is_atrial else "ventricular", rr_s)
                if number % (7 if is_atrial else 2) == 1
                else Beat(time_s, "sinus", rr_s)
                for number, time_s in zip(numbers, times_s, strict=True)
            ]
        case Rhythm.VENTRICULAR_TACHYCARDIA:
            fast_s = 60 / TACHYCARDIA_BPM
            steps = range(int(times_s[0] / fast_s), int(times_s[-1] / fast_s) + 1)
            return [Beat(step * fast_s, "ventricular", fast_s) for step in steps]
        case Rhythm.ATRIAL_FIBRILLATION:
            return _irregular_beats(times_s[0], times_s[-1], rr_s / _AF_SPEED, seed)
    return []


def atrial_fibrillation_wave(time_s: Samples) -> Samples:
    """Return fibrillatory waves of about 6 Hz, with a height of about 1."""
    return _wandering_wave(time_s, 6.3) * (1 + 0.4 * np.sin(3.1 * time_s))


def ventricular_fibrillation_waves(time_s: Samples) -> Samples:
    """Return (samples, 2): two waves of about 5 Hz that swell and fade."""
    swells = (
        1 + 0.35 * np.sin(np.outer(time_s, [2.3, 1.7])) + 0.2 * np.sin(np.outer(time_s, [5.9, 4.3]))
    )
    return swells * np.column_stack(
        [_wandering_wave(time_s, 4.9), _wandering_wave(time_s + 9, 5.4)]
    )


def _wandering_wave(time_s: Samples, hz: float) -> Samples:
    phase = 2 * np.pi * hz * time_s + 1.4 * np.sin(1.9 * time_s) + 0.8 * np.sin(4.7 * time_s)
    return np.sin(phase) + 0.2 * np.sin(2 * phase + 1)


def _irregular_beats(start_s: float, stop_s: float, rr_s: float, seed: int) -> list[Beat]:
    block_s, beats = _AF_BLOCK * rr_s, []
    for block in range(max(0, int(start_s / block_s)), int(stop_s / block_s) + 1):
        ends = np.cumsum(
            np.random.default_rng([seed, 2, block]).lognormal(0, _AF_SPREAD, _AF_BLOCK)
        )
        times_s = block_s * (block + ends / ends[-1])
        beats += [Beat(t, "without_p", rr_s) for t in times_s.tolist() if start_s <= t <= stop_s]
    return beats
