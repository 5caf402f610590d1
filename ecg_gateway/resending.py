"""Sending lost live frames again in time for the live analysis, which waits for them."""

from collections.abc import Iterable
from dataclasses import dataclass

import msgpack

from ecg_gateway.spool import Spooled

# The live analysis cannot wait for more than this to arrive.
_PROMISED_S, _PROMISED_BYTES = 60.0, 1 << 20


@dataclass
class _Unreceipted:
    frame: Spooled
    added_at: float
    may_resend_at: float = 0.0


class Resender:
    """Knows the recent live frames that have no receipt, back to the last break in their indices.

    `resend_from` promises the service that each of them will come again if it is lost. A frame
    counts as lost when a later one has a receipt, or when none has had one for `wait_s`.
    """

    def __init__(self, wait_s: float) -> None:
        self._wait_s = wait_s
        self._resend_from = 0
        self._newest: _Unreceipted | None = None
        self._frames: dict[int, _Unreceipted] = {}
        self._size = 0
        self._receipted_id = 0
        self._resend_all_at = 0.0

    def add(self, frame: Spooled, now: float) -> bytes:
        """Take a live frame, and return its payload with the promise."""
        document = msgpack.unpackb(frame.payload)
        if document.get("last"):
            self.withdraw()
            return frame.payload
        if not (self._newest and frame.id <= self._newest.frame.id):
            if not self._goes_on_with(frame, now):
                self.withdraw()
                self._resend_from = frame.first_index
            self._keep(frame, now)
        elif frame.id not in self._frames:
            return frame.payload
        return bytes(msgpack.packb(document | {"resend_from": self._resend_from}))

    def on_connection(self, unsent: Iterable[Spooled], now: float) -> None:
        """Take the frames that have become too old to be sent live, after those given to `add`."""
        for frame in unsent:
            if not self._goes_on_with(frame, now):
                self.withdraw()
                break
            self._keep(frame, now)
        self._resend_all_at = now

    def on_receipt(self, frame_ids: Iterable[int], now: float) -> None:
        for frame_id in frame_ids:
            if receipted := self._frames.pop(frame_id, None):
                self._size -= len(receipted.frame.payload)
                self._receipted_id = max(self._receipted_id, frame_id)
                self._resend_all_at = now + self._wait_s

    def take_lost(self, now: float) -> list[Spooled]:
        """Return the frames to send again. Call it right after sending a live frame: the service
        knows of a gap only once it has the frame behind it."""
        if now >= self._resend_all_at:
            self._resend_all_at = now + self._wait_s
            return [each.frame for each in self._frames.values()]
        lost = []
        for each in self._frames.values():
            if each.frame.id < self._receipted_id and now >= each.may_resend_at:
                each.may_resend_at = now + self._wait_s / 2
                lost.append(each.frame)
        return lost

    def withdraw(self) -> None:
        """Promise none of the frames so far."""
        self._frames, self._size, self._newest = {}, 0, None

    def _goes_on_with(self, frame: Spooled, now: float) -> bool:
        if self._newest is None:
            return False
        newest, oldest = self._newest.frame, next(iter(self._frames.values()), self._newest)
        return (
            (frame.session, frame.first_index) == (newest.session, newest.end_index)
            and now - oldest.added_at <= _PROMISED_S
            and self._size <= _PROMISED_BYTES
        )

    def _keep(self, frame: Spooled, now: float) -> None:
        if not self._frames:
            self._resend_all_at = now + self._wait_s
        self._newest = _Unreceipted(frame, now)
        if not frame.is_empty:
            self._frames[frame.id] = self._newest
            self._size += len(frame.payload)
