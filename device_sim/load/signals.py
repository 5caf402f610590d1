"""Signals that are encoded once, so that a frame costs a slice and a header."""

from typing import Any

import msgspec
import numpy as np

from streamer.protocol.frames import Frame, encode_frame
from streamer.records.recording import Recording, Samples

_UV_PER_LSB = 1.0
_MOST_COUNTS, _MISSING = 32767, -32768


class LoopedSignal:
    """An endless signal of 16-bit samples, which many devices share. It repeats `samples_uv`, or
    else the whole recording."""

    def __init__(self, recording: Recording, samples_uv: Samples | None = None) -> None:
        samples_uv = recording.load() if samples_uv is None else samples_uv
        self.fs_hz, self.leads = recording.fs_hz, recording.leads
        self.n_samples = len(samples_uv)
        first = Frame(
            session="-",
            index=0,
            fs_hz=self.fs_hz,
            leads=self.leads,
            samples_uv=samples_uv[:1],
            highpass_hz=recording.highpass_hz,
        )
        self._header: dict[str, Any] = msgspec.msgpack.decode(encode_frame(first, _UV_PER_LSB))
        counts = np.clip(np.rint(samples_uv / _UV_PER_LSB), -_MOST_COUNTS, _MOST_COUNTS)
        counts[np.isnan(counts)] = _MISSING
        self._counts = memoryview(counts.astype("<i2").tobytes())
        self._row_bytes = len(self._counts) // self.n_samples

    def encode(self, position: int, n_samples: int, **fields: object) -> bytes:
        """Return a frame of the samples from `position` on, with `fields` added to its header."""
        start, size = position % self.n_samples * self._row_bytes, n_samples * self._row_bytes
        counts: memoryview | bytes = self._counts[start : start + size]
        while len(counts) < size:
            counts = b"".join((counts, self._counts[: size - len(counts)]))
        return msgspec.msgpack.encode({**self._header, **fields, "samples": counts})
