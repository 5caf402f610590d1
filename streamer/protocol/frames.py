"""Frames: consecutive samples from one device, and their MessagePack and JSON encodings."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral, Real
from typing import Annotated, Any, ClassVar, Literal

import msgpack
import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from streamer.protocol import fields
from streamer.protocol.device_status import check_battery, check_lead_off
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.leads import canonical_lead, lead_key
from streamer.protocol.samples import (
    FORMATS,
    MISSING,
    PackedSamples,
    check_gains,
    check_samples,
    count_rows,
    decode_counts,
    to_microvolts,
)

VERSION = 1
MIN_FS_HZ, MAX_FS_HZ = 100.0, 2000.0
MAX_LEADS = 16
MAX_LEAD_NAME = 128
MAX_FRAME_S = 60.0

# JSON starts with a bracket, white space or a byte-order mark. No MessagePack map does.
_JSON_FIRST_BYTES = b"{[ \t\r\n\xef"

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
    resend_from: Annotated[int, fields.integer_from(0)] | None = None


class _MessageSchema(_HeaderSchema, kw_only=True):
    """A frame as it is sent, except for its leads and samples, which depend on each other."""

    format: Annotated[Literal["i16", "i32", "f32"], Meta(description="i16, i32 or f32")] | None = (
        None
    )
    uv_per_lsb: Annotated[
        _Gain | list[_Gain], Meta(description="a finite number, or a list of them")
    ]


class _Message(_MessageSchema, kw_only=True, forbid_unknown_fields=True, gc=False):
    """A whole frame, with the types that a usual MessagePack one has. In any other frame, the
    fields below hold whatever was sent."""

    v: Literal[1]
    leads: tuple[str, ...]
    samples: bytes
    lead_off: bool | list[str] | None = None
    battery_pc: int | float | None = None


_USUAL_MESSAGE = msgspec.msgpack.Decoder(_Message)


class _OnFirstUse:
    """Converts a frame's `packed_counts` to microvolts when they are first asked for. The monitor
    and the archive work on the counts, so for most frames that never happens."""

    def __get__(self, frame: "Frame | None", _: type) -> Any:
        if frame is None or (packed := frame.packed_counts) is None:
            return self
        samples_uv = to_microvolts(packed.counts(), "i16", packed.uv_per_lsb)
        vars(frame)["samples_uv"] = samples_uv
        return samples_uv


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """Consecutive samples of one session.

    `samples_uv` has shape (samples, leads), with NaN where a sample is missing. `index` counts
    samples from the start of the session. `lead_off` names the leads that the device knows to be
    off; true becomes all of them. `backfill` marks old signal, and `receipt` asks the service which
    samples it has stored. `resend_from` promises that any lost sample from that index on will be
    sent again soon. Raises `ProtocolError` for values outside the protocol.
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
    resend_from: int | None = None

    packed_counts: ClassVar[PackedSamples | None] = None
    """For the service's own use: the samples of a decoded frame, if they came as `i16` bytes."""

    def __post_init__(self) -> None:
        given = {
            "session": self.session,
            "index": _builtin("index", self.index),
            "fs": _builtin("fs", self.fs_hz),
            "time_us": _rounded(_builtin("time_us", self.time_us)),
            "highpass_hz": _builtin("highpass_hz", self.highpass_hz),
            "resend_from": _builtin("resend_from", self.resend_from),
            **{flag: getattr(self, flag) for flag in _FLAGS},
        }
        header = fields.validate(given, _HeaderSchema)
        for flag in _FLAGS:
            if given[flag] is None:  # only a message may leave it open
                raise fields.invalid(flag, "true or false", None)
        leads = _check_leads(self.leads)
        samples_uv = check_samples(self.samples_uv, len(leads))
        values = _fields_of(header, leads, len(samples_uv))
        values["samples_uv"] = samples_uv
        values["lead_off"] = check_lead_off(self.lead_off, leads)
        values["battery_pc"] = check_battery(_builtin("battery_pc", self.battery_pc))
        vars(self).update(values)

    @cached_property
    def end_index(self) -> int:
        """The index of the sample after this frame's last."""
        return self.index + len(self.samples_uv)

    @property
    def duration_s(self) -> float:
        return (self.end_index - self.index) / self.fs_hz


Frame.samples_uv = _OnFirstUse()  # type: ignore[assignment]


class SentFrame(Struct, frozen=True, eq=False):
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
    return _build_frame(_parse(payload), [])


