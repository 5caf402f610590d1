"""Signals that are encoded once, so that a frame costs a slice and a header."""

from collections.abc import Sequence
from typing import Any

import msgpack

from device_sim.gateway import looped
from device_sim.synthetic import FOREVER_S, Patient
from streamer.protocol.frames import MAX_FRAME_S, Frame, encode_frame
from streamer.records.recording import Recording, Samples

_UV_PER_LSB = 1.0
_PATIENTS, _ISCHEMIC = 12, (3, 9)
_LOOP_S = (12.0, 50.0)  # the span to loop; it starts once an episode is at full depth
_BEFORE_P_S = 0.28  # this long before an R peak the trace is flat, so a joint does not show


class LoopedSignal:
    """An endless signal of 16-bit samples: at most a minute of a recording, looped."""

    def __init__(self, recording: Recording, samples_uv: Samples | None = None) -> None:
        if samples_uv is None:
            seconds = min(recording.duration_s, MAX_FRAME_S - 1 / recording.fs_hz)
            samples_uv = looped(recording, seconds).load()
        self.fs_hz, self.leads = recording.fs_hz, recording.leads
        self.n_samples = len(samples_uv)
        whole = Frame(
            session="-",
            index=0,
            fs_hz=self.fs_hz,
            leads=self.leads,
            samples_uv=samples_uv,
            highpass_hz=recording.highpass_hz,
        )
        self._header: dict[str, Any] = msgpack.unpackb(encode_frame(whole, _UV_PER_LSB))
        self._counts: bytes = self._header.pop("samples")
        self._row_bytes = len(self._counts) // self.n_samples

    def encode(self, position: int, n_samples: int, **fields: object) -> bytes:
        """Return a frame of the samples from `position` on, with `fields` added to its header."""
        start, size = position % self.n_samples * self._row_bytes, n_samples * self._row_bytes
        counts = self._counts[start : start + size]
        while len(counts) < size:
            counts += self._counts[: size - len(counts)]
        payload: bytes = msgpack.packb({**self._header, **fields, "samples": counts})
        return payload


def simulate_signals(fs_hz: float, leads: Sequence[str]) -> list[LoopedSignal]:
    """Return 12 simulated patients, two with an ischemic pattern. Each loop holds whole beats."""
    signals = []
    for number in range(_PATIENTS):
        patient = Patient(
            rate_bpm=58 + 7 * number % 30,
            noise_uv=8 + number,
            episode_s=(0, FOREVER_S) if number in _ISCHEMIC else None,
            seed=number,
        )
        recording = patient.record(_LOOP_S[1], fs_hz).select(leads)
        beats_s = patient.beat_times_s(*_LOOP_S)
        start, stop = (round((beats_s[end] - _BEFORE_P_S) * fs_hz) for end in (0, -1))
        signals.append(LoopedSignal(recording, recording.load()[start:stop]))
    return signals
