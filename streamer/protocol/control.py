"""Profiles and commands: the messages in which gateways and operators configure a device."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

from msgspec import Meta, Struct
from msgspec.structs import asdict

from streamer.protocol import fields

_SEXES = {"m": True, "male": True, "f": False, "female": False}

_CommandName = Literal["reset_baseline", "acknowledge", "discharge"]
_Text = Annotated[str, fields.text(256)]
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


@dataclass(frozen=True)
class Command:
    """An operator's instruction. `alert`, `by` and `at` go with `acknowledge`.

    `at` is when the command was given, in ISO 8601. The service sets it for commands from its
    dashboard.
    """

    command: str
    alert: str | None = None
    by: str | None = None
    at: str | None = None


class _ProfileSchema(Struct):
    patient: _Text | None = None
    age: Annotated[float, fields.number_from(0, 300)] | None = None
    sex: _Text | None = None
    lvef: Annotated[float, fields.number_from(0, 100)] | None = None
    utc_offset_min: Annotated[float, fields.number_from(-1440, 1440)] | None = None
    st_threshold_uv: Annotated[float, fields.number_from(1, 10_000)] | None = None
    muted: _AlertKinds | None = None


class _CommandSchema(Struct):
    command: Annotated[
        _CommandName, Meta(description="one of " + ", ".join(get_args(_CommandName)))
    ]


class _AcknowledgeSchema(Struct):
    alert: _Text
    by: _Text | None = None


def is_male(sex: str | None) -> bool | None:
    """Read `male`, `female`, `m` or `f`, in any case. Anything else is None."""
    return _SEXES.get((sex or "").strip().casefold())


def decode_profile(payload: bytes) -> Profile:
    """Decode a profile. An empty payload, which deletes a retained one, is an empty profile."""
    document = fields.parse_json_object(payload) if payload else {}
    checked = fields.validate(_with_tidy_text(document, "patient", "sex"), _ProfileSchema)
    checked.muted = checked.muted or ()
    return Profile(**asdict(checked))


def decode_command(payload: bytes) -> Command:
    """Decode a command, or raise `ProtocolError`."""
    document = fields.parse_json_object(payload)
    name = fields.validate(document, _CommandSchema).command
    if name != "acknowledge":
        return Command(name)
    checked = fields.validate(_with_tidy_text(document, "by"), _AcknowledgeSchema)
    return Command(name, checked.alert, checked.by)


def _with_tidy_text(document: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Under these keys, drop empty text, and turn integers (such as hospital numbers) into text."""
    for key in keys:
        if type(value := document.get(key)) is int:
            document[key] = str(value)
        elif value == "":
            del document[key]
    return document
