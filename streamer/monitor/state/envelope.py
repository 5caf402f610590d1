"""The wrapper around saved state: a MessagePack map with a format number and a checksum."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgpack

from streamer.state import LaterFormatError, StateError


def wrap(version: int, body: bytes) -> bytes:
    return bytes(msgpack.packb({"format": version, "crc32": zlib.crc32(body), "body": body}))


def read(saved: bytes, newest: int) -> tuple[int, dict[str, Any]]:
    """Return the format's number, from 1 to `newest`, and the whole map."""
    try:
        document = msgpack.unpackb(saved, unicode_errors="surrogatepass")
        version = document["format"]
    except (ValueError, KeyError, TypeError):
        raise StateError("this is not a monitor's saved state, or it is cut short") from None
    if version not in range(1, newest + 1):
        is_later = type(version) is int and version > newest
        raise (LaterFormatError if is_later else StateError)(
            f"the saved state has format {version!r}; this version reads 1 to {newest}"
        )
    return version, document


def checked_body(document: dict[str, Any]) -> bytes:
    body = document.get("body")
    if not isinstance(body, bytes) or zlib.crc32(body) != document.get("crc32"):
        raise StateError("the saved state is damaged: its checksum is wrong")
    return body


@contextmanager
def damage_as_state_error() -> Iterator[None]:
    """Turn the errors that missing or ill-fitting parts of a state cause into a `StateError`."""
    try:
        yield
    except StateError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
        raise StateError(f"the saved state is damaged: {error!r:.200}") from None
