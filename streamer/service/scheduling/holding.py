"""Holding back the frames that can have no effect yet, so that a worker gets one item a window.

A work item costs more than the frame in it, and four frames in five only lengthen a window. With
each result, the worker says how far the signal may go on before the next one. Until then, a frame
waits if it continues the last one exactly, and differs from it only in its position and samples.
Any other entry, and any request for the device, sends the held frames on ahead of it.

A frame that asks for a receipt waits only briefly. It does not wait at all if another has just
asked, since that gateway may be waiting for each receipt before it sends more.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Literal

import msgspec

from streamer.protocol.fields import INT64_MAX
from streamer.service.messages import Entry, EntryKind
from streamer.service.worker.work import NextWindow

_MOST_BYTES = 100 << 10  # with the frame that ends the wait, they still fit one work item
_RECEIPT_HOLD_S = 2.5  # a receipt is promised within 5 s
_SELDOM_S = 4.0  # between two requests for a receipt: longer than a held one takes
_SAMPLE_BYTES = {"i16": 2, "i32": 4, "f32": 4}


class _Header(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A MessagePack frame, whose samples are not copied. Only its worker checks it in full."""

    v: int
    session: str
    index: int
    fs: float
    leads: msgspec.Raw
    uv_per_lsb: float | tuple[float, ...]
    samples: memoryview | None
    format: Literal["i16", "i32", "f32"] = "i16"
    time_us: Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)] | None = None
    highpass_hz: float | None = None
    lead_off: bool | tuple[str, ...] | None = None
    battery_pc: float | None = None
    last: bool | None = None
    backfill: bool | None = None
    receipt: bool | None = None
    resend_from: int | None = None


_read_header = msgspec.msgpack.Decoder(_Header).decode


@dataclass(eq=False, slots=True)
class HeldFrames:
    """One device's held entries. The next window is expected by the monotonic time `expires_at`."""

    entries: list[Entry] = field(default_factory=list)
    size: int = 0
    expires_at: float = 0.0
    _next_index: int = 0
    _window_index: int = 0
    _n_leads: int = 0
    _asks_receipt: bool = False
    _asked_at: float = -math.inf
    _receipt_due_at: float = math.inf
    _last_header: _Header | None = None

    @property
    def due_at(self) -> float:
        """The monotonic time by which the entries must go on."""
        return min(self.expires_at, self._receipt_due_at)

    def expect(self, window: NextWindow, expires_at: float) -> None:
        """Call this only if the worker has applied every entry that `holds` has been shown."""
        self._next_index, self._window_index, self._n_leads = window
        self.expires_at = expires_at

    def holds(self, entry: Entry, size: int, now: float) -> bool:
        """Show it each of the device's entries, in order. It keeps those that can wait."""
        if not self._goes_on_quietly(entry) or now >= self.expires_at:
            self.expires_at = 0.0
        if self._asks_receipt:
            asks_seldom, self._asked_at = now - self._asked_at >= _SELDOM_S, now
            self._receipt_due_at = now + _RECEIPT_HOLD_S if asks_seldom else now
        if now >= self.due_at or self.size + size > _MOST_BYTES:
            return False
        self.entries.append(entry)
        self.size += size
        return True

    def take(self) -> list[Entry]:
        """Return the held entries. Call this whenever `holds` has refused one."""
        entries, self.entries, self.size, self._receipt_due_at = self.entries, [], 0, math.inf
        return entries

    def _goes_on_quietly(self, entry: Entry) -> bool:
        last, self._last_header, self._asks_receipt = self._last_header, None, False
        if entry.kind != EntryKind.FRAME or len(entry.payload) > _MOST_BYTES:
            return False
        try:
            header = self._last_header = _read_header(entry.payload)
        except (ValueError, RecursionError):
            return False
        index, sample_bytes = header.index, len(header.samples or b"")
        self._asks_receipt = bool(header.receipt)
        header.index, header.time_us, header.samples, header.receipt = 0, None, None, None
        header.leads = header.leads.copy()  # or it would keep the whole payload in memory
        is_plain = sample_bytes and not (header.last or header.backfill)
        if not (is_plain and self.expires_at and index == self._next_index and header == last):
            return False
        n_samples, rest = divmod(sample_bytes, self._n_leads * _SAMPLE_BYTES[header.format])
        self._next_index += n_samples
        return not rest and self._next_index < self._window_index
