"""The frame: a run of samples from one device, and its MessagePack and JSON forms."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamer.protocol import fields
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.leads import canonical_lead, lead_key

VERSION = 1
MIN_FS_HZ, MAX_FS_HZ = 100.0, 2000.0
MAX_LEADS = 16
MAX_LEAD_NAME = 128
MAX_FRAME_S = 60.0

_FORMATS: dict[str, np.dtype[Any]] = {
    "i16": np.dtype("<i2"),
    "i32": np.dtype("<i4"),
    "f32": np.dtype("<f4"),
}
_MISSING = {"i16": -(2**15), "i32": -(2**31), "f32": float(np.finfo(np.float32).min)}
# JSON opens with a brace, white space or a byte-order mark; no MessagePack map does.
_JSON_FIRST_BYTES = b"{[ \t\r\n\xef"
_ROW_TYPES = {int, float, type(None)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """Consecutive samples of one session.

    `samples_uv` has shape (samples, leads), with NaN where a sample is missing. `index` counts
    samples from the start of the session. Raises `ProtocolError` for values outside the protocol.
    """

    session: str
    index: int
    fs_hz: float
    leads: tuple[str, ...]
    samples_uv: NDArray[np.floating[Any]]
    time_us: int | None = None
    highpass_hz: float | None = None
    last: bool = False

    def __post_init__(self) -> None:
        values = vars(self)
        _check_header(values)
        values["leads"] = _check_leads(self.leads)
        values["samples_uv"] = _check_samples(self.samples_uv, len(self.leads), self.fs_hz)

    @property
    def end_index(self) -> int:
        """The index of the sample after this frame's last."""
        return self.index + len(self.samples_uv)


def decode_frame(payload: bytes) -> Frame:
    """Decode a MessagePack or JSON frame, or raise `ProtocolError` naming what is wrong."""
    if not payload:
        raise ProtocolError("malformed", "the message is empty")
    is_json = payload[0] in _JSON_FIRST_BYTES
    document = fields.parse_json_object(payload) if is_json else _parse_msgpack_map(payload)
    get: Any = document.get
    if type(get("v")) is not int or get("v") != VERSION:
        raise ProtocolError(
            "unsupported_version", f"'v' must be {VERSION}, but is {quote(get('v'))}"
        )
    leads = _check_leads(get("leads"))
    counts, missing = _decode_counts(get("samples"), get("format"), len(leads))
    gains = _decode_gains(get("uv_per_lsb"), len(leads))
    frame = object.__new__(Frame)  # its own checks would copy the samples once more
    values = vars(frame)
    values.update(
        session=get("session"),
        index=get("index"),
        fs_hz=get("fs"),
        leads=leads,
        time_us=get("time_us"),
        highpass_hz=get("highpass_hz"),
        last=False if get("last") is None else get("last"),
    )
    _check_header(values)
    _check_length(len(counts), frame.fs_hz)
    samples_uv = values["samples_uv"] = _scale(counts, gains)
    if counts.size and not np.minimum.reduce(counts, axis=None) > missing:
        samples_uv[counts == missing] = np.nan
    samples_uv.setflags(write=False)
    return frame


def encode_frame(frame: Frame, uv_per_lsb: float | None = None) -> bytes:
    """Encode as MessagePack: lossless `f32`, or `i16` counts, clipped, if given `uv_per_lsb`."""
    if uv_per_lsb is None:
        kind, counts = "f32", frame.samples_uv
    else:
        clipped = np.clip(np.rint(frame.samples_uv / uv_per_lsb), -32767, 32767)
        kind, counts = "i16", np.nan_to_num(clipped, nan=-32768)
    document = {
        "v": VERSION,
        "session": frame.session,
        "index": frame.index,
        "time_us": frame.time_us,
        "fs": frame.fs_hz,
        "leads": frame.leads,
        "uv_per_lsb": uv_per_lsb or 1.0,
        "highpass_hz": frame.highpass_hz,
        "format": kind,
        "samples": counts.astype(_FORMATS[kind]).tobytes(),
        "last": frame.last or None,
    }
    return bytes(msgpack.packb({k: v for k, v in document.items() if v is not None}))


