"""What the monitor reports: results, alerts and heart-rate variability, and their JSON form."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from operator import attrgetter
from typing import Any, Literal

import msgspec

from streamer.protocol.frames import VERSION

AlertState = Literal["raised", "acknowledged", "cleared"]
Rhythm = Literal[
    "sinus",
    "atrial_fibrillation",
    "ventricular_tachycardia",
    "ventricular_fibrillation",
    "asystole",
    "paced",
    "other",
]

ALERT_ID = "[0-9A-Za-z_-]{1,64}"
"""A pattern that every alert's id matches."""
DAY_S = 86_400

OLD_SIGNAL_S = 30.0
"""Signal that is this old when it arrives no longer shows the present."""

PAPER_MODELS = ("cdg-stt-mlp", "entropy")
"""The models whose scores a result has as `paper_scores`."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"))
_FAST_ENCODER = msgspec.json.Encoder()


@dataclass(frozen=True)
class Quality:
    """Whether the signal could be judged. `reasons` says why there is no score."""

    ok: bool
    reasons: tuple[str, ...] = ()
    bad_leads: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Beats:
    """Times of each beat's R peak, J point, T end and QRS onset; None where not measured.

    `label` is each beat's class: N, S, V or Q.
    """

    r_s: tuple[float, ...] = ()
    j_s: tuple[float | None, ...] = ()
    t_end_s: tuple[float | None, ...] = ()
    qrs_onset_s: tuple[float | None, ...] = ()
    label: tuple[str, ...] = ()


@dataclass(frozen=True)
class Driver:
    """A finding behind a positive score, its leads, and its share of what raised the score."""

    finding: str
    leads: tuple[str, ...]
    share: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """The analysis of one 10-second window."""

    device: str
    session: str
    start_s: float
    end_s: float
    time: str | None
    quality: Quality
    heart_rate_bpm: float | None = None
    rhythm: Rhythm | None = None
    beats: Beats = Beats()
    pauses_s: tuple[tuple[float, float], ...] = ()
    st_uv: Mapping[str, float] = field(default_factory=dict)
    st_change_uv: Mapping[str, float] = field(default_factory=dict)
    score: float | None = None
    positive: bool | None = None
    model: str | None = None
    explanation: tuple[Driver, ...] = ()
    cdg: Mapping[str, float] | None = None
    serial_score: float | None = None
    features: Mapping[str, float] | None = None
    paper_scores: Mapping[str, float] = field(default_factory=dict)
    coverage: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        """Return the message that the service publishes."""
        message = {"v": VERSION, "type": "result", **_plain(self)}
        if self.features is None:
            del message["features"]
        return message


_RESULT_KEYS = tuple(each.name for each in fields(Result))
_result_values = attrgetter(*_RESULT_KEYS)
_ResultMessage = msgspec.defstruct("_ResultMessage", ["v", "type", *_RESULT_KEYS])


@dataclass(frozen=True, kw_only=True)
class Alert:
    """One change in the state of an alert. All states of one alert share its `id`.

    A `retrospective` alert was found in signal that came too late for the live analysis.
    """

    id: str
    device: str
    session: str
    kind: str
    state: AlertState
    severity: str
    onset_s: float
    at_s: float
    time: str | None
    message: str
    evidence: Mapping[str, object] = field(default_factory=dict)
    retrospective: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return the message that the service publishes."""
        message = {"v": VERSION, "type": "alert", **_plain(self)}
        if not self.retrospective:
            del message["retrospective"]
        return message


@dataclass(frozen=True, kw_only=True)
class Hrv:
    """The heart-rate variability of one 5-minute segment, or the `reason` why it has none."""

    device: str
    session: str
    start_s: float
    end_s: float
    time: str | None
    parameters: Mapping[str, float | None] | None
    reason: str | None

    def to_dict(self) -> dict[str, Any]:
        """Return the message that the service publishes."""
        return {"v": VERSION, "type": "hrv", **_plain(self)}


@dataclass(frozen=True)
class HrvPart:
    """The day or the night: its hours of accepted segments, and their mean parameters."""

    hours: float
    parameters: Mapping[str, float | None] | None


@dataclass(frozen=True)
class HrvScore:
    """How much a day resembles `target`, or the `reason` why that is not known."""

    score: float | None
    reason: str | None
    model: str
    target: str
    experimental: bool


@dataclass(frozen=True, kw_only=True)
class HrvSummary:
    """The mean of a day's segments: once when enough are in, and `complete` after 24 hours."""

    device: str
    session: str
    start_s: float
    end_s: float
    time: str | None
    complete: bool
    hours: float
    parameters: Mapping[str, float | None] | None
    reason: str | None
    day: HrvPart | None
    night: HrvPart | None
    classifier: HrvScore | None

    def to_dict(self) -> dict[str, Any]:
        """Return the message that the service publishes."""
        return {"v": VERSION, "type": "hrv_summary", **_plain(self)}


Event = Result | Alert | Hrv | HrvSummary


def to_json(message: Mapping[str, Any]) -> str:
    """Serialise a message as one line of strict, ASCII JSON."""
    return _ENCODER.encode(message)


def encode_event(event: Event) -> bytes:
    """Return an event's message as `to_json` writes it, in bytes.

    A result, which each window has, takes a faster way. That may spell a number differently, such
    as 0.00001 for 1e-05.
    """
    if isinstance(event, Result):
        message: Any = _ResultMessage(VERSION, "result", *_result_values(event))
        if event.features is None:
            message.features = msgspec.UNSET
        try:
            encoded = _FAST_ENCODER.encode(message)  # it writes NaN as null
            if encoded.isascii():
                return encoded
        except (TypeError, UnicodeEncodeError):  # a number of numpy's, or a lone surrogate
            pass
    return to_json(event.to_dict()).encode()


def format_time(time_us: float) -> str | None:
    """Return Unix microseconds as ISO 8601 in UTC, to the millisecond; None if off the calendar."""
    try:
        minute, ms = divmod(round(time_us / 1000), 60_000)
        start = _format_minute(minute)
    except OverflowError:
        return None
    digits = str(100_000 + ms)  # quicker than two formats with leading zeros
    return f"{start}:{digits[1:3]}.{digits[3:]}Z" if ms % 1000 else f"{start}:{digits[1:3]}Z"


def parse_time(text: str) -> float:
    """Return the Unix time of a message's `time`."""
    return datetime.fromisoformat(text).timestamp()


def format_elapsed(seconds: float) -> str:
    """Return seconds of signal as H:MM:SS."""
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


@lru_cache(maxsize=1024)
def _format_minute(minute: int) -> str:
    return (_EPOCH + timedelta(minutes=minute)).isoformat(timespec="minutes").removesuffix("+00:00")


def _plain(value: Any) -> Any:
    """Return a value as JSON holds it: in dictionaries and lists, with None for NaN."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    # Most items are finite floats, for which x - x is 0. Testing that here saves a call for each.
    if isinstance(value, tuple | list):
        return [x if type(x) is float and x - x == 0 else _plain(x) for x in value]
    if is_dataclass(value):
        return {name: _plain(getattr(value, name)) for name in value.__dataclass_fields__}
    if isinstance(value, Mapping):
        return {k: x if type(x) is float and x - x == 0 else _plain(x) for k, x in value.items()}
    return value
