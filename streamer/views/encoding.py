"""The forms of a view. It is plain data, in which each signal is bytes: little-endian 16-bit
microvolts, one lead after another. A service's main process uses this without the analysis."""

import base64
import json
from collections.abc import Mapping
from typing import Any

import msgpack

View = dict[str, Any]

MISSING = -(2**15)
"""The sample that was not received."""

_ENCODER = json.JSONEncoder(
    allow_nan=False, separators=(",", ":"), default=lambda data: base64.b64encode(data).decode()
)


def as_json(view: Mapping[str, Any]) -> str:
    """Signals become base64."""
    return _ENCODER.encode(view)


def pack(view: Mapping[str, Any]) -> bytes:
    return bytes(msgpack.packb(view, unicode_errors="surrogatepass"))


def unpack(packed: bytes) -> View:
    return dict(msgpack.unpackb(packed, unicode_errors="surrogatepass"))
