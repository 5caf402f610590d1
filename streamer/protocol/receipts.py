"""A receipt, as a gateway reads it."""

from typing import Annotated

import msgspec

from streamer.protocol.fields import INT64_MAX

_Index = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]


class Receipt(msgspec.Struct):
    """`stored` has the session's durable ranges, each as its first index and its end index."""

    session: str
    stored: list[tuple[_Index, _Index]]
    archive: bool = True
