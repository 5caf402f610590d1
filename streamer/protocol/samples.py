"""A frame's samples: from counts as they are sent to microvolts."""

import re
from functools import lru_cache
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from streamer.protocol import fields
from streamer.protocol.errors import ProtocolError

FORMATS: dict[str, np.dtype[Any]] = {
    "i16": np.dtype("<i2"),
    "i32": np.dtype("<i4"),
    "f32": np.dtype("<f4"),
}
MISSING = {"i16": -(2**15), "i32": -(2**31), "f32": float(np.finfo(np.float32).min)}
"""The count that stands for a missing sample."""

Gains = tuple[float, ...]
"""The microvolts in one count of each lead."""

_ROW_IN_ERROR = re.compile(r"at `\$\[(\d+)\]")  # msgspec says where, as in "at `$[3][0]`"


class PackedSamples(Struct, frozen=True, gc=False):
    """Rows of one sample for each lead: `i16` counts, or `f32` microvolts if there are no gains."""

    data: bytes
    uv_per_lsb: Gains = ()

    @classmethod
    def of(cls, samples_uv: NDArray[np.floating[Any]]) -> "PackedSamples":
        """Pack (samples, leads)."""
        return cls(samples_uv.astype(np.float32, copy=False).tobytes())

    def counts(self) -> NDArray[np.int16]:
        """Return the counts as (samples, leads), if there are gains."""
        n_leads = len(self.uv_per_lsb)
        return np.ndarray((len(self.data) // (2 * n_leads), n_leads), FORMATS["i16"], self.data)


def check_gains(gains: float | list[float], n_leads: int) -> Gains:
    """Return the gain of each lead. Raises `ProtocolError`."""
    if isinstance(gains, float) and gains:
        return (gains,) * n_leads
    if isinstance(gains, list) and len(gains) != n_leads:
        raise fields.invalid("uv_per_lsb", f"one number, or one for each of {n_leads} leads", gains)
    if isinstance(gains, float) or not all(gains):
        raise fields.invalid("uv_per_lsb", "other than zero", gains)
    return tuple(gains)


def count_rows(data: bytes, kind: str, n_leads: int) -> int:
    """Return how many samples of each lead there are. Raises `ProtocolError`."""
    rows, rest = divmod(len(data), FORMATS[kind].itemsize * n_leads)
    if rest:
        raise ProtocolError(
            "invalid_field",
            f"'samples' has {len(data)} bytes: not whole rows of {n_leads} {kind} values",
        )
    return rows


def decode_counts(samples: object, kind: str, n_leads: int) -> NDArray[Any]:
    """Return the counts as (samples, leads). Raises `ProtocolError`."""
    if isinstance(samples, bytes):
        return np.ndarray((count_rows(samples, kind, n_leads), n_leads), FORMATS[kind], samples)
    if isinstance(samples, list):
        return _decode_rows(samples, n_leads)
    raise fields.invalid("samples", "binary data or a list of rows", samples)


def to_microvolts(counts: NDArray[Any], kind: str, gains: Gains) -> NDArray[np.float32]:
    """Return read-only microvolts, with NaN for what is missing or beyond float32.

    The product is taken in float64 and rounded once, so that every encoding of a frame gives the
    same samples.
    """
    is_in_microvolts = counts.dtype == np.float32 and gains.count(1.0) == len(gains)
    if is_in_microvolts and np.abs(counts).max(initial=0) < -MISSING["f32"]:
        return counts
    with np.errstate(over="ignore", invalid="ignore"):
        samples_uv = (counts * np.array(gains)).astype(np.float32)
    samples_uv[counts == MISSING[kind]] = np.nan
    return _finished(samples_uv)


def check_samples(samples: object, n_leads: int) -> NDArray[np.float32]:
    """Return a read-only copy of (samples, leads) in microvolts. Raises `ProtocolError`."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            array = np.array(samples, dtype=np.float32, order="C")
    except (TypeError, ValueError):
        raise fields.invalid("samples", "an array of numbers", samples) from None
    if array.ndim != 2 or array.shape[1] != n_leads:
        raise fields.invalid("samples", f"of shape (samples, {n_leads})", array.shape)
    return _finished(array)


def _finished(samples_uv: NDArray[np.float32]) -> NDArray[np.float32]:
    """Turn infinities into missing samples, and forbid any further change."""
    if np.count_nonzero(is_finite := np.isfinite(samples_uv)) < samples_uv.size:
        samples_uv[~is_finite] = np.nan
    samples_uv.setflags(write=False)
    return samples_uv


def _decode_rows(rows: list[Any], n_leads: int) -> NDArray[np.float64]:
    try:
        numbers = msgspec.convert(rows, _rows_type(n_leads))
    except fields.REFUSALS as error:
        if place := _ROW_IN_ERROR.search(str(error)):
            key, row = f"samples[{place[1]}]", rows[int(place[1])]
            raise fields.invalid(key, f"a row of {n_leads} numbers", row) from None
        raise fields.invalid("samples", f"rows of {n_leads} numbers", rows) from None
    return np.array(numbers, dtype=np.float64).reshape(-1, n_leads)


@lru_cache
def _rows_type(n_leads: int) -> Any:
    return list[Annotated[list[float | None], Meta(min_length=n_leads, max_length=n_leads)]]
