"""FHIR's data types, with the limits that the standard sets on their values."""

import re
import uuid
from datetime import UTC, datetime, timedelta
from typing import Any

Json = dict[str, Any]

_UCUM = "http://unitsofmeasure.org"
_ID_NAMESPACE = uuid.UUID("c1f5d0a4-6b0e-4f0c-9a57-2f3d8e71b6a9")  # a change would double every id
_NOT_IN_STRINGS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_UNIX_S, _LAST_UNIX_S = -62_135_596_800, 253_402_300_799  # the years 1 to 9999


def resource_id(*parts: str | float | None) -> str:
    """Return a UUID that depends only on the parts, and shows none of them."""
    return str(uuid.uuid5(_ID_NAMESPACE, ascii(parts)))


def string(text: str) -> str:
    """Return text as FHIR allows it. A forbidden character is written as `\\uXXXX`, so that
    different ids stay different. Blank text is forbidden as a whole."""
    pattern = _NOT_IN_STRINGS if text.strip() else re.compile(r"\s")
    return pattern.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def instant(unix_s: float) -> str:
    moment = _EPOCH + timedelta(seconds=round(min(max(unix_s, _FIRST_UNIX_S), _LAST_UNIX_S), 3))
    moment += timedelta(microseconds=500)  # `isoformat` rounds down
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def period(from_unix_s: float, to_unix_s: float) -> Json:
    return {"start": instant(from_unix_s), "end": instant(max(from_unix_s, to_unix_s))}


def quantity(value: float, ucum_unit: str) -> Json:
    return {"value": value, "unit": ucum_unit, "system": _UCUM, "code": ucum_unit}


def concept(text: str, *codings: Json) -> Json:
    return {"coding": list(codings), "text": string(text)}


def full_url(resource: Json) -> str:
    return f"urn:uuid:{resource['id']}"


def reference(resource: Json) -> Json:
    """Refer to another entry of the same bundle."""
    return {"reference": full_url(resource)}