def _parse_msgpack_map(payload: bytes) -> dict[str, Any]:
    fields.check_size(payload)
    try:
        # unpackb holds every declared length to the size of the payload.
        document = msgpack.unpackb(payload, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = str(error) or type(error).__name__
        raise ProtocolError("malformed", f"neither JSON nor MessagePack: {cause}") from None
    if not isinstance(document, dict):
        raise ProtocolError("malformed", "a frame must be a MessagePack map or a JSON object")
    return document


def _check_header(values: dict[str, Any]) -> None:
    """Check a frame's single values, and give each its plain type."""
    fields.text("session", values["session"], 64)
    values["index"] = fields.integer("index", values["index"], 0)
    values["fs_hz"] = fields.number("fs", values["fs_hz"], MIN_FS_HZ, MAX_FS_HZ)
    if values["time_us"] is not None:
        values["time_us"] = fields.integer("time_us", values["time_us"], -fields.INT64_MAX)
    if values["highpass_hz"] is not None:
        values["highpass_hz"] = fields.number("highpass_hz", values["highpass_hz"], 0, MAX_FS_HZ)
    if not isinstance(values["last"], bool):
        raise fields.invalid("last", "true or false", values["last"])


def _check_leads(leads: object) -> tuple[str, ...]:
    if not isinstance(leads, list | tuple) or not 1 <= len(leads) <= MAX_LEADS:
        raise fields.invalid("leads", f"a list of 1 to {MAX_LEADS} names", leads)
    try:
        return _canonical_leads(*leads)
    except TypeError:  # a name that is a list or a map, which the cache cannot take
        return _canonical_leads.__wrapped__(*leads)


@lru_cache(maxsize=256)
def _canonical_leads(*leads: object) -> tuple[str, ...]:
    names = tuple(canonical_lead(fields.text("leads[]", name, MAX_LEAD_NAME)) for name in leads)
    if len({lead_key(name) for name in names}) < len(names):
        raise fields.invalid("leads", "distinct, whatever their letter case", list(leads))
    return names


def _check_samples(samples: object, n_leads: int, fs_hz: float) -> NDArray[np.float32]:
    try:
        array = _copy_as_float32(samples)
    except (TypeError, ValueError):
        raise fields.invalid("samples", "an array of numbers", samples) from None
    if array.ndim != 2 or array.shape[1] != n_leads:
        raise fields.invalid("samples", f"of shape (samples, {n_leads})", array.shape)
    _check_length(len(array), fs_hz)
    _drop_infinities(array)
    array.setflags(write=False)
    return array


def _check_length(n_samples: int, fs_hz: float) -> None:
    if n_samples > MAX_FRAME_S * fs_hz:
        raise ProtocolError(
            "too_large",
            f"the frame holds {n_samples / fs_hz:.1f} s of signal; the limit is {MAX_FRAME_S:g} s",
        )


def _drop_infinities(array: NDArray[np.float32]) -> None:
    if np.count_nonzero(is_finite := np.isfinite(array)) < array.size:
        array[~is_finite] = np.nan


def _copy_as_float32(samples: object) -> NDArray[np.float32]:
    if type(samples) is np.ndarray and samples.dtype == np.float32:
        return samples.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(samples, dtype=np.float32, order="C")


def _decode_gains(value: object, n_leads: int) -> float | NDArray[np.float64]:
    """Return one number if it holds for all leads."""
    if type(value) is float and 0 < value < 1e9:
        return value
    if isinstance(value, list) and len(value) != n_leads:
        raise fields.invalid("uv_per_lsb", f"one number, or one for each of {n_leads} leads", value)
    listed = value if isinstance(value, list) else [value]
    gains = [fields.number("uv_per_lsb", gain) for gain in listed]
    if not all(gains):
        raise fields.invalid("uv_per_lsb", "other than zero", value)
    return gains[0] if len(set(gains)) == 1 else np.array(gains)


def _decode_counts(samples: object, kind: object, n_leads: int) -> tuple[NDArray[Any], float]:
    """Return (samples, leads), and the count that stands for a missing sample."""
    kind = "i16" if kind is None else kind
    if not isinstance(kind, str) or kind not in _FORMATS:
        raise fields.invalid("format", "i16, i32 or f32", kind)
    dtype = _FORMATS[kind]
    if isinstance(samples, bytes):
        if len(samples) % (dtype.itemsize * n_leads):
            raise ProtocolError(
                "invalid_field",
                f"'samples' has {len(samples)} bytes: not whole rows of {n_leads} {kind} values",
            )
        return np.frombuffer(samples, dtype).reshape(-1, n_leads), _MISSING[kind]
    if isinstance(samples, list):
        return _decode_rows(samples, n_leads), _MISSING[kind]
    raise fields.invalid("samples", "binary data or a list of rows", samples)


def _scale(counts: NDArray[Any], gains: float | NDArray[np.float64]) -> NDArray[np.float32]:
    """Multiply in float64 and round once, so that all forms of a frame give the same samples.
    Each lead's samples lie together in memory, as the filters want them."""
    if counts.itemsize == 2 and isinstance(gains, float) and _is_exact_in_float32(gains):
        samples_uv = counts.astype(np.float32, "F")  # the same product, in a quarter of the time
        if gains != 1:
            samples_uv *= gains
        return samples_uv
    with np.errstate(over="ignore", invalid="ignore"):
        samples_uv = (counts.astype(np.float64) * gains).astype(np.float32, "F")
    _drop_infinities(samples_uv)
    return samples_uv


@lru_cache(maxsize=256)
def _is_exact_in_float32(gain: float) -> bool:
    return 1e-9 < abs(gain) < 1e9 and float(np.float32(gain)) == gain


def _decode_rows(rows: list[Any], n_leads: int) -> NDArray[np.float64]:
    for position, row in enumerate(rows):
        if type(row) is not list or len(row) != n_leads or not set(map(type, row)) <= _ROW_TYPES:
            raise fields.invalid(f"samples[{position}]", f"a row of {n_leads} numbers", row)
    try:
        return np.array(rows, dtype=np.float64).reshape(-1, n_leads)
    except OverflowError:
        raise ProtocolError("invalid_field", "'samples' holds a number that is too large") from None
