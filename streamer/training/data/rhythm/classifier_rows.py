"""The rows from which the two classifiers learn: what the monitor measured, with the labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.signal import FS_HZ, Floats, Indices
from streamer.dsp.windows import WINDOW_S
from streamer.features.rhythm.scan import ATRIAL_FIBRILLATION, VENTRICULAR
from streamer.inference.rhythm import RhythmModels
from streamer.monitor.comparison import observations
from streamer.protocol.frames import Frame
from streamer.training.data.rhythm.examples import fold_bits
from streamer.training.data.rhythm.strips import (
    ANY_CLASS,
    HAS_BEATS,
    IS_N,
    IS_Q,
    IS_V,
    Strip,
)

_SAME_BEAT_S = 0.12


@dataclass(frozen=True, eq=False)
class Rows:
    """`labels` are sets of beat classes, or 1 for AF. `folds` is as in `Examples`."""

    features: Floats
    labels: Indices
    folds: NDArray[np.int64]

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def without(self, fold: int) -> "Rows":
        is_kept = self.folds & (1 << fold) == 0
        return Rows(self.features[is_kept], self.labels[is_kept], self.folds[is_kept])


def measure_strips(
    strips: Iterable[Strip], folds: dict[str, int], scan_graphs: Sequence[bytes]
) -> tuple[list[Rows], list[Rows]]:
    """Return the rows for beats, and those for atrial fibrillation.

    Each strip is scanned by the network that left its patient out. So the classifiers learn how
    far to trust the network on a new patient.
    """
    beats, af = [], []
    for strip in strips:
        bits = fold_bits(strip, folds)
        models = RhythmModels(scan_graphs[max(0, bits.bit_length() - 1)])
        leads = ("first", "second")[: len(strip.signal)]
        frame = Frame(
            session="-", index=0, fs_hz=FS_HZ, leads=leads, samples_uv=strip.signal.T, last=True
        )
        for number, window in enumerate(observations([frame], models=models)):
            rhythm, classes = window.rhythm, _classes_at(strip, window.analysis.r_s)
            is_used = (classes != ANY_CLASS) & (number % 2 == 0)  # each beat once
            beats.append(
                Rows(rhythm.beat_features[is_used], classes[is_used], np.full(is_used.sum(), bits))
            )
            track = strip.track_at(window.end_s - np.arange(0.5, WINDOW_S))[ATRIAL_FIBRILLATION]
            if rhythm.af_features is not None and track.min() >= 0:
                af.append(
                    Rows(
                        rhythm.af_features[None],
                        np.array([int(track.mean() >= 0.5)]),
                        np.array([bits]),
                    )
                )
    return [Rows.join(beats)] if beats else [], [Rows.join(af)] if af else []


def _classes_at(strip: Strip, times_s: Floats) -> Indices:
    """Return the label of each detected beat. A false one must not be called ectopic."""
    tracks = strip.track_at(times_s)
    unlisted = np.where(
        tracks[VENTRICULAR] == 1, IS_V, np.where(tracks[HAS_BEATS] == 1, IS_N | IS_Q, ANY_CLASS)
    )
    apart_s = abs(times_s[:, None] - np.append(strip.beats_s, -10.0))
    listed = np.append(strip.classes, ANY_CLASS)[apart_s.argmin(axis=1)]
    return np.where(apart_s.min(axis=1) < _SAME_BEAT_S, listed, unlisted)
