"""Parsing and type checks shared by the decoders."""

import json
import math
from numbers import Integral, Real
from typing import Any

from streamer.protocol.errors import ProtocolError, quote

MAX_PAYLOAD_BYTES = 1 << 20
INT64_MAX = 2**63 - 1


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


def invalid(key: str, expected: str, value: object) -> ProtocolError:
    """Build the error for a field that holds the wrong thing."""
    found = "missing" if value is None else quote(value)
    return ProtocolError("invalid_field", f"'{key}' must be {expected}, but is {found}")


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` if it is a finite number from `low` to `high`."""
    is_number = type(value) in (float, int) or _is_other(value, Real)
    if is_number and -1e300 < value < 1e300 and low <= value <= high:
        return float(value)
    span = f"a number from {low:g} to {high:g}" if math.isfinite(high) else "a finite number"
    raise invalid(key, span, value)


def integer(key: str, value: Any, low: int, high: int = INT64_MAX) -> int:
    """Return `value` if it is an integer from `low` to `high`."""
    is_whole = type(value) is int or _is_other(value, Integral)
    if is_whole and low <= int(value) <= high:
        return int(value)
    raise invalid(key, f"an integer from {low} to {high}", value)


def text(key: str, value: object, longest: int) -> str:
    """Return `value` if it is a string of 1 to `longest` characters."""
    if isinstance(value, str) and 1 <= len(value) <= longest:
        return value
    raise invalid(key, f"a string of 1 to {longest} characters", value)


def _is_other(value: object, kind: type) -> bool:
    """Tell whether it is such a number, as numpy's are. Asking that is slow, so it comes last."""
    return isinstance(value, kind) and not isinstance(value, bool)
