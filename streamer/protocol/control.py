"""Profiles and commands: what gateways and operators say about a device."""

from dataclasses import dataclass
from typing import Any

from streamer.protocol import fields

_COMMANDS = ("reset_baseline", "acknowledge", "discharge")
_MAX_TEXT = 256
_MAX_MUTED = 32
_SEXES = {"m": True, "male": True, "f": False, "female": False}
_RANGES = {
    "age": (0, 300),
    "lvef": (0, 100),
    "utc_offset_min": (-1440, 1440),
    "st_threshold_uv": (1, 10_000),
}


@dataclass(frozen=True, kw_only=True)
class Profile:
    """Who wears the device. `muted` lists kinds of alert that are not raised."""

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

    `at` is when it was given, in ISO 8601. The service sets it for its dashboard.
    """

    command: str
    alert: str | None = None
    by: str | None = None
    at: str | None = None


def is_male(sex: str | None) -> bool | None:
    """Read `male`, `female`, `m` or `f`, in any case. Anything else is None."""
    return _SEXES.get((sex or "").strip().casefold())


def decode_profile(payload: bytes) -> Profile:
    """Decode a profile. An empty payload, which deletes a retained one, is an empty profile."""
    document = fields.parse_json_object(payload) if payload else {}
    values: dict[str, Any] = {
        key: fields.number(key, document[key], *span)
        for key, span in _RANGES.items()
        if document.get(key) is not None
    }
    muted = [] if document.get("muted") is None else document["muted"]
    if not isinstance(muted, list) or len(muted) > _MAX_MUTED:
        raise fields.invalid("muted", "a list of alert kinds", muted)
    return Profile(
        patient=_optional_text(document, "patient"),
        sex=_optional_text(document, "sex"),
        muted=tuple(fields.text("muted[]", kind, 64) for kind in muted),
        **values,
    )


def decode_command(payload: bytes) -> Command:
    """Decode a command, or raise `ProtocolError`."""
    document = fields.parse_json_object(payload)
    name = document.get("command")
    if name not in _COMMANDS:
        raise fields.invalid("command", "one of " + ", ".join(_COMMANDS), name)
    if name != "acknowledge":
        return Command(name)
    alert = fields.text("alert", document.get("alert"), _MAX_TEXT)
    return Command(name, alert, _optional_text(document, "by"))


def _optional_text(document: dict[str, Any], key: str) -> str | None:
    value = document.get(key)
    if value is None or value == "":
        return None
    # Hospital numbers often arrive as JSON numbers.
    return fields.text(key, str(value) if type(value) is int else value, _MAX_TEXT)
