"""Reading a stay's rows from the history, a page at a time, so that commits can come between."""

from collections.abc import AsyncIterator

from streamer.protocol.fields import INT64_MAX
from streamer.service.messages import HistoryRow, Table
from streamer.service.rows import ReadPage

_PAGE = 500


async def pages_before(
    read: ReadPage, table: Table, device: str, stay: int, before_at: float
) -> AsyncIterator[list[HistoryRow]]:
    """Yield the rows that were stored before a Unix time, newest first."""
    before = await _first_id_from(read, table, before_at)
    while page := await read(table, before, _PAGE, device, stay):
        yield page
        before = page[-1].id
        if len(page) < _PAGE:
            return


async def _first_id_from(read: ReadPage, table: Table, at: float) -> int:
    """Rows are stored in the order of time, so this bisects their ids."""
    newest = await read(table, INT64_MAX, 1, None, None)
    if not newest or newest[0].at < at:
        return INT64_MAX
    low, high = 0, newest[0].id
    while high - low > 1:
        middle = (low + high) // 2
        found = await read(table, middle + 1, 1, None, None)
        low, high = (middle, high) if not found or found[0].at < at else (low, found[0].id)
    return high
