"""Frames: consecutive samples from one device, and their MessagePack and JSON encodings."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Annotated, Any, Literal, NamedTuple

import msgpack
import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from streamer.protocol import fields
from streamer.protocol.device_status import check_battery, check_lead_off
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
# JSON starts with a bracket, white space or a byte-order mark. No MessagePack map does.
_JSON_FIRST_BYTES = b"{[ \t\r\n\xef"
_ROW_IN_ERROR = re.compile(r"at `\$\[(\d+)\]")  # msgspec says where, as in "at `$[3][0]`"

_LeadName = Annotated[str, fields.text(MAX_LEAD_NAME)]
_Gain = Annotated[float, Meta(gt=-1e300, lt=1e300)]
_Flag = Annotated[bool, Meta(description="true or false")]
_FLAGS = ("last", "backfill", "receipt")


class _HeaderSchema(Struct, kw_only=True):
    """The single values of a frame, under the names that they have in a message."""

    session: Annotated[str, fields.text(64)]
    index: Annotated[int, fields.integer_from(0)]
    fs: Annotated[float, fields.number_from(MIN_FS_HZ, MAX_FS_HZ)]
    time_us: Annotated[int, fields.integer_from(-fields.INT64_MAX)] | None = None
    highpass_hz: Annotated[float, fields.number_from(0, MAX_FS_HZ)] | None = None
    last: _Flag | None = None
    backfill: _Flag | None = None
    receipt: _Flag | None = None


class _MessageSchema(_HeaderSchema, kw_only=True):
    """A frame as it is sent, except for its leads and samples, which depend on each other."""

    format: Annotated[Literal["i16", "i32", "f32"], Meta(description="i16, i32 or f32")] | None = (
        None
    )
    uv_per_lsb: Annotated[
        _Gain | list[_Gain], Meta(description="a finite number, or a list of them")
    ]


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """Consecutive samples of one session.

    `samples_uv` has shape (samples, leads), with NaN where a sample is missing. `index` counts
    samples from the start of the session. `lead_off` names the leads that the device knows to be
    off; true becomes all of them. `backfill` marks old signal, and `receipt` asks the service which
    samples it has stored. Raises `ProtocolError` for values outside the protocol.
    """

    session: str
    index: int
    fs_hz: float
    leads: tuple[str, ...]
    samples_uv: NDArray[np.floating[Any]]
    time_us: int | None = None
    highpass_hz: float | None = None
    last: bool = False
    lead_off: bool | tuple[str, ...] = ()
    battery_pc: float | None = None
    backfill: bool = False
    receipt: bool = False

    def __post_init__(self) -> None:
        given = {
            "session": self.session,
            "index": _builtin("index", self.index),
            "fs": _builtin("fs", self.fs_hz),
            "time_us": _rounded(_builtin("time_us", self.time_us)),
            "highpass_hz": _builtin("highpass_hz", self.highpass_hz),
            **{flag: getattr(self, flag) for flag in _FLAGS},
        }
        header = fields.validate(given, _HeaderSchema)
        for flag in _FLAGS:
            if given[flag] is None:  # only a message may leave it open
                raise fields.invalid(flag, "true or false", None)
        leads = _check_leads(self.leads)
        _fill(self, header, leads, _check_samples(self.samples_uv, len(leads), header.fs))
        vars(self)["lead_off"] = check_lead_off(self.lead_off, leads)
        vars(self)["battery_pc"] = check_battery(_builtin("battery_pc", self.battery_pc))

    @property
    def end_index(self) -> int:
        """The index of the sample after this frame's last."""
        return self.index + len(self.samples_uv)

    @property
    def duration_s(self) -> float:
        return len(self.samples_uv) / self.fs_hz


