"""Single beats, from which rhythms are simulated: cut from real records, or drawn from curves."""

from dataclasses import dataclass, replace

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX, MedianBeat
from streamer.dsp.signal import FS_HZ, Floats, samples
from streamer.training.data.rhythm.strips import Strip

TIME_S = (np.arange(samples(1.04)) - R_INDEX) / FS_HZ
"""The time of each sample of a shape, from its R peak."""


@dataclass(frozen=True, eq=False)
class Shape:
    """One beat as (leads, `TIME_S`), in two parts. Its QRS ends `j_s` after the R peak, and its
    T wave fits an interval of `rr_s`. `patient` is empty if it was drawn."""

    p_wave: Floats
    qrst: Floats
    j_s: float
    rr_s: float
    is_wide: bool
    patient: str = ""

    def with_leads(self, count: int, rng: np.random.Generator) -> "Shape":
        leads = rng.choice(len(self.qrst), count, replace=count > len(self.qrst))
        return replace(self, p_wave=self.p_wave[leads], qrst=self.qrst[leads])

    @property
    def heights_uv(self) -> Floats:
        return np.ptp(self.qrst, axis=1)[:, None] + 1.0


def from_median_beat(beat: MedianBeat, patient: str) -> Shape:
    waves = beat.waves
    onset_s, j_s, end_s = (
        (place - R_INDEX) / FS_HZ for place in (waves.qrs_onset, waves.j_point, waves.t_end)
    )
    start_s = max(-0.31, beat.rr_s * -1 + end_s + 0.02, onset_s - 0.26)
    p_wave = _cut(beat.signal, min(start_s, onset_s - 0.08), onset_s - 0.005)
    qrst = _cut(beat.signal, onset_s - 0.015, min(end_s + 0.04, 0.7))
    return Shape(p_wave, qrst, j_s, beat.rr_s, j_s - onset_s > 0.115, patient)


def cut_ventricular_beat(strip: Strip, beat: int) -> Shape | None:
    """Return one of the strip's beats, if its neighbours leave room for all of it."""
    if not 0 < beat < len(strip.beats_s) - 1 or strip.beats_s[beat + 1] < strip.beats_s[beat] + 0.7:
        return None
    start = samples(strip.beats_s[beat]) - R_INDEX
    signal = strip.signal[:, max(0, start) : start + len(TIME_S)]
    if signal.shape[1] < len(TIME_S):
        return None
    qrst = _cut(signal, -0.12, 0.48)
    return Shape(0 * qrst, qrst, 0.09, 0.8, True, min(strip.patients))


def draw_normal(count: int, rng: np.random.Generator) -> Shape:
    width = rng.uniform(0.007, 0.014)
    q_wave, r_wave, s_wave = (_bell(k * 2.2 * width, width) for k in (-1, 0, 1))
    sizes = rng.uniform((0, 0.1, 0, -0.2, 0.03), (0.15, 1, 1, 0.5, 0.15), (count, 5)).T[..., None]
    apex_s = rng.uniform(0.22, 0.32)
    t_wave = _bell(
        apex_s, rng.uniform(0.03, 0.06) * np.where(apex_s > TIME_S, 1, rng.uniform(0.6, 1))
    )
    qrst = -sizes[0] * q_wave + sizes[1] * r_wave - sizes[2] ** 2 * s_wave + sizes[3] * t_wave
    p_wave = sizes[4] * _bell(-rng.uniform(0.12, 0.2), rng.uniform(0.013, 0.032))
    return Shape(1300 * p_wave, 1300 * qrst, 4.5 * width, 0.85, False)


