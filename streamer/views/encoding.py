"""A view's forms: as a dictionary, as JSON and as MessagePack.

A view is plain data for a page to draw. Each signal in it is bytes: little-endian 16-bit
microvolts, one lead after another. This module imports no analysis code, so that the service's
main process can use it.
"""

import base64
import json
from collections.abc import Mapping
from typing import Any

import msgpack

View = dict[str, Any]

MISSING = -(2**15)
"""The value that stands for a sample that was not received."""

_ENCODER = json.JSONEncoder(
    allow_nan=False, separators=(",", ":"), default=lambda data: base64.b64encode(data).decode()
)


def as_json(view: Mapping[str, Any]) -> str:
    """Return a view as JSON, with its signals in base64."""
    return _ENCODER.encode(view)


def pack(view: Mapping[str, Any]) -> bytes:
    return bytes(msgpack.packb(view, unicode_errors="surrogatepass"))


def unpack(packed: bytes) -> View:
    return dict(msgpack.unpackb(packed, unicode_errors="surrogatepass"))
