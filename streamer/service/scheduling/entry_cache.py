"""A cache of the newest log entries, so that a live stream is never read back from the store."""

from collections import OrderedDict
from collections.abc import Iterable

from streamer.service.messages import Entry

_LIMIT_BYTES = 16 << 20
_DEVICE_BYTES = 24 << 10  # two seconds of 12 leads at 500 Hz
_OVERHEAD_BYTES = 512  # of an entry, beside its payload


class EntryCache:
    """The newest entries, up to a size. The oldest are evicted, so a backlog gives way."""

    def __init__(self, limit_bytes: int = _LIMIT_BYTES) -> None:
        self._entries: OrderedDict[int, Entry] = OrderedDict()
        self._free_bytes = limit_bytes

    def allow_for(self, more_devices: int) -> None:
        """Raise or lower the limit, so that a short delay evicts nothing on a large ward either."""
        self._free_bytes += more_devices * _DEVICE_BYTES

    def add(self, entry: Entry) -> None:
        self._entries[entry.seq] = entry
        self._free_bytes -= _size(entry)
        while self._free_bytes < 0 and self._entries:
            self._free_bytes += _size(self._entries.popitem(last=False)[1])

    def take(self, seqs: Iterable[int]) -> dict[int, Entry]:
        """Remove and return those of the entries that are here.

        A replay therefore reads the store, where an entry may have been marked as skipped since.
        """
        found = {seq: entry for seq in seqs if (entry := self._entries.pop(seq, None))}
        self._free_bytes += sum(map(_size, found.values()))
        return found


def _size(entry: Entry) -> int:
    return len(entry.payload) + _OVERHEAD_BYTES
