"""Decoding WFDB signal files, in pieces.

The wfdb package is not used for this. It refuses many real headers, restarts format 8 with each
piece, and takes longer to import than the monitor takes to analyse 10 s of ECG.
"""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from streamer.records.formats.wfdb.header import Signal
from streamer.records.recording import RecordError, Samples

Counts = NDArray[np.int64]

_MOST_PER_FRAME = 1 << 20
_DIFFERENCES = 8
_FLAC = (508, 516, 524)
_BITS = {
    8: 8, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10,
    508: 8, 516: 16, 524: 24,
}  # fmt: skip
_PLAIN_TYPES = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2", 80: "u1", 160: "<u2"}
_OFFSET_BINARY = (80, 160)
_PACKED_BYTES_AND_SAMPLES = {24: (3, 1), 212: (3, 2), 310: (4, 3), 311: (4, 3)}


class SignalFile:
    """One file, whose frames hold samples of each of `signals` in turn."""

    def __init__(self, signals: list[Signal]) -> None:
        self._signals = signals
        self._path, self._format = signals[0].file, signals[0].format
        self._offset = signals[0].offset
        self._starts = [0, *accumulate(signal.per_frame for signal in signals)]
        self.per_frame = self._starts[-1]
        if self._format not in _BITS:
            raise RecordError(f"its signal format {self._format} is not one of WFDB's")
        if any(signal.format != self._format for signal in signals):
            raise RecordError("its header gives one signal file several formats")
        if self.per_frame > _MOST_PER_FRAME:
            raise RecordError(f"it has more samples in a frame than the limit, {_MOST_PER_FRAME:,}")
        if self._format in _FLAC:
            self.n_frames = self._count_flac_frames()
        else:
            n_bytes, n_samples = self._block()
            size = max(0, self._path.stat().st_size - self._offset)
            self.n_frames = size * n_samples // (n_bytes * self.per_frame)

    def read(self, places: list[int], n_frames: int, piece_frames: int) -> Iterator[Samples]:
        """Yield (samples, signals) of the signals at `places`, which share a rate and a skew."""
        chosen = [self._signals[place] for place in places]
        per_frame, skew = chosen[0].per_frame, min(chosen[0].skew, self.n_frames)
        columns = np.add.outer(np.arange(per_frame), [self._starts[place] for place in places])

        def counts_of(start: int, stop: int) -> Counts:
            frames = self._frames(min(start, self.n_frames), min(stop, self.n_frames))
            return frames[:, columns].reshape(-1, len(places))

        level = np.array([signal.first_value for signal in chosen], float)
        if self._format == _DIFFERENCES:
            for start in range(0, skew, piece_frames):
                level += counts_of(start, min(start + piece_frames, skew)).sum(axis=0)
        for start in range(0, n_frames, piece_frames):
            stop = min(start + piece_frames, n_frames)
            counts = counts_of(start + skew, stop + skew)
            piece = np.full(((stop - start) * per_frame, len(places)), np.nan)
            if self._format == _DIFFERENCES:
                piece[: len(counts)] = level + counts.cumsum(axis=0)
                level += counts.sum(axis=0)
            else:
                invalid = -(1 << _BITS[self._format] - 1)
                piece[: len(counts)] = np.where(counts == invalid, np.nan, counts)
            yield piece

    def _block(self) -> tuple[int, int]:
        """Return the bytes and the samples in the smallest block that is decoded by itself."""
        return _PACKED_BYTES_AND_SAMPLES.get(self._format, (_BITS[self._format] // 8, 1))

    def _frames(self, start: int, stop: int) -> Counts:
        """Return (frames, samples in a frame)."""
        if start == stop:
            return np.empty((0, self.per_frame), np.int64)
        if self._format in _FLAC:
            return self._flac_frames(start, stop)
        n_bytes, n_samples = self._block()
        first_block, skipped = divmod(start * self.per_frame, n_samples)
        wanted = (stop - start) * self.per_frame
        size = -(-(skipped + wanted) // n_samples) * n_bytes
        with self._path.open("rb") as file:
            file.seek(self._offset + first_block * n_bytes)
            data = file.read(size).ljust(size, b"\0")  # the last block may be incomplete
        return _decode(data, self._format)[skipped : skipped + wanted].reshape(-1, self.per_frame)

    def _count_flac_frames(self) -> int:
        import soundfile

        try:
            info = soundfile.info(self._path)
        except soundfile.SoundFileError:
            raise RecordError("its signal file is not the FLAC that its header declares") from None
        rates = {signal.per_frame for signal in self._signals}
        if info.format != "FLAC" or info.channels != len(self._signals) or len(rates) > 1:
            raise RecordError("its FLAC file does not hold the signals that its header lists")
        return max(0, int(info.frames) - self._offset) // rates.pop()

    def _flac_frames(self, start: int, stop: int) -> Counts:
        import soundfile

        per_frame = self._signals[0].per_frame
        try:
            with soundfile.SoundFile(self._path) as file:
                file.seek(self._offset + start * per_frame)
                bits = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}[file.subtype]
                scaled = file.read((stop - start) * per_frame, dtype="int32", always_2d=True)
            counts: Counts = scaled.astype(np.int64) >> 32 - bits
            by_frame = counts.reshape(stop - start, per_frame, len(self._signals))
        except (soundfile.SoundFileError, ValueError):
            raise RecordError("its FLAC signal file is damaged or cut short") from None
        return by_frame.transpose(0, 2, 1).reshape(stop - start, self.per_frame)


def _decode(data: bytes, storage: int) -> Counts:
    """Return the samples in whole blocks of an uncompressed format."""
    sign = 1 << _BITS[storage] - 1
    if storage in _PLAIN_TYPES:
        counts = np.frombuffer(data, _PLAIN_TYPES[storage]).astype(np.int64)
        return counts - sign if storage in _OFFSET_BINARY else counts
    blocks = np.frombuffer(data, np.uint8).reshape(-1, _PACKED_BYTES_AND_SAMPLES[storage][0])
    word = blocks[:, 0].astype(np.int64)
    for i in range(1, blocks.shape[1]):
        word |= blocks[:, i].astype(np.int64) << 8 * i
    if storage == 212:
        fields = [word, (word >> 4 & 0xF00) | word >> 16]
    elif storage == 310:
        fields = [word >> 1, word >> 17, (word >> 11 & 0x1F) | word >> 27 << 5]
    elif storage == 311:
        fields = [word, word >> 10, word >> 20]
    else:
        fields = [word]
    return ((np.column_stack(fields).ravel() & 2 * sign - 1) ^ sign) - sign
