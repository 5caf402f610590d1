"""Spoiling a strip as real life does, while keeping its labels true.

The noise is real. Rhythmic movement, electrode pops and dead leads are simulated.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from streamer.dsp.signal import FS_HZ, Floats, samples
from streamer.features.rhythm.scan import ATRIAL_FIBRILLATION, NOISE, SINUS, STANDSTILL, VENTRICULAR
from streamer.training.data.degrading import Noise
from streamer.training.data.rhythm.simulation import oscillation, slow_noise
from streamer.training.data.rhythm.strips import HAS_BEATS, TRACK_HZ, UNKNOWN, Strip

_NOISY_SHARE = 0.15  # of the QRS height: an RMS from this on is labelled as noise
_CLEAN_SHARE = 0.07


def spoil(strip: Strip, noise: Noise, rng: np.random.Generator, share: float = 0.55) -> None:
    """Change the strip's gain and polarity, and with probability `share` add artefacts."""
    leads, count = strip.signal.shape
    strip.signal = strip.signal - np.median(strip.signal[:, ::8], axis=1, keepdims=True)
    strip.signal *= rng.choice([-1, 1], (leads, 1)) * rng.lognormal(0, 0.35, (leads, 1))
    heights_uv = _heights_uv(strip.signal)
    has_beats = len(strip.beats_s) > 3 and strip.tracks[VENTRICULAR].max() < 1
    if has_beats and rng.uniform() < 0.03:  # the complexes shrink
        strip.signal[:, rng.integers(count) :] *= rng.uniform(0.08, 0.5)
    added = np.zeros((leads, count))
    if rng.uniform() < share:
        # Without beats to go by, strong noise would leave nothing to learn from.
        is_fragile = strip.tracks[[VENTRICULAR, STANDSTILL]].max() > 0
        strength = 0.35 if is_fragile else 1.0
        # Rhythmic movement without any beats could as well be fibrillation.
        may_move = strip.tracks[STANDSTILL].max() < 1
        added = heights_uv * _artefacts(leads, count, noise, strength, may_move, rng)
    if leads > 1 and rng.uniform() < 0.15 * share / 0.55:  # one lead is lost
        strip.signal[0], heights_uv[0] = 0, 1e-3
        added[0] = (
            rng.choice([0, 20, 300, 1000]) * _artefacts(1, count, noise, 1.5, has_beats, rng)[0]
        )
        order = rng.permutation(leads)
        strip.signal, added, heights_uv = strip.signal[order], added[order], heights_uv[order]
    strip.signal += added + rng.normal(0, 25 * rng.uniform() ** 2 + 1, (leads, count))
    if rng.uniform() < 0.05:
        limit_uv = np.maximum(heights_uv, 300) * rng.uniform(0.4, 1.5)
        strip.signal = strip.signal.clip(-limit_uv, limit_uv)
    if rng.uniform() < 0.2:
        strip.signal = 5 * np.rint(strip.signal / 5)
    if added.any():
        _label_noise(strip, added / heights_uv)


def without_ecg(strip: Strip, noise: Noise, rng: np.random.Generator) -> None:
    """Let the electrodes come off at some time, so that only artefacts remain."""
    leads, count = strip.signal.shape
    start_s = max(0.0, rng.uniform(-1, 0.8) * strip.duration_s)
    kinds = [
        _real_noise(count, noise, rng) + _pops(count, rng) * rng.choice([0, 3])
        for _ in range(leads)
    ]
    strip.signal[:, samples(start_s) :] = (
        rng.lognormal(5.3, 0.7) * np.array(kinds)[:, samples(start_s) :]
    )
    strip.drop_beats(start_s)
    strip.tracks[strip.tracks > 1] = UNKNOWN
    for track in range(HAS_BEATS + 1):
        strip.mark(track, UNKNOWN if track == SINUS else track in (NOISE, HAS_BEATS), start_s)


def without_ventricular_beats(strip: Strip, rng: np.random.Generator) -> None:
    """Blank the QRS complexes and T waves of some time, and leave the P waves."""
    beats_s = strip.beats_s
    if len(beats_s) < 5 or strip.tracks[HAS_BEATS].min() < 1 or strip.tracks[VENTRICULAR].max() > 0:
        return
    rr_s = float(np.median(np.diff(beats_s)))
    start_s = rng.uniform(-0.5, 0.7) * strip.duration_s
    is_blanked = (beats_s > start_s) & (beats_s < start_s + rng.choice([3, 5, 8, 1000]))
    before_s, after_s = rng.uniform(0.065, 0.1), min(rng.uniform(0.4, 0.5) * rr_s**0.5, rr_s - 0.2)
    last = strip.signal.shape[1] - 1
    # The beats just outside the strip reach into it.
    outer_s = [beats_s[0] - rr_s] * bool(is_blanked[0]) + [beats_s[-1] + rr_s] * bool(
        is_blanked[-1]
    )
    for r_s in [*beats_s[is_blanked], *outer_s]:
        low, high = np.clip([samples(r_s - before_s), samples(r_s + after_s)], 0, last)
        ends = strip.signal[:, low if low else high], strip.signal[:, high if high < last else low]
        strip.signal[:, low : high + 1] = np.linspace(*ends, high - low + 1).T
    strip.beats_s, strip.classes = beats_s[~is_blanked], strip.classes[~is_blanked]
    strip.mark_standstills()
    strip.mark(ATRIAL_FIBRILLATION, UNKNOWN)
    strip.mark(SINUS, UNKNOWN)
    strip.signal *= rng.uniform(1, 2.5)  # few patients have P waves that are tall enough to mislead


