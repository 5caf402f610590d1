"""What the state stream holds about one device. Its fields are a stored format."""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack

from streamer.service.errors import ClusterError
from streamer.service.worker.work import Standing


class Blob(NamedTuple):
    """Where something large lies: in `chunks` messages, in one of two slots."""

    slot: int
    chunks: int
    crc: int


@dataclass(kw_only=True)
class Record:
    """One message, so all of it changes at once.

    `checkpoint` has the effects of the log's entries up to `base`. The output of those up to `done`
    is published, or is `unsent`: pairs of a channel and a message, which are `spilled` if they do
    not fit. `faults` are entries to pass over.
    """

    base: int
    done: int = 0
    standing: Standing = field(default_factory=Standing)
    status: str | None = None
    checkpoint: Blob | None = None
    unsent: list[tuple[str, str]] = field(default_factory=list)
    spilled: Blob | None = None
    faults: list[int] = field(default_factory=list)
    is_gone: bool = False

    def encode(self) -> bytes:
        return pack(vars(self) | {"standing": vars(self.standing)})

    @classmethod
    def decode(cls, payload: bytes) -> "Record":
        try:
            values = unpack(payload)
            values |= {key: values[key] and Blob(*values[key]) for key in ("checkpoint", "spilled")}
            return cls(**values | {"standing": Standing(**values["standing"])})
        except (ValueError, KeyError, TypeError):
            raise ClusterError("a device's record in the state stream is damaged") from None


def pack(value: object) -> bytes:
    return bytes(msgpack.packb(value, unicode_errors="surrogatepass"))


def unpack(payload: bytes) -> Any:
    return msgpack.unpackb(payload, use_list=False, unicode_errors="surrogatepass")


def join(blob: Blob, chunks: list[bytes]) -> bytes:
    if zlib.crc32(whole := b"".join(chunks)) != blob.crc:
        raise ClusterError("a checkpoint in the state stream is missing, or fails its checksum")
    return whole
