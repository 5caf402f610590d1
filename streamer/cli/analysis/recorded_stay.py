"""A recording and its events, in the form in which reports read a patient's stay."""

import json
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from streamer.protocol.control import Profile
from streamer.protocol.events import Alert, Event, to_json
from streamer.records.recording import Recording, Samples
from streamer.views.stay import Excerpt, TimedMessage


class RecordedStay:
    """A `StayRecords`. Results wait in the file `spool`, and the ECG is read from the recording
    again, so memory does not grow with its length. Add all events before reading any."""

    def __init__(self, recording: Recording, profile: Profile, spool: IO[str]) -> None:
        self.device, self.patient = recording.name, profile.patient
        self.utc_offset_min = profile.utc_offset_min
        self.is_dated = recording.start_time_us is not None
        self.from_s = (recording.start_time_us or 0) / 1e6
        self.to_s = self.from_s + recording.duration_s
        self._recording, self._spool = recording, spool
        self._alerts: list[TimedMessage] = []
        self._rewind()

    def add(self, event: Event) -> None:
        if isinstance(event, Alert):
            self._alerts.append(TimedMessage(self.from_s + event.at_s, event.to_dict()))
        else:
            print(to_json(event.to_dict()), file=self._spool)

    def results(self) -> Iterator[TimedMessage]:
        self._spool.seek(0)
        for message in map(json.loads, self._spool):
            yield TimedMessage(self.from_s + message["end_s"], message)

    def alerts(self) -> Sequence[TimedMessage]:
        return self._alerts

    def ecg(self, session: str, from_s: float, to_s: float) -> Excerpt | None:
        recording = self._recording
        first, end = (max(0, round(each * recording.fs_hz)) for each in (from_s, to_s))
        if first >= min(end, recording.n_samples):
            return None
        samples_uv = self._read(first, end)
        return Excerpt(
            fs_hz=recording.fs_hz,
            leads=recording.leads,
            n_samples=len(samples_uv),
            start_unix_s=self.from_s + first / recording.fs_hz if self.is_dated else None,
            peak_uv=float(np.abs(np.nan_to_num(samples_uv)).max(initial=0.0)),
            uv_per_lsb=None,
            blocks=lambda: iter([samples_uv]),
        )

    def _rewind(self) -> None:
        self._pieces = self._recording.read()
        self._held: Samples = np.empty((0, len(self._recording.leads)))
        self._held_from = 0

    def _read(self, first: int, end: int) -> Samples:
        """A recording can only be read from its start, so go on from the last call if possible."""
        if first < self._held_from:
            self._rewind()
        while True:
            dropped = min(first - self._held_from, len(self._held))
            self._held, self._held_from = self._held[dropped:], self._held_from + dropped
            is_enough = self._held_from + len(self._held) >= end
            if is_enough or (piece := next(self._pieces, None)) is None:
                return self._held[: end - first]
            self._held = np.concatenate([self._held, piece]) if len(self._held) else piece
