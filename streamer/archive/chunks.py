"""A chunk: consecutive samples of one session, exactly as they were sent."""

from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from streamer import state
from streamer.archive import codec
from streamer.archive.records import Kind, Record


class ChunkHeader(state.State, tag="chunk/2", kw_only=True):
    """`session` and `index` say where the results place the first sample. That differs from what
    the gateway said only for a session that was joined to another, or restarted under an old name.

    `unix_s` is that sample's time: by the gateway's clock if `is_dated`, and otherwise estimated
    from when the session's first frame arrived. `is_late` samples were not analysed live.

    The stored values have `dtype`. Divided by `divisor` and multiplied by `uv_per_lsb`, they give
    microvolts. The lowest integer, or NaN, is a sample that was sent as missing.
    """

    session: str
    index: int
    unix_s: float
    is_dated: bool
    is_late: bool
    fs_hz: float
    leads: tuple[str, ...]
    uv_per_lsb: tuple[float, ...]
    highpass_hz: float | None = None
    lead_off: tuple[str, ...] = ()
    n_samples: int = 0
    dtype: str = ""
    divisor: int = 1
    peak_uv: float = 0.0

    @property
    def end_index(self) -> int:
        return self.index + self.n_samples

    @property
    def end_unix_s(self) -> float:
        return self.unix_s + self.n_samples / self.fs_hz

    @property
    def origin_s(self) -> float:
        """The Unix time of the session's sample 0, according to this chunk."""
        return self.unix_s - self.index / self.fs_hz


@state.upgrades("chunk/1")
def _allow_rice_coding(old: state.Document) -> state.Document:
    """The fields are the same. The version keeps older readers away from the new samples."""
    return old | {"tag": "chunk/2"}


class Chunk(NamedTuple):
    """A chunk whose samples are still compressed."""

    header: ChunkHeader
    packed: bytes

    @classmethod
    def of(cls, header: ChunkHeader, counts: NDArray[Any]) -> Self:
        """Compress (samples, leads), and complete their header."""
        divisor = 1
        if counts.dtype.kind == "f" and (whole := codec.as_whole_numbers(counts)):
            counts, divisor = whole
        header = replace(header, n_samples=len(counts), dtype=counts.dtype.str, divisor=divisor)
        header.peak_uv = _peak_uv(counts, header)
        return cls(header, codec.compress(counts))

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(state.decode(record.header, ChunkHeader), record.body)

    def to_record(self) -> Record:
        return Record(Kind.SIGNAL, state.encode(self.header), self.packed)

    def samples_uv(self) -> NDArray[np.float64]:
        """Return (samples, leads), with NaN where a sample was sent as missing."""
        header = self.header
        counts = codec.decompress(self.packed, header.dtype, header.n_samples, len(header.leads))
        return _in_microvolts(counts, header)


def _in_microvolts(counts: NDArray[Any], header: ChunkHeader) -> NDArray[np.float64]:
    with np.errstate(over="ignore", invalid="ignore"):
        samples_uv = counts.astype(np.float64) / header.divisor * np.array(header.uv_per_lsb)
    is_missing = ~(np.abs(samples_uv) <= np.finfo(np.float32).max)  # as when a frame is decoded
    lowest = np.iinfo(counts.dtype).min if counts.dtype.kind == "i" else np.finfo(np.float32).min
    samples_uv[is_missing | (counts == lowest)] = np.nan
    return samples_uv


def _peak_uv(counts: NDArray[Any], header: ChunkHeader) -> float:
    gains = set(map(abs, header.uv_per_lsb))
    if counts.dtype.kind == "i" and len(gains) == 1:
        lowest, missing = int(counts.min()), -(1 << 8 * counts.itemsize - 1)
        if lowest > missing:
            return max(int(counts.max()), -lowest) / header.divisor * gains.pop()
    return float(np.fmax.reduce(np.abs(_in_microvolts(counts, header)), axis=None, initial=0))