class SentFrame(NamedTuple):
    """A frame, and its samples as they were sent: `counts` of (samples, leads), in which the lowest
    integer or NaN is missing. `errors` say why `lead_off` or `battery_pc` was ignored."""

    frame: Frame
    errors: list[ProtocolError]
    counts: NDArray[Any]
    uv_per_lsb: tuple[float, ...]

    @classmethod
    def of(cls, frame: Frame) -> "SentFrame":
        """Return a frame as if it had been sent in microvolts."""
        return cls(frame, [], frame.samples_uv, (1.0,) * len(frame.leads))


def decode_frame(payload: bytes) -> Frame:
    """Decode a MessagePack or JSON frame, or raise `ProtocolError` naming what is wrong."""
    return read_frame(payload).frame


def read_frame(payload: bytes) -> SentFrame:
    """Like `decode_frame`. A mistake in `lead_off` or `battery_pc` must not cost the ECG."""
    if not payload:
        raise ProtocolError("malformed", "the message is empty")
    is_json = payload[0] in _JSON_FIRST_BYTES
    document = fields.parse_json_object(payload) if is_json else _parse_msgpack_map(payload)
    if type(version := document.get("v")) is not int or version != VERSION:
        raise ProtocolError(
            "unsupported_version", f"'v' must be {VERSION}, but is {quote(version)}"
        )
    document["time_us"] = _rounded(document.get("time_us"))
    header = fields.validate(document, _MessageSchema)
    leads, kind = _check_leads(document.get("leads")), header.format or "i16"
    counts = _decode_counts(document.get("samples"), kind, len(leads))
    gains = _check_gains(header.uv_per_lsb, len(leads))
    _check_length(len(counts), header.fs)
    samples_uv = _scale(counts, gains)
    if counts.size and not np.minimum.reduce(counts, axis=None) > _MISSING[kind]:
        samples_uv[counts == _MISSING[kind]] = np.nan
        counts = (
            np.where(np.isnan(samples_uv), np.nan, counts) if counts.dtype.kind == "f" else counts
        )
    samples_uv.setflags(write=False)
    frame = object.__new__(Frame)  # `Frame(...)` would check and copy the samples again
    _fill(frame, header, leads, samples_uv)
    each_gain = (gains,) * len(leads) if isinstance(gains, float) else tuple(gains.tolist())
    return SentFrame(frame, _fill_device_status(frame, document), counts, each_gain)


def encode_frame(frame: Frame, uv_per_lsb: float | None = None) -> bytes:
    """Encode a frame as MessagePack.

    The samples are sent as lossless `f32`. With `uv_per_lsb`, they are rounded and clipped to
    `i16` counts of that size.
    """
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
        **{flag: getattr(frame, flag) or None for flag in _FLAGS},
        "lead_off": frame.lead_off or None,
        "battery_pc": frame.battery_pc,
    }
    return bytes(msgpack.packb({k: v for k, v in document.items() if v is not None}))


