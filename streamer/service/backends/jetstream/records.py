"""What the state stream holds about one device. The keys are part of the stored format."""

import zlib
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import msgspec

from streamer.service.summary import DeviceSummary
from streamer.views.encoding import pack, unpack


class Blob(NamedTuple):
    """A pointer to large content, which is split into `chunks` messages in one of two slots."""

    slot: Annotated[int, msgspec.Meta(ge=0, le=1)]
    chunks: Annotated[int, msgspec.Meta(ge=0, le=10_000)]
    crc: int

    def matches(self, content: bytes) -> bool:
        return zlib.crc32(content) == self.crc


@dataclass(kw_only=True)
class DeviceRecord:
    """A device's record. It is stored as one message, so all of it changes at once."""

    summary: DeviceSummary
    checkpoint_seq: int
    """The checkpoint includes the device's log entries up to this `seq`."""
    checkpoint: Blob | None = None
    undelivered: list[tuple[str, str]] = field(default_factory=list)
    """The route and the payload of each message in the outbox, if they fit in the record."""
    undelivered_blob: Blob | None = None
    """Where those messages are if they do not fit."""
    skipped_seqs: list[int] = field(default_factory=list)
    is_forgotten: bool = False

    def encode(self) -> bytes:
        stored = _StoredRecord(
            base=self.checkpoint_seq,
            done=self.summary.done,
            standing=self.summary.stored_fields(),
            status=self.summary.status,
            checkpoint=self.checkpoint,
            unsent=self.undelivered,
            spilled=self.undelivered_blob,
            faults=self.skipped_seqs,
            is_gone=self.is_forgotten,
        )
        return pack(msgspec.structs.asdict(stored))

    @classmethod
    def decode(cls, device: str, payload: bytes) -> "DeviceRecord | None":
        """Return the record, or None if it is damaged."""
        try:
            stored = msgspec.convert(unpack(payload), _StoredRecord)
            summary = DeviceSummary.from_stored(device, stored.done, stored.standing, stored.status)
        except (ValueError, TypeError):
            return None
        return cls(
            summary=summary,
            checkpoint_seq=stored.base,
            checkpoint=stored.checkpoint,
            undelivered=stored.unsent,
            undelivered_blob=stored.spilled,
            skipped_seqs=stored.faults,
            is_forgotten=stored.is_gone,
        )


class _StoredRecord(msgspec.Struct):
    """A record under its stored keys. Version 0.1.0 refuses a record that has any other key."""

    base: int
    done: int
    standing: dict[str, Any]
    status: str | None
    checkpoint: Blob | None
    unsent: list[tuple[str, str]]
    spilled: Blob | None
    faults: list[int]
    is_gone: bool
