"""Taking `Changes` first into the log, and from there into the tables."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from streamer.service.backends.sqlite.changes import Changes, apply_changes, note_applied
from streamer.service.backends.sqlite.database import Database, delete_rows
from streamer.service.backends.sqlite.records import Record
from streamer.service.backends.sqlite.segments import Place, Segments
from streamer.service.messages import Table

_NOTHING = Changes()


class _Logged(NamedTuple):
    """`spent_seqs` are the rows of `journal` that the changes' checkpoints include."""

    changes: Changes
    place: Place
    spent_seqs: Sequence[int]


class ChangeLog:
    """Changes gather in `open`, and go into the log with the next append, whatever its cause."""

    def __init__(self, database: Database, segments: Segments) -> None:
        self.open = Changes()
        self.appended_at = 0.0
        """The monotonic time of the last append."""
        self._database = database
        self._segments = segments
        self._being_written: deque[Changes] = deque()
        self._logged: list[_Logged] = []  # the event loop adds, and the database's thread removes
        self._n_logged = self._n_applied = 0

    def append(
        self, records: list[Record], on_written: Callable[[list[Place]], Sequence[int]]
    ) -> asyncio.Future[None]:
        """Write the records and the open changes, all or none. `on_written` is as in `Segments`,
        and returns the rows of `journal` that are no longer needed."""
        self.appended_at = time.monotonic()
        if (changes := self.open) == _NOTHING:
            return self._segments.append(records, on_written)
        self.open, changes.at = Changes(), time.time()

        def on_all_written(places: list[Place]) -> None:
            self._being_written.popleft()
            self._logged.append(_Logged(changes, places[-1], on_written(places[:-1])))
            self._n_logged += 1

        self._being_written.append(changes)
        return self._segments.append([*records, changes.to_record()], on_all_written)

    async def flush(self) -> None:
        """Return once all changes so far are in the log."""
        if self.open != _NOTHING:
            await self.append([], lambda _: ())
        elif self._being_written:
            await self._segments.wait_until_written()

    async def apply_if_about(self, table: Table) -> None:
        """Prepare for using one table. Alert evidence counts as part of `alerts`."""
        logged = [each.changes for each in self._logged.copy()]
        if any(each.is_about(table) for each in (*logged, *self._being_written, self.open)):
            await self.flush()
            await self.apply()

    def apply(self) -> Awaitable[None]:
        return self._database.call(self.applier())

    def applier(self) -> Callable[[], None]:
        """Return a function for the database's thread, which applies the changes that are in the
        log by now, and no later ones. If it fails, they stay for the next attempt."""
        count = self._n_logged

        def apply() -> None:
            if logged := self._logged[: count - self._n_applied]:
                self._database.transact(lambda: self._apply(logged))
                del self._logged[: len(logged)]
                self._n_applied = count

        return apply

    def _apply(self, logged: list[_Logged]) -> None:
        connection, last = self._database.connection, logged[-1].place
        apply_changes(connection, [each.changes for each in logged])
        delete_rows(connection, "journal", [seq for each in logged for seq in each.spent_seqs])
        note_applied(connection, last.segment.number, last.offset + last.size)