def read_frame(payload: bytes) -> SentFrame:
    """Like `decode_frame`. A mistake in `lead_off` or `battery_pc` must not cost the ECG."""
    message = _parse(payload)
    errors: list[ProtocolError] = []
    frame = _build_frame(message, errors)
    if packed := frame.packed_counts:
        return SentFrame(frame, errors, packed.counts(), packed.uv_per_lsb)
    kind, n_leads = message.format or "i16", len(frame.leads)
    counts = decode_counts(message.samples, kind, n_leads)
    if counts.dtype.kind == "f" and counts.size and not counts.min() > MISSING[kind]:
        counts = np.where(np.isnan(frame.samples_uv), np.nan, counts)
    return SentFrame(frame, errors, counts, check_gains(message.uv_per_lsb, n_leads))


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
        "samples": counts.astype(FORMATS[kind]).tobytes(),
        **{flag: getattr(frame, flag) or None for flag in _FLAGS},
        "lead_off": frame.lead_off or None,
        "battery_pc": frame.battery_pc,
        "resend_from": frame.resend_from,
    }
    return bytes(msgpack.packb({k: v for k, v in document.items() if v is not None}))


def _parse(payload: bytes) -> _Message:
    """msgspec reads a usual frame in one step. The other parsers accept more, and name the cause
    of a refusal."""
    if len(payload) <= fields.MAX_PAYLOAD_BYTES:
        try:
            return _USUAL_MESSAGE.decode(payload)
        except (msgspec.DecodeError, UnicodeError):
            pass
    if not payload:
        raise ProtocolError("malformed", "the message is empty")
    is_json = payload[0] in _JSON_FIRST_BYTES
    document = fields.parse_json_object(payload) if is_json else _parse_msgpack_map(payload)
    if type(version := document.get("v")) is not int or version != VERSION:
        raise ProtocolError(
            "unsupported_version", f"'v' must be {VERSION}, but is {quote(version)}"
        )
    document["time_us"] = _rounded(document.get("time_us"))
    given: dict[str, Any] = {key: document.get(key) for key in _Message.__struct_fields__}
    return _Message(**given | msgspec.structs.asdict(fields.validate(document, _MessageSchema)))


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


def _build_frame(message: _Message, errors: list[ProtocolError]) -> Frame:
    """Check the rest of a message. What is wrong with the device's status goes into `errors`."""
    leads, kind, samples = _check_leads(message.leads), message.format or "i16", message.samples
    if kind == "i16" and type(samples) is bytes:
        rows = count_rows(samples, kind, len(leads))
        packed = PackedSamples(samples, check_gains(message.uv_per_lsb, len(leads)))
        values = _fields_of(message, leads, rows)
        values["packed_counts"] = packed
    else:
        counts = decode_counts(samples, kind, len(leads))
        gains = check_gains(message.uv_per_lsb, len(leads))
        values = _fields_of(message, leads, len(counts))
        values["samples_uv"] = to_microvolts(counts, kind, gains)
    try:
        if message.lead_off is not None:
            values["lead_off"] = check_lead_off(message.lead_off, leads)
    except ProtocolError as error:
        errors.append(fields.ignored(error))
    try:
        if message.battery_pc is not None:
            values["battery_pc"] = check_battery(message.battery_pc)
    except ProtocolError as error:
        errors.append(fields.ignored(error))
    frame = object.__new__(Frame)  # `Frame(...)` would check and copy the samples again
    object.__setattr__(frame, "__dict__", values)
    return frame


def _fields_of(header: _HeaderSchema, leads: tuple[str, ...], n_samples: int) -> dict[str, Any]:
    """Return a frame's attributes, but for its samples and with no status of the device."""
    if n_samples > MAX_FRAME_S * header.fs:
        raise ProtocolError(
            "too_large",
            f"the frame holds {n_samples / header.fs:.1f} s of signal; "
            f"the limit is {MAX_FRAME_S:g} s",
        )
    return {
        "session": header.session,
        "index": header.index,
        "end_index": header.index + n_samples,
        "fs_hz": header.fs,
        "leads": leads,
        "time_us": header.time_us,
        "highpass_hz": header.highpass_hz,
        "last": header.last or False,
        "lead_off": (),
        "battery_pc": None,
        "backfill": header.backfill or False,
        "receipt": header.receipt or False,
        "resend_from": header.resend_from,
    }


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
