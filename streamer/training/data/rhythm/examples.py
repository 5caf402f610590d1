"""Drawing spoiled strips from records and simulations, and turning them into training examples."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.beats.qrs_band import halve
from streamer.dsp.filters.chain import filter_record
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.signal import FS_HZ
from streamer.features.rhythm.scan import STEP, VENTRICULAR, scan_input
from streamer.training.data.degrading import Noise
from streamer.training.data.rhythm import artefacts, shapes
from streamer.training.data.rhythm.databases import RhythmRecord
from streamer.training.data.rhythm.plain_beats import CleanWindow
from streamer.training.data.rhythm.simulation import ShapeLibrary, simulate
from streamer.training.data.rhythm.strips import (
    ANY_CLASS,
    HAS_BEATS,
    IS_V,
    SOMEWHERE,
    Strip,
)

EXAMPLE_S = 1248 * 2 / FS_HZ
"""Just under a window, and a whole number of the network's longest steps."""

_QRS_SPREAD_S = 0.028  # the target for a QRS is a bell curve with this standard deviation
_CLASS_REACH_S = 0.07
_BEATS_A_RECORD = 6  # at most this many ventricular beats of one record go into the library


@dataclass(frozen=True, eq=False)
class Examples:
    """Inputs and targets of the scan network, with the same number of leads in each.

    `signals` is (examples, leads, samples). `qrs` is (examples, half steps), in hundredths, and
    negative where unknown. `classes` is (examples, steps), and `tracks` (examples, tracks, steps).
    `folds` has one bit for each fold that has a patient in the example.
    """

    signals: NDArray[np.float16]
    qrs: NDArray[np.int8]
    classes: NDArray[np.int8]
    tracks: NDArray[np.int8]
    folds: NDArray[np.int64]

    @classmethod
    def join(cls, parts: list["Examples"]) -> "Examples":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def draw_strips(
    whole: Strip, count: int, seconds: float, noise: Noise, rng: np.random.Generator
) -> Iterator[Strip]:
    """Yield spoiled excerpts of one or two leads. A short record gives shorter ones."""
    for _ in range(count):
        length_s = min(seconds, whole.duration_s)
        speed = min(rng.uniform(0.85, 1.2), whole.duration_s / length_s)
        spare_s = whole.duration_s - speed * length_s
        start_s = rng.uniform() * spare_s
        if len(whole.focus_s) and rng.uniform() < 0.55:
            start_s = rng.choice(whole.focus_s) - rng.uniform() * speed * length_s
        start_s = min(max(0.0, start_s), spare_s)
        n_leads = min(len(whole.signal), 1 + int(rng.uniform() < 0.7))
        leads = rng.choice(len(whole.signal), n_leads, replace=False).tolist()
        strip = whole.excerpt(start_s, length_s, speed, leads)
        # An episode that lies somewhere in a span need not lie in a part of that span.
        is_vague = strip.tracks == SOMEWHERE
        strip.tracks[is_vague & (is_vague.mean(axis=1, keepdims=True) < 0.97)] = -1
        if rng.uniform() < 0.07:
            artefacts.without_ventricular_beats(strip, rng)
        has_own_noise = (
            strip.tracks[HAS_BEATS].mean() < 0.5 and strip.tracks[VENTRICULAR].max() != 1
        )
        artefacts.spoil(strip, noise, rng, 0.15 if has_own_noise else 0.5)
        if rng.uniform() < 0.02:
            artefacts.without_ecg(strip, noise, rng)
        yield strip


def simulate_strips(
    library: ShapeLibrary, count: int, seconds: float, noise: Noise, rng: np.random.Generator
) -> Iterator[Strip]:
    for _ in range(count):
        strip = simulate(library, 1 + int(rng.uniform() < 0.55), seconds, rng)
        artefacts.spoil(strip, noise, rng, 0.5)
        yield strip


def collect_shapes(
    record: RhythmRecord, strip: Strip, windows: list[CleanWindow], rng: np.random.Generator
) -> ShapeLibrary:
    """Return the record's beats for simulations. Wide usual beats are rare, so they count more."""
    library = ShapeLibrary([], [])
    is_sinus = record.database == "ptbxl" and record.codes.isdisjoint({"AFIB", "AFLT", "PACE"})
    if is_sinus and windows and not windows[0].is_paced and windows[0].beat.rr_s > 0.6:
        shape = shapes.from_median_beat(windows[0].beat, record.patient)
        library.normal.extend([shape] * (2 if shape.is_wide else 1))
    beats = rng.permutation(np.flatnonzero(strip.classes == IS_V))[: 4 * _BEATS_A_RECORD]
    found = filter(None, (shapes.cut_ventricular_beat(strip, beat) for beat in beats.tolist()))
    library.ventricular.extend(list(found)[:_BEATS_A_RECORD])
    return library


def to_example(strip: Strip, folds: dict[str, int]) -> Examples:
    """Filter a strip as the monitor does, and lay its labels on the network's steps."""
    filtered = filter_record(strip.signal, FS_HZ)[:, : strip.signal.shape[1]]
    signal = scan_input(halve(as_signal(filtered)))
    halves_s = (np.arange(signal.shape[1] * 4 // STEP) + 0.5) * STEP / 2 / FS_HZ
    steps_s = halves_s.reshape(-1, 2).mean(axis=1)
    beats_s = np.append(strip.beats_s, -10.0)
    distances_s = abs(halves_s[:, None] - beats_s).min(axis=1)
    qrs = np.rint(100 * np.exp(-0.5 * (distances_s / _QRS_SPREAD_S) ** 2))
    qrs[strip.track_at(halves_s)[HAS_BEATS] < 1] = -1
    qrs[[0, 1, -2, -1]] = -1  # a beat just outside would be seen but not listed
    tracks = strip.track_at(steps_s)
    apart_s = abs(steps_s[:, None] - beats_s)
    classes = np.append(strip.classes, ANY_CLASS)[apart_s.argmin(axis=1)]
    classes[apart_s.min(axis=1) > _CLASS_REACH_S] = ANY_CLASS
    # Whatever is taken for a beat in a ventricular rhythm is a ventricular beat.
    classes[::3][((tracks[VENTRICULAR] == 1) & (tracks[HAS_BEATS] < 1))[::3]] = IS_V
    return Examples(
        signal[None].astype(np.float16),
        qrs[None].astype(np.int8),
        classes[None].astype(np.int8),
        tracks[None, :HAS_BEATS],
        np.array([fold_bits(strip, folds)]),
    )


def fold_bits(strip: Strip, folds: dict[str, int]) -> int:
    return sum({1 << folds[patient] for patient in strip.patients})


def to_examples(strips: Iterable[Strip], folds: dict[str, int]) -> list[Examples]:
    """Return the strips that are long enough, in one group for each number of leads."""
    made = [to_example(each, folds) for each in strips if each.duration_s >= EXAMPLE_S - 1e-6]
    return group_by_leads(made)


def group_by_leads(parts: list[Examples]) -> list[Examples]:
    groups = ([part for part in parts if part.signals.shape[1] == leads] for leads in (1, 2))
    return [Examples.join(group) for group in groups if group]