def draw_wide(count: int, rng: np.random.Generator) -> Shape:
    """Return a broad complex, with a T wave that points the other way."""
    width, rows = rng.uniform(0.02, 0.045), []
    for _ in range(count):
        qrs = _bell(0, width * np.where(TIME_S < 0, rng.uniform(0.7, 1.25), rng.uniform(0.7, 1.25)))
        for side in (-1, 1):
            size = rng.uniform(-0.9, 0.5) * rng.uniform()
            qrs += size * _bell(side * width * rng.uniform(1, 2), width * rng.uniform(0.4, 1))
        t_wave = _bell(rng.uniform(0.22, 0.3), rng.uniform(0.045, 0.08))
        rows.append(rng.choice([-1000, 1000]) * (qrs - rng.uniform(0.1, 0.6) * t_wave))
    return Shape(np.zeros((count, len(TIME_S))), np.array(rows), 2 * width, 0.8, True)


def widen(shape: Shape, rng: np.random.Generator) -> Shape:
    """Turn a narrow beat into a ventricular one: slow its QRS, and set a T wave against it."""
    slowing = rng.uniform(1.8, 2.8)
    qrs = _cut(shape.qrst, -0.1, shape.j_s + 0.01)
    wide = stretched(qrs, 0, slowing)
    t_wave = _bell(rng.uniform(0.24, 0.32), rng.uniform(0.05, 0.075))
    wide -= wide.sum(axis=1, keepdims=True) / t_wave.sum() * rng.uniform(0.5, 1.3) * t_wave
    return Shape(0 * wide, wide, min(0.12, slowing * shape.j_s), 0.8, True, shape.patient)


def stretched(wave: Floats, centre_s: float, factor: float) -> Floats:
    """Return (leads, `TIME_S`), made `factor` times as wide around a time."""
    return np.array(
        [np.interp(centre_s + (TIME_S - centre_s) / factor, TIME_S, row) for row in wave]
    )


def mildly_different(usual: Shape, other: Shape, rng: np.random.Generator) -> Shape:
    """Return a ventricular beat that is hardly wide: a blend of the usual beat and another."""
    share, sign = rng.uniform(0.35, 1), rng.choice([-1, 1], (len(other.qrst), 1))
    own = stretched(usual.qrst, 0, rng.uniform(1, 1.4)) * rng.lognormal(0, 0.35, sign.shape)
    added = stretched(
        other.qrst, rng.uniform(-0.1, 0.1), 1 if other.is_wide else rng.uniform(1.1, 1.5)
    )
    qrst = (1 - share) * own + share * sign * usual.heights_uv / other.heights_uv * added
    return replace(other, p_wave=0 * qrst, qrst=qrst * rng.uniform(0.9, 1.5), j_s=0.07)


def with_st_shift(shape: Shape, rng: np.random.Generator) -> Shape:
    """Add an injury, up to one that hides the end of the QRS. The beat is still a normal one."""
    end_s = 0.36 * shape.rr_s**0.5
    corners_s = (
        shape.j_s - 0.035,
        shape.j_s,
        shape.j_s + rng.uniform(0.3, 0.7) * end_s,
        end_s + 0.07,
    )
    shift = np.interp(TIME_S, np.maximum.accumulate(corners_s), (0, 1, rng.uniform(0.7, 1.6), 0))
    sizes = rng.uniform(-0.4, 0.7, (len(shape.qrst), 1)) * shape.heights_uv
    return replace(shape, qrst=shape.qrst + sizes * shift)


def _bell(centre_s: float, width_s: float | Floats) -> Floats:
    return np.exp(-0.5 * ((TIME_S - centre_s) / width_s) ** 2)


def _cut(signal: Floats, start_s: float, stop_s: float) -> Floats:
    """Return a part of a beat, tilted so that both its ends are zero, with zeros around it."""
    start, stop = np.searchsorted(TIME_S, (start_s, stop_s)).clip(0, len(TIME_S) - 1)
    part = np.zeros((len(signal), len(TIME_S)), np.float32)
    chord = np.linspace(signal[:, start], signal[:, stop], stop - start + 1).T
    part[:, start : stop + 1] = signal[:, start : stop + 1] - chord
    return part
