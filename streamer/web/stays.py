"""The routes that look back over a stay: its ECG, its history, its overview and its reports."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import msgspec
from aiohttp import web

from streamer.archive.spans import ALWAYS, Span
from streamer.config.users import Role
from streamer.protocol.fields import INT64_MAX
from streamer.reports.pdf import pdf_report
from streamer.reports.summary import json_report
from streamer.service.api import NO_DEVICE, NotFound, ServiceApi
from streamer.service.archiving.stay_records import Stored, StoredStay
from streamer.service.errors import Unavailable
from streamer.service.messages import HistoryRow
from streamer.service.review import Review
from streamer.views.overview import overview
from streamer.views.stay import Excerpt
from streamer.web.access.guard import before_sending
from streamer.web.access.routes import CALLER, Route
from streamer.web.exports.common import SignalChanged
from streamer.web.exports.edf import edf_chunks
from streamer.web.exports.wfdb import wfdb_chunks
from streamer.web.replies import BadRequest, number, page_of, page_size
from streamer.web.spans import refuse_unknown_keys, required_span, span_of, stay_of

_LONGEST_JSON_S = 600
_DOWNLOADS = {
    "edf": (edf_chunks, "edf", "application/octet-stream"),
    "wfdb": (wfdb_chunks, "zip", "application/zip"),
}
_TIME_CURSOR = re.compile(r"t(-?[\d.e+]{1,30})_(\d{1,6})")


class StayRoutes:
    """The routes under `/api/devices/<device>` that take a `stay` or a span."""

    def __init__(self, api: ServiceApi, review: Review) -> None:
        self._api = api
        self._review = review

    def routes(self) -> list[Route]:
        under, role = "/api/devices/{device}", Role.viewer
        return [
            Route("GET", f"{under}/stays", self._stays, role, "filtered"),
            Route("GET", f"{under}/history", self._history, role, "stay", "open"),
            Route("GET", f"{under}/overview", self._overview, role, "stay", "open"),
            Route("GET", f"{under}/ecg", self._ecg, role, "stay", "export"),
            Route("GET", f"{under}/report.json", self._json_report, role, "stay", "export"),
            Route("GET", f"{under}/report.pdf", self._pdf_report, role, "stay", "export"),
        ]

    async def _stays(self, request: web.Request) -> web.Response:
        stays = await self._review.stays(request.match_info["device"])
        if not (stays := [each for each in stays if request[CALLER].user.sees(each["ward"])]):
            raise NotFound(NO_DEVICE)
        return web.json_response({"stays": stays})

    async def _ecg(self, request: web.Request) -> web.StreamResponse:
        refuse_unknown_keys(request, ["format"])
        span, form = required_span(request), request.query.get("format") or "json"
        if form != "json" and form not in _DOWNLOADS:
            raise BadRequest("'format' must be json, edf or wfdb")
        if form == "json" and span.to_s - span.from_s > _LONGEST_JSON_S + 1e-3:
            raise BadRequest("JSON gives at most 10 minutes: ask for format=edf or format=wfdb")
        device = request.match_info["device"]
        stored, excerpt = await self._review.ecg(device, stay_of(request), span)
        if form == "json":
            headers = {"Content-Type": "application/json"}
            return await self._stream(request, stored, _json_chunks(excerpt), headers)
        if not excerpt.n_samples:
            raise BadRequest("the span is shorter than one sample")
        write, suffix, content_type = _DOWNLOADS[form]
        name = re.sub(r"\W", "_", f"ecg_{device}", flags=re.ASCII)
        attachment = f'attachment; filename="{name}.{suffix}"'
        headers = {"Content-Type": content_type, "Content-Disposition": attachment}
        return await self._stream(request, stored, write(excerpt, name), headers)

    async def _stream(
        self,
        request: web.Request,
        stored: StoredStay,
        chunks: Iterator[bytes],
        headers: dict[str, str],
    ) -> web.StreamResponse:
        """If the archive fails midway, the connection is cut: half a file must not look whole."""
        response = web.StreamResponse(headers=headers)
        chunk = await self._review.read(stored, lambda: next(chunks, None))
        await before_sending(request)
        with suppress(ConnectionError):
            await response.prepare(request)
            try:
                while chunk is not None and request.method != "HEAD":
                    await response.write(chunk)
                    chunk = await self._review.read(stored, lambda: next(chunks, None))
            except (Unavailable, SignalChanged):
                if request.transport:
                    request.transport.abort()
        return response

    async def _history(self, request: web.Request) -> web.Response:
        """Without a span or backfill, the order in which they were stored is that of the signal."""
        summary, limit = await self._api.device(request.match_info["device"]), page_size(request)
        span, stay, cursor = span_of(request), stay_of(request), request.query.get("cursor", "")
        is_in_order = stay is None and "backfill" not in summary.parsed_status()
        if span is None and not cursor.startswith("t") and (cursor or is_in_order):
            before, stay = number(request, "cursor", INT64_MAX, INT64_MAX), summary.stay
            rows = await self._api.history("history", before, limit + 1, summary.device, stay)
            is_whole = len(rows) > limit or (cursor and not rows)
            if is_whole or not await self._review.may_have_older_results():
                return page_of("history", [(str(row.id), row.message) for row in rows], limit)
            if rows:
                return await self._last_rows(summary.device, rows)

        beyond_s, skipped = _read_cursor(cursor)
        stored = await self._review.results(summary.device, stay, span or ALWAYS)
        messages = stored.messages(newest_first=True, beyond_s=beyond_s)
        found = await self._review.read(stored, lambda: list(islice(messages, skipped + limit + 1)))
        clock_s = [round(each.clock_s, 3) for each in found[skipped : skipped + limit]]
        return page_of("history", _with_cursors(found)[skipped:], limit, clock_s=clock_s)

    async def _last_rows(self, device: str, rows: list[HistoryRow]) -> web.Response:
        """Return the history's last page. Its `next` leads on to the archive's older results."""
        page = [(str(row.id), row.message) for row in rows]
        with suppress(Unavailable):
            stored = await self._review.open_stay(device, None, ALWAYS)
            older = await self._review.read(stored, lambda: stored.messages_from(rows[-1], 4))
            for cursor, text in _with_cursors(older)[:-1]:
                if text == rows[-1].message:
                    page[-1:] = [(cursor, text), ("", "")]
        return page_of("history", page, len(rows))

    async def _overview(self, request: web.Request) -> web.Response:
        return web.json_response(await self._review.derive(*_selection(request), overview))

    async def _json_report(self, request: web.Request) -> web.Response:
        return web.json_response(await self._review.derive(*_selection(request), json_report))

    async def _pdf_report(self, request: web.Request) -> web.Response:
        body = await self._review.derive(*_selection(request), pdf_report)
        name = {"Content-Disposition": 'attachment; filename="ecg-report.pdf"'}
        return web.Response(body=body, content_type="application/pdf", headers=name)


def _selection(request: web.Request) -> tuple[str, int | None, Span | None]:
    refuse_unknown_keys(request)
    return request.match_info["device"], stay_of(request), span_of(request)


def _with_cursors(messages: list[Stored]) -> list[tuple[str, str]]:
    """A cursor is a time, and how many messages with that time have been given."""
    rows, count = [], 0
    for position, each in enumerate(messages):
        count = count + 1 if position and each.clock_s == messages[position - 1].clock_s else 1
        rows.append((f"t{each.clock_s!r}_{count}", each.text))
    return rows


def _read_cursor(cursor: str) -> tuple[float | None, int]:
    if not cursor:
        return None, 0
    with suppress(ValueError):
        if match := _TIME_CURSOR.fullmatch(cursor):
            return float(match[1]), int(match[2])
    raise BadRequest("'cursor' must be the 'next' of an earlier page")


def _json_chunks(excerpt: Excerpt) -> Iterator[bytes]:
    head = {"fs": excerpt.fs_hz, "leads": excerpt.leads, "start_unix_s": excerpt.start_unix_s}
    yield json.dumps(head, separators=(",", ":"))[:-1].encode() + b',"samples_uv":['
    for position, block in enumerate(excerpt.blocks()):
        yield b"," * bool(position) + msgspec.json.encode(block.tolist())[1:-1]  # NaN becomes null
    yield b"]}"
