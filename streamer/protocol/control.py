"""Profiles and commands: the messages in which gateways and operators configure a device."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, get_args

from msgspec import Meta, Struct

from streamer.protocol import fields
from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.errors import ProtocolError, quote

_SEXES = {"m": True, "male": True, "f": False, "female": False}

VERDICTS = ("true", "false", "unsure")
LONGEST_PAUSE_MIN = 120

_CommandName = Literal[
    "reset_baseline",
    "acknowledge",
    "discharge",
    "admit",
    "set_limits",
    "pause_alerts",
    "resume_alerts",
    "review",
]
_COMMON_KEYS = ("command", "by", "stay", "actor", "v")
_LONGEST_TEXT = 256
_NUMBERS = ("age", "lvef", "utc_offset_min", "st_threshold_uv")
_Text = Annotated[str, fields.text(_LONGEST_TEXT)]
_Age = Annotated[float, fields.number_from(0, 300)]
_Threshold = Annotated[float, fields.number_from(1, 10_000)]
_AlertKinds = Annotated[
    tuple[Annotated[str, fields.text(64)], ...],
    Meta(max_length=32, description="a list of up to 32 alert kinds, of 1 to 64 characters each"),
]


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The patient who wears a device, and their settings. `muted` alert kinds are not raised."""

    patient: str | None = None
    age: float | None = None
    sex: str | None = None
    lvef: float | None = None
    utc_offset_min: float | None = None
    st_threshold_uv: float | None = None
    muted: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits that the staff have set for one patient. None leaves the default."""

    min_rate_bpm: float | None = None
    max_rate_bpm: float | None = None
    st_threshold_uv: float | None = None

    def rate_range(self, min_bpm: float, max_bpm: float) -> tuple[float, float]:
        """Return the limits of the rate, given their defaults."""
        low = min_bpm if self.min_rate_bpm is None else self.min_rate_bpm
        return low, self.max_rate_bpm or max_bpm

    def changed(self, changes: Mapping[str, float | None], *default_bpm: float) -> "Limits":
        """Return these limits with some replaced. Raises `ProtocolError` if they would cross."""
        limits = replace(self, **changes)
        low, high = limits.rate_range(*default_bpm)
        if low >= high:
            text = f"the lower rate limit, {low:g} bpm, must be below the upper one, {high:g} bpm"
            raise ProtocolError("invalid_field", text)
        return limits


@dataclass(frozen=True)
class Command:
    """An operator's instruction. Each field goes with the commands that have its key, except that
    `limits` holds the keys of `set_limits`.

    `at` is when the command was given, in ISO 8601. The service sets it for commands from its
    dashboard.
    """

    command: str
    alert: str | None = None
    by: str | None = None
    at: str | None = None
    patient: str | None = None
    age: float | None = None
    sex: str | None = None
    ward: str | None = None
    limits: Mapping[str, float | None] | None = None
    minutes: float | None = None
    kinds: tuple[str, ...] | None = None
    verdict: str | None = None
    note: str | None = None


class ReadProfile(NamedTuple):
    """A profile without its `invalid` values. `unknown` names keys and kinds without effect."""

    profile: Profile
    invalid: list[ProtocolError]
    unknown: list[ProtocolError]


class _ProfileSchema(Struct):
    patient: _Text | None = None
    age: _Age | None = None
    sex: _Text | None = None
    lvef: Annotated[float, fields.number_from(0, 100)] | None = None
    utc_offset_min: Annotated[float, fields.number_from(-1440, 1440)] | None = None
    st_threshold_uv: _Threshold | None = None
    muted: _AlertKinds | None = None


class _CommandSchema(Struct):
    command: Annotated[
        _CommandName, Meta(description="one of " + ", ".join(get_args(_CommandName)))
    ]


class _AcknowledgeSchema(Struct):
    alert: _Text
    by: _Text | None = None


class _AdmitSchema(Struct):
    patient: _Text
    age: _Age | None = None
    sex: _Text | None = None
    ward: _Text | None = None


class _LimitsSchema(Struct):
    min_rate_bpm: Annotated[float, fields.number_from(0, 300)] | None = None
    max_rate_bpm: Annotated[float, fields.number_from(20, 350)] | None = None
    st_threshold_uv: _Threshold | None = None


class _PauseSchema(Struct):
    minutes: Annotated[
        float,
        Meta(gt=0, le=LONGEST_PAUSE_MIN, description=f"above 0, and at most {LONGEST_PAUSE_MIN}"),
    ]
    kinds: _AlertKinds | None = None


class _ReviewSchema(Struct):
    alert: _Text
    verdict: Annotated[
        Literal["true", "false", "unsure"], Meta(description="true, false or unsure")
    ]
    note: Annotated[str, fields.text(2000)] | None = None
    by: _Text | None = None


def is_male(sex: str | None) -> bool | None:
    """Read `male`, `female`, `m` or `f`, in any case. Anything else is None."""
    return _SEXES.get((sex or "").strip().casefold())


def decode_profile(payload: bytes) -> Profile:
    """Decode a profile, or raise `ProtocolError` if any value in it is invalid."""
    profile, invalid, _ = read_profile(payload)
    if invalid:
        raise invalid[0]
    return profile


def read_profile(payload: bytes) -> ReadProfile:
    """Decode as much of a profile as is valid, because a new patient must always take effect.

    An empty payload, which deletes a retained profile, is an empty one. Raises `ProtocolError` if
    the payload does not even say who the patient is.
    """
    document = _with_tidy_text(
        fields.parse_json_object(payload) if payload else {}, "patient", "sex"
    )
    values, invalid, unknown = {}, [], []
    if isinstance(name := document.get("patient"), str) and len(name) > _LONGEST_TEXT:
        digest = hashlib.sha256(ascii(name).encode()).hexdigest()[:8]  # keeps long names apart
        document["patient"] = f"{name[: _LONGEST_TEXT - 12]}... {digest}"
        text = f"'patient' must have at most {_LONGEST_TEXT} characters, but has {len(name)}"
        invalid.append(ProtocolError("invalid_field", text))
    for key, annotation in fields.types_of(_ProfileSchema):
        value = document.pop(key, None)
        try:
            values[key] = fields.check(
                key, _as_number(value) if key in _NUMBERS else value, annotation
            )
        except ProtocolError as error:
            if key == "patient":
                raise
            invalid.append(error)
    muted = values["muted"] = values.get("muted") or ()
    for names, problem in (
        ([kind for kind in muted if kind not in ALERT_KINDS], "'muted' has no kind of alert named"),
        ([key for key in document if key != "v"], "a profile has no key named"),
    ):
        if names:
            text = f"{problem} {', '.join(map(quote, names[:8]))}"
            unknown.append(ProtocolError("invalid_field", text))
    return ReadProfile(Profile(**values), invalid, unknown)


def decode_command(payload: bytes) -> Command:
    """Decode a command, or raise `ProtocolError`."""
    document = fields.parse_json_object(payload)
    name = fields.validate(document, _CommandSchema).command
    match name:
        case "acknowledge":
            checked = fields.validate(_with_tidy_text(document, "by"), _AcknowledgeSchema)
            return Command(name, checked.alert, checked.by)
        case "admit":
            return _read_admission(document)
        case "set_limits":
            return _read_limits(document)
        case "pause_alerts":
            return _read_pause(document)
        case "review":
            if isinstance(document.get("verdict"), bool):
                document["verdict"] = str(document["verdict"]).lower()
            review = fields.validate(_with_tidy_text(document, "by", "note"), _ReviewSchema)
            return Command(name, review.alert, review.by, verdict=review.verdict, note=review.note)
    return Command(name)


def command_document(command: Command) -> dict[str, Any]:
    """Return the JSON object that `decode_command` reads."""
    document = {key: value for key, value in vars(command).items() if value is not None}
    return document.pop("limits", {}) | document


def _read_admission(document: dict[str, Any]) -> Command:
    for key in ("patient", "sex", "ward"):
        if isinstance(document.get(key), str):
            document[key] = document[key].strip()
    document = _with_tidy_text(document, "patient", "sex", "ward")
    who = fields.validate(document | {"age": _as_number(document.get("age"))}, _AdmitSchema)
    return Command("admit", patient=who.patient, age=who.age, sex=who.sex, ward=who.ward)


def _read_limits(document: dict[str, Any]) -> Command:
    names = _LimitsSchema.__struct_fields__
    _refuse_other_keys(document, names)
    if not (given := {key: _as_number(document[key]) for key in names if key in document}):
        raise ProtocolError("invalid_field", f"'set_limits' needs any of {', '.join(names)}")
    checked = fields.validate(given, _LimitsSchema)
    return Command("set_limits", limits={key: getattr(checked, key) for key in given})


def _read_pause(document: dict[str, Any]) -> Command:
    _refuse_other_keys(document, _PauseSchema.__struct_fields__)
    pause = fields.validate(
        document | {"minutes": _as_number(document.get("minutes"))}, _PauseSchema
    )
    if pause.kinds == ():
        raise ProtocolError("invalid_field", "'kinds' is empty: name some, or leave it out")
    for kind in pause.kinds or ():
        if kind not in ALERT_KINDS:
            raise ProtocolError("invalid_field", f"there is no kind of alert named {quote(kind)}")
    return Command("pause_alerts", minutes=pause.minutes, kinds=pause.kinds)


def _refuse_other_keys(document: dict[str, Any], own: tuple[str, ...]) -> None:
    """A misspelt key could leave a limit as it was, or pause every alert instead of one."""
    for key in document:
        if key not in (*own, *_COMMON_KEYS):
            text = f"{document['command']!r} has no key {quote(key)}, only {', '.join(own)}"
            raise ProtocolError("invalid_field", text)


def _as_number(value: object) -> object:
    """Forms often give numbers as text, and empty text for none."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value) if value.strip() else None
    return value


def _with_tidy_text(document: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Under these keys, drop empty text, and turn numbers (such as hospital numbers) into text."""
    for key in keys:
        if type(value := document.get(key)) in (int, float):
            document[key] = str(value).removesuffix(".0")
        elif value == "":
            del document[key]
    return document
