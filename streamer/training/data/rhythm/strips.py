"""A stretch of ECG with all that is known about its beats and its rhythm."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.signal import FS_HZ, Floats, Indices
from streamer.features.rhythm.scan import (
    FIBRILLATION,
    SINUS,
    STANDSTILL,
    TRACKS,
    VENTRICULAR,
    N,
    Q,
    S,
    V,
)

IS_N, IS_S, IS_V, IS_Q = 1 << N, 1 << S, 1 << V, 1 << Q
NOT_V, ANY_CLASS = IS_N | IS_S | IS_Q, IS_N | IS_S | IS_V | IS_Q
"""A beat's label is a set of bits: the classes that it may have."""

HAS_BEATS = len(TRACKS)
"""One more row after `TRACKS`. It is 1 where the list of beats is complete."""

UNKNOWN, SOMEWHERE = -1, 2
"""A track's values besides 0 and 1. `SOMEWHERE` marks a span that holds an episode at some time."""

TRACK_HZ = 25

_RUN_BEATS, _RUN_RR_S = 3, 0.6
_STANDSTILL_S = 2.5


@dataclass(eq=False, kw_only=True)
class Strip:
    """`signal` is (leads, samples) at `FS_HZ`, in microvolts. `classes` has the label of each of
    `beats_s`. `tracks` is (`TRACKS` and `HAS_BEATS`, time) at `TRACK_HZ`.

    `focus_s` lists times that examples should show more often. `patients` names all whose signal
    is in it.
    """

    signal: Floats
    beats_s: Floats
    classes: Indices
    tracks: NDArray[np.int8]
    patients: frozenset[str]
    focus_s: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def unlabelled(cls, signal: Floats, *patients: str) -> Self:
        length = signal.shape[1] * TRACK_HZ // FS_HZ + 1
        return cls(
            signal=signal,
            beats_s=np.zeros(0),
            classes=np.zeros(0, np.intp),
            tracks=np.full((HAS_BEATS + 1, length), UNKNOWN, np.int8),
            patients=frozenset(patients),
        )

    @property
    def duration_s(self) -> float:
        return self.signal.shape[1] / FS_HZ

    def mark(self, track: int, value: int, start_s: float = 0.0, stop_s: float = np.inf) -> None:
        start, stop = (round(min(max(0.0, t), 1e7) * TRACK_HZ) for t in (start_s, stop_s))
        self.tracks[track, start:stop] = value

    def track_at(self, times_s: Floats) -> NDArray[np.int8]:
        """Return (rows, times)."""
        return self.tracks.take((times_s * TRACK_HZ).astype(np.intp), axis=1, mode="clip")

    def set_beats(self, beats_s: Floats, classes: Indices) -> None:
        """Take a complete list of beats, and mark the runs and the standstills that it implies."""
        self.beats_s, self.classes = beats_s, classes
        self.mark(HAS_BEATS, 1)
        for track in (VENTRICULAR, FIBRILLATION, STANDSTILL):
            self.mark(track, 0)
        for first, last in ventricular_runs(beats_s, classes == IS_V, _RUN_BEATS):
            self.mark(VENTRICULAR, 1, beats_s[first] - 0.15, beats_s[last] + 0.25)
        self.mark_standstills()

    def drop_beats(self, start_s: float, stop_s: float = np.inf) -> None:
        is_kept = (self.beats_s < start_s) | (self.beats_s >= stop_s)
        self.beats_s, self.classes = self.beats_s[is_kept], self.classes[is_kept]

    def mark_standstills(self) -> None:
        edges_s = np.array([-0.5, *self.beats_s, self.duration_s + 0.5])
        for i in np.flatnonzero(np.diff(edges_s) > _STANDSTILL_S):
            self.mark(STANDSTILL, UNKNOWN, edges_s[i] + 0.4, edges_s[i + 1] - 0.2)
            self.mark(STANDSTILL, 1, edges_s[i] + 0.6, edges_s[i + 1] - 0.3)

    def mark_fibrillation(self, start_s: float, stop_s: float) -> None:
        """Mark flutter or fibrillation, in which beats cannot be counted."""
        self.drop_beats(start_s, stop_s)
        self.mark(SINUS, UNKNOWN, start_s, stop_s)
        for track, value in (VENTRICULAR, 1), (FIBRILLATION, 1), (STANDSTILL, 0), (HAS_BEATS, 0):
            self.mark(track, value, start_s, stop_s)

    def excerpt(self, start_s: float, seconds: float, speed: float, leads: list[int]) -> Self:
        """Return a copy of `seconds` of some leads, played `speed` times as fast."""
        places = start_s * FS_HZ + speed * np.arange(round(seconds * FS_HZ))
        before = np.minimum(places.astype(np.intp), self.signal.shape[1] - 2)
        late = (places - before).astype(np.float32)
        rows = np.array(leads)[:, None]
        beats_s = (self.beats_s - start_s) / speed
        is_inside = (beats_s >= 0) & (beats_s < seconds)
        return replace(
            self,
            signal=self.signal[rows, before] * (1 - late) + self.signal[rows, before + 1] * late,
            beats_s=beats_s[is_inside],
            classes=self.classes[is_inside],
            tracks=self.track_at(start_s + speed * np.arange(seconds * TRACK_HZ + 1) / TRACK_HZ),
        )


def ventricular_runs(beats_s: Floats, is_v: NDArray[np.bool_], least: int) -> list[tuple[int, int]]:
    """Return the first and the last beat of each run of `least` or more, above 100 bpm."""
    is_joined = is_v[:-1] & is_v[1:] & (np.diff(beats_s) < _RUN_RR_S)
    edges = np.flatnonzero(np.diff(is_joined, prepend=False, append=False)).reshape(-1, 2)
    return [(first, last) for first, last in edges.tolist() if last - first + 1 >= least]
