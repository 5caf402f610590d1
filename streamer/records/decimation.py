"""Lowering a sampling rate that is higher than a frame may have."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamer.protocol.frames import MAX_FS_HZ
from streamer.records.recording import PIECE_SAMPLES, Recording, Samples

_HALF_WIDTH = 8  # of the low-pass filter, in new samples
_CUTOFF = 0.35  # as a share of the new rate, so at least 350 Hz


def decimate(recording: Recording) -> Recording:
    """Divide the rate by the least whole number that brings it within the limit. Nothing is
    delayed, and a new sample is missing if any old one under the filter is."""
    factor = math.ceil(recording.fs_hz / MAX_FS_HZ)
    if factor == 1:
        return recording
    half = _HALF_WIDTH * factor
    taps = np.sinc(2 * _CUTOFF / factor * np.arange(-half, half + 1)) * np.blackman(2 * half + 1)
    taps /= taps.sum()

    def filtered(held: Samples) -> Samples:
        return np.column_stack([np.convolve(lead, taps, "valid")[::factor] for lead in held.T])

    def read() -> Iterator[Samples]:
        held: Samples | None = None
        for piece in recording.pieces(PIECE_SAMPLES):
            held = np.concatenate([piece[:1].repeat(half, axis=0) if held is None else held, piece])
            if len(held) >= len(taps):
                yield (done := filtered(held))
                held = held[len(done) * factor :]
        if held is not None and len(held) > half:
            yield filtered(np.pad(held, ((0, half), (0, 0)), "edge"))

    return replace(
        recording,
        fs_hz=recording.fs_hz / factor,
        n_samples=math.ceil(recording.n_samples / factor),
        read=read,
        decimation=factor,
    )
