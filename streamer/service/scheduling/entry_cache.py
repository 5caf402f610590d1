"""Journal entries that are still in memory, so that a live stream is never read back."""

from collections import OrderedDict
from collections.abc import Iterable

from streamer.service.messages import Entry

_LIMIT_BYTES = 16 << 20
_ENTRY_BYTES = 512  # beside the payload


class Recent:
    """The newest entries, up to a limit: a backlog gives way to what is live."""

    def __init__(self, limit_bytes: int = _LIMIT_BYTES) -> None:
        self._entries: OrderedDict[int, Entry] = OrderedDict()
        self._room_bytes = limit_bytes

    def add(self, entry: Entry) -> None:
        self._entries[entry.seq] = entry
        self._room_bytes -= _size(entry)
        while self._room_bytes < 0:
            self._room_bytes += _size(self._entries.popitem(last=False)[1])

    def take(self, seqs: Iterable[int]) -> dict[int, Entry]:
        """Return those that are here, once. A replay reads the disk, which may say otherwise."""
        found = {seq: entry for seq in seqs if (entry := self._entries.pop(seq, None))}
        self._room_bytes += sum(map(_size, found.values()))
        return found


def _size(entry: Entry) -> int:
    return len(entry.payload) + _ENTRY_BYTES