def _heights_uv(signal: Floats) -> Floats:
    """Return each lead's usual height of a beat, as a column."""
    blocks = signal[:, : signal.shape[1] // FS_HZ * FS_HZ].reshape(len(signal), -1, FS_HZ)
    heights_uv = np.sort(np.ptp(blocks, axis=2), axis=1)
    return np.maximum(heights_uv[:, [heights_uv.shape[1] * 2 // 3]], 150.0)


def _artefacts(
    leads: int, count: int, noise: Noise, strength: float, may_move: bool, rng: np.random.Generator
) -> Floats:
    """Return (leads, samples), as shares of the QRS height."""
    kind = rng.choice(
        ["noise", "movement", "pops"], p=[0.6, 0.3, 0.1] if may_move else [0.9, 0, 0.1]
    )
    level = strength * np.exp(rng.uniform(np.log(0.03), np.log(0.6)))
    levels = level * rng.lognormal(0, 0.35, leads)
    if leads > 1 and rng.uniform() < 0.4:  # one lead is much the worse
        levels = rng.permutation(np.array([rng.uniform(0.3, 1.5), *levels[1:] / 3]))
    if kind == "movement":
        hz = rng.uniform(1.5, 3.3) if rng.uniform() < 0.55 else rng.uniform(3, 7.5)
        phase = oscillation(count, hz, rng.uniform(0.01, 0.15), rng)
        rows = [
            1.2 * _movement(phase, rng) + rng.uniform(0, 0.5) * _real_noise(count, noise, rng)
            for _ in levels
        ]
    else:
        rows = [
            _real_noise(count, noise, rng) if kind == "noise" else 3 * _pops(count, rng)
            for _ in levels
        ]
    envelope = np.exp(rng.uniform(0, 0.4) * slow_noise(count, 2, rng))
    if rng.uniform() < 0.4:  # a burst
        start = rng.uniform(-0.1, 0.9) * count
        edges = start + np.cumsum([0, 40, rng.uniform(0.1, 0.7) * count, 40])
        envelope *= np.interp(np.arange(count), edges, [0.05, 1.3, 1.3, 0.05])
    return levels[:, None] * envelope * np.array(rows)


def _real_noise(count: int, noise: Noise, rng: np.random.Generator) -> Floats:
    """Return a mix of the noise records, at another speed, with an RMS of 1 within a second."""
    total = np.zeros(count)
    for name in rng.choice(["em", "ma", "bw"], rng.integers(1, 3), p=[0.55, 0.33, 0.12]):
        source = noise.samples(str(name), FS_HZ)
        speed = rng.choice([1.0, rng.uniform(0.7, 2.5)]) * rng.choice([-1, 1])
        places = (rng.integers(len(source)) + speed * np.arange(count)).astype(np.intp)
        places = abs(places % (2 * len(source) - 2) - (len(source) - 1))  # mirrored at the ends
        part = source[places, rng.integers(source.shape[1])]
        seconds = part[: count // FS_HZ * FS_HZ].reshape(-1, FS_HZ)
        total += rng.choice([-1, 1]) * (part - part.mean()) / (seconds.std(axis=1).mean() + 1e-6)
    return total


def _movement(phase: Floats, rng: np.random.Generator) -> Floats:
    """Return a wave that repeats with each step or stroke, from smooth to jerky."""
    harmonics = np.arange(1, rng.integers(2, 8))
    sizes = rng.uniform(0.2, 1, len(harmonics)) / harmonics ** rng.uniform(0, 2)
    phases = rng.uniform(0, 7, len(harmonics)) * rng.choice([0.15, 1]) + rng.uniform(0, 7)
    cycle = np.linspace(0, 2 * np.pi, 129)
    table = sizes @ np.sin(harmonics[:, None] * cycle + phases[:, None])
    wave = np.interp(phase % (2 * np.pi), cycle, table)
    wave *= np.exp(rng.uniform(0.05, 0.5) * slow_noise(len(phase), 0.25, rng))
    return wave / wave.std()


def _pops(count: int, rng: np.random.Generator) -> Floats:
    """Return sudden steps that die away."""
    impulses = np.zeros(count)
    number = 1 + rng.poisson(count / FS_HZ * rng.uniform(0, 1.2))
    impulses[rng.integers(count, size=number)] = rng.normal(0, 1.5, number)
    decay = np.exp(-1 / (FS_HZ * rng.lognormal(-2, 1)))
    return uniform_filter1d(lfilter([1], [1, -decay], impulses), int(rng.integers(1, 20)))


def _label_noise(strip: Strip, shares: Floats) -> None:
    """Label the time by the noise of its cleanest lead, apart from slow wander."""
    quick = shares - uniform_filter1d(shares, samples(0.4))
    power = uniform_filter1d(quick**2, FS_HZ)[:, :: FS_HZ // TRACK_HZ].min(axis=0)
    noise, still = (strip.tracks[track, : len(power)] for track in (NOISE, STANDSTILL))
    noise[(power > _CLEAN_SHARE**2) & (noise == 0)] = UNKNOWN
    noise[power > _NOISY_SHARE**2] = 1
    still[(power > _CLEAN_SHARE**2) & (still == 1)] = UNKNOWN
