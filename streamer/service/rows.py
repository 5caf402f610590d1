"""Reading a table of the history a page at a time, so that commits can come between."""

from collections.abc import AsyncIterator, Awaitable, Callable

from streamer.protocol.fields import INT64_MAX
from streamer.service.messages import HistoryRow, Table

ReadPage = Callable[[Table, int, int, str | None, int | None], Awaitable[list[HistoryRow]]]
"""`History.read`."""

PAGE_ROWS = 500


async def newest_first(
    read: ReadPage, table: Table, device: str | None, first_page: int = PAGE_ROWS
) -> AsyncIterator[HistoryRow]:
    before, limit = INT64_MAX, first_page
    while True:
        page = await read(table, before, limit, device, None)
        for row in page:
            yield row
        if len(page) < limit:
            return
        before, limit = page[-1].id, PAGE_ROWS
