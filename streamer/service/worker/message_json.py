"""JSON for the receipt and the status, which are made for every frame or window."""

from collections.abc import Mapping
from typing import Any

import msgspec

from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION

_ENCODER = msgspec.json.Encoder()


def message_json(device: str, kind: str, body: Mapping[str, Any]) -> str:
    """Return a message whose `type` is `kind` as `to_json` would, but in less time."""
    message = {"v": VERSION, "type": kind, "device": device, **body}
    try:
        return _ENCODER.encode(message).decode("ascii")
    except (UnicodeError, TypeError):  # msgspec cannot escape text, and knows no numbers of numpy's
        return to_json(message)
