"""Finding and reading the files of one stay."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

from streamer.archive import results
from streamer.archive.chunks import Chunk
from streamer.archive.names import SIGNAL, ArchiveFile, FileName, day_of, session_digest
from streamer.archive.records import Kind, Record, leading_records, read_records
from streamer.archive.spans import Span
from streamer.archive.storage import Storage
from streamer.protocol.events import DAY_S

LONGEST_FILE_S = 3800
"""All of a file's content begins within one hour of the clock, and a chunk is short."""

_LISTED_DAYS = 3  # a longer span is found by listing the whole stay
_RESULTS_BYTES = 32 << 10  # the start of a file, which nearly always holds all its results


class StayReader:
    """Reads one stay from the storage, and from the files that are still `unwritten`.

    Files that arrived before `since` are left out. They have expired, or are those of a forgotten
    device with the same id. `on_damage` is told the key of a file that fails a checksum.
    """

    def __init__(
        self,
        storage: Storage,
        device: str,
        stay: int,
        unwritten: Iterable[ArchiveFile] = (),
        since: float = 0.0,
        on_damage: Callable[[str], object] = lambda _: None,
    ) -> None:
        self._storage = storage
        self._folder = f"{device}/{stay}"
        self._unwritten = {key: each for key, each in unwritten if self._is_own(key)}
        self._since = int(since)
        self._on_damage = on_damage
        self._all_keys: list[str] | None = None

    def files(self, span: Span, suffix: str = SIGNAL) -> list[FileName]:
        """Return the files that reach into a span, in the order in which they begin."""
        if span.session is None:
            keys, bounds = self._keys_near(span), attrgetter("from_unix_s", "to_unix_s")
        else:
            digest = f"_{session_digest(span.session)}_"
            keys, bounds = [k for k in self._keys() if digest in k], attrgetter("first_s", "end_s")
        names = filter(None, map(FileName.parse, keys))
        own = (name for name in names if name.suffix == suffix and name.arrived >= self._since)
        return sorted((name for name in own if span.overlaps(*bounds(name))), key=bounds)

    def records(self, name: FileName) -> list[Record]:
        records = list(read_records(self._read(name.key)))
        if None in records:
            self._on_damage(name.key)
        return list(filter(None, records))

    def chunks(self, name: FileName) -> list[Chunk]:
        return [Chunk.from_record(each) for each in self.records(name) if each.kind == Kind.SIGNAL]

    def results(self, name: FileName) -> list[results.ResultLine]:
        found = leading_records(self._read(name.key, _RESULTS_BYTES), Kind.RESULTS)
        found = self.records(name) if found is None else found
        return [line for r in found if r.kind == Kind.RESULTS for line in results.from_record(r)]

    def signal(self, span: Span) -> Iterator[Chunk]:
        """Yield the chunks that reach into a span, in the order in which they begin. They may
        overlap. Only the files that overlap each other are in memory at once."""

        def bounds(chunk: Chunk) -> tuple[float, float]:
            header = chunk.header
            if span.session is None:
                return header.unix_s, header.end_unix_s
            return header.index / header.fs_hz, header.end_index / header.fs_hz

        waiting: list[Chunk] = []
        for name in self.files(span):
            first_s = name.from_unix_s if span.session is None else name.first_s
            while waiting and bounds(waiting[0])[0] < first_s:
                yield waiting.pop(0)
            own = (
                each for each in self.chunks(name) if span.session in (None, each.header.session)
            )
            waiting += (each for each in own if span.overlaps(*bounds(each)))
            waiting.sort(key=lambda chunk: bounds(chunk)[0])
        yield from waiting

    def _is_own(self, key: str) -> bool:
        return key.startswith(f"{self._folder}/")

    def _read(self, key: str, most_bytes: int | None = None) -> bytes:
        return self._unwritten.get(key) or self._storage.read(key, most_bytes) or b""

    def _keys(self) -> list[str]:
        if self._all_keys is None:
            self._all_keys = list({*self._storage.keys(self._folder), *self._unwritten})
        return self._all_keys

    def _keys_near(self, span: Span) -> Iterable[str]:
        first_s = span.from_s - LONGEST_FILE_S
        if self._all_keys is not None or not span.to_s - first_s <= _LISTED_DAYS * DAY_S:
            return self._keys()
        days = {day_of(min(first_s + n * DAY_S, span.to_s)) for n in range(_LISTED_DAYS + 1)}
        listed = (key for day in days for key in self._storage.keys(f"{self._folder}/{day}"))
        return {*listed, *self._unwritten}
