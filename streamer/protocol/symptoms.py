"""The message on `events`, in which a gateway says that the wearer has marked a symptom."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from streamer.protocol import fields
from streamer.protocol.errors import ProtocolError

_LONGEST_TEXT = 1000


class Symptom(Struct, frozen=True):
    """It is placed by `time_us`, or by `session` and `index`, or else when it arrives."""

    event: Annotated[Literal["symptom"], Meta(description="symptom")]
    text: Annotated[str, Meta(description="a string")] | None = None
    time_us: Annotated[float, fields.number_from(0, 2.5e17)] | None = None
    session: Annotated[str, fields.text(64)] | None = None
    index: Annotated[int, fields.integer_from(0)] | None = None


def decode_symptom(payload: bytes) -> Symptom:
    """Decode an event, or raise `ProtocolError`. A text that is too long is shortened."""
    document = fields.parse_json_object(payload)
    if isinstance(text := document.get("text"), str):
        document["text"] = text[:_LONGEST_TEXT].strip() or None
    symptom = fields.validate(document, Symptom)
    if symptom.time_us is None and symptom.session is None and symptom.index is not None:
        raise ProtocolError("invalid_field", "'index' needs 'session'")
    return symptom
