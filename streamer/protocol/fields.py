"""Parsing and validation that the decoders of frames, profiles and commands share.

A message's schema is a `msgspec.Struct` whose fields carry the constraints made here. Payloads are
still parsed by `json` and `msgpack`, because msgspec's own parsers refuse input that the protocol
accepts, such as NaN in JSON, UTF-16, and lone surrogates.
"""

import json
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

from streamer.protocol.errors import ProtocolError, quote

MAX_PAYLOAD_BYTES = 1 << 20
INT64_MAX = 2**63 - 1
REFUSALS = (msgspec.ValidationError, UnicodeError)
"""What `msgspec.convert` raises. The second is for a lone surrogate where no text belongs."""

_Schema = TypeVar("_Schema", bound=Struct)


def text(longest: int) -> Meta:
    """Return the constraint for a string that is not empty."""
    expected = f"a string of 1 to {longest} characters"
    return Meta(min_length=1, max_length=longest, description=expected)


def number_from(low: float, high: float) -> Meta:
    """Return the constraint for a float from `low` to `high`. NaN fails it."""
    return Meta(ge=low, le=high, description=f"a number from {low:g} to {high:g}")


def integer_from(low: int) -> Meta:
    """Return the constraint for a 64-bit integer of at least `low`."""
    return Meta(ge=low, le=INT64_MAX, description=f"an integer from {low} to {INT64_MAX}")


def check_size(payload: bytes) -> None:
    """Refuse a payload above the protocol's limit."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ProtocolError(
            "too_large", f"the message has {len(payload)} bytes; the limit is {MAX_PAYLOAD_BYTES}"
        )


def parse_json_object(payload: bytes) -> dict[str, Any]:
    """Parse a payload that must be one JSON object."""
    check_size(payload)
    try:
        document = json.loads(payload)
    except RecursionError:
        raise ProtocolError("malformed", "the JSON is nested too deeply") from None
    except ValueError as error:
        raise ProtocolError("malformed", f"not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise ProtocolError("malformed", "the message must be a JSON object")
    return document


def validate(document: Mapping[str, Any], schema: type[_Schema]) -> _Schema:
    """Check a parsed message against its schema, or raise `ProtocolError`.

    Unknown keys are ignored. The error says what is expected in the words of the field's
    `description`, which every field must therefore have.
    """
    try:
        return msgspec.convert(document, schema)
    except REFUSALS:
        # Go field by field. That finds the wrong one, and it passes over the unknown keys that
        # msgspec refuses, such as numbers.
        return schema(
            **{key: check(key, document.get(key), kind) for key, kind in types_of(schema)}
        )


def check(key: str, value: object, annotation: Any) -> Any:
    """Check one value against `Annotated[type, constraint]`, which may be followed by `| None`."""
    try:
        return msgspec.convert(value, annotation)
    except REFUSALS:
        required = annotation if get_origin(annotation) is Annotated else get_args(annotation)[0]
        raise invalid(key, required.__metadata__[-1].description, value) from None


def integer(key: str, value: object, low: int) -> int:
    """Return `value` if it is a 64-bit integer of at least `low`."""
    return check(key, value, Annotated[int, integer_from(low)])


def invalid(key: str, expected: str, value: object) -> ProtocolError:
    """Build the error for a field that holds the wrong thing."""
    found = "missing" if value is None else quote(value)
    return ProtocolError("invalid_field", f"'{key}' must be {expected}, but is {found}")


def ignored(error: ProtocolError) -> ProtocolError:
    """Word the error for a field that was left out of a message which is otherwise used."""
    return ProtocolError(error.code, f"{error.message}. The rest of the message applies")


@cache
def types_of(schema: type[Struct]) -> list[tuple[str, Any]]:
    """Return each field's name and annotation."""
    return [(field.name, field.type) for field in msgspec.structs.fields(schema)]