def _parse_msgpack_map(payload: bytes) -> dict[str, Any]:
    fields.check_size(payload)
    try:
        # unpackb refuses a declared length beyond the payload's size, so memory is bounded.
        document = msgpack.unpackb(payload, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = str(error) or type(error).__name__
        raise ProtocolError("malformed", f"neither JSON nor MessagePack: {cause}") from None
    if not isinstance(document, dict):
        raise ProtocolError("malformed", "a frame must be a MessagePack map or a JSON object")
    return document


def _fill(
    frame: Frame, header: _HeaderSchema, leads: tuple[str, ...], samples_uv: NDArray[np.float32]
) -> None:
    """Set the fields of a new frame to checked values. It is frozen, so assignment would fail."""
    values = vars(frame)
    values["session"], values["index"], values["fs_hz"] = header.session, header.index, header.fs
    values["leads"], values["samples_uv"] = leads, samples_uv
    values["time_us"], values["highpass_hz"] = header.time_us, header.highpass_hz
    values["last"] = header.last or False
    values["backfill"], values["receipt"] = header.backfill or False, header.receipt or False


def _fill_device_status(frame: Frame, document: dict[str, Any]) -> list[ProtocolError]:
    values, errors = vars(frame), []
    values["lead_off"], values["battery_pc"] = (), None
    try:
        values["lead_off"] = check_lead_off(document.get("lead_off"), frame.leads)
    except ProtocolError as error:
        errors.append(fields.ignored(error))
    try:
        values["battery_pc"] = check_battery(document.get("battery_pc"))
    except ProtocolError as error:
        errors.append(fields.ignored(error))
    return errors


def _rounded(time_us: object) -> object:
    """A clock that counts seconds as a float gives fractions of a microsecond."""
    return round(time_us) if isinstance(time_us, float) and math.isfinite(time_us) else time_us


def _builtin(key: str, value: object) -> object:
    """Turn a real number of another type, such as numpy's, into an `int` or a `float`."""
    if value is None or type(value) in (int, float, bool):
        return value
    if isinstance(value, Real):
        with suppress(OverflowError):
            return int(value) if isinstance(value, Integral) else float(value)
    raise fields.invalid(key, "a number", value)


def _check_leads(leads: object) -> tuple[str, ...]:
    if not isinstance(leads, list | tuple) or not 1 <= len(leads) <= MAX_LEADS:
        raise fields.invalid("leads", f"a list of 1 to {MAX_LEADS} names", leads)
    try:
        return _canonical_leads(*leads)
    except TypeError:  # a name that is a list or a map, which the cache cannot take
        return _canonical_leads.__wrapped__(*leads)


@lru_cache(maxsize=256)
def _canonical_leads(*leads: object) -> tuple[str, ...]:
    names = tuple(canonical_lead(fields.check("leads[]", name, _LeadName)) for name in leads)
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


def _check_gains(gains: float | list[float], n_leads: int) -> float | NDArray[np.float64]:
    """Return the gain of each lead, or a single number if all leads have the same."""
    if isinstance(gains, float) and gains:
        return gains
    if isinstance(gains, list) and len(gains) != n_leads:
        raise fields.invalid("uv_per_lsb", f"one number, or one for each of {n_leads} leads", gains)
    if isinstance(gains, float) or not all(gains):
        raise fields.invalid("uv_per_lsb", "other than zero", gains)
    return gains[0] if len(set(gains)) == 1 else np.array(gains)


def _decode_counts(samples: object, kind: str, n_leads: int) -> NDArray[Any]:
    """Return the counts as (samples, leads)."""
    dtype = _FORMATS[kind]
    if isinstance(samples, bytes):
        if len(samples) % (dtype.itemsize * n_leads):
            raise ProtocolError(
                "invalid_field",
                f"'samples' has {len(samples)} bytes: not whole rows of {n_leads} {kind} values",
            )
        return np.frombuffer(samples, dtype).reshape(-1, n_leads)
    if isinstance(samples, list):
        return _decode_rows(samples, n_leads)
    raise fields.invalid("samples", "binary data or a list of rows", samples)


def _scale(counts: NDArray[Any], gains: float | NDArray[np.float64]) -> NDArray[np.float32]:
    """Convert counts to microvolts, with each lead contiguous in memory for the filters.

    The product is taken in float64 and rounded once, so that every encoding of a frame gives the
    same samples.
    """
    if counts.itemsize == 2 and isinstance(gains, float) and _is_exact_in_float32(gains):
        samples_uv = counts.astype(np.float32, "F")  # the same result, in a quarter of the time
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
    try:
        numbers = msgspec.convert(rows, _rows_type(n_leads))
    except fields.REFUSALS as error:
        if place := _ROW_IN_ERROR.search(str(error)):
            key, row = f"samples[{place[1]}]", rows[int(place[1])]
            raise fields.invalid(key, f"a row of {n_leads} numbers", row) from None
        raise fields.invalid("samples", f"rows of {n_leads} numbers", rows) from None
    return np.array(numbers, dtype=np.float64).reshape(-1, n_leads)


@lru_cache(maxsize=MAX_LEADS)
def _rows_type(n_leads: int) -> Any:
    return list[Annotated[list[float | None], Meta(min_length=n_leads, max_length=n_leads)]]
