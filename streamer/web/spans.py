"""Reading a request's span and stay. What cannot be read is refused, never guessed."""

import math
import re
from collections.abc import Collection
from datetime import UTC, datetime

from aiohttp import web

from streamer.archive.spans import Span
from streamer.protocol.errors import quote
from streamer.protocol.events import DAY_S
from streamer.protocol.fields import INT64_MAX
from streamer.web.replies import BadRequest, number

_BY_TIME, _BY_SESSION = {"from", "to"}, {"session", "from_s", "to_s"}
_LONGEST_DAYS = 366
_WANTED = "give 'from' and 'to' in ISO 8601, or 'session', 'from_s' and 'to_s'"


def stay_of(request: web.Request) -> int | None:
    return number(request, "stay", 0, INT64_MAX, least=0) if "stay" in request.query else None


def refuse_unknown_keys(request: web.Request, others: Collection[str] = ()) -> None:
    """A misspelt span must not be taken for none."""
    for key in request.query:
        if key not in {*_BY_TIME, *_BY_SESSION, "stay", *others}:
            raise BadRequest(f"there is no parameter {quote(key)}: {_WANTED}")


def required_span(request: web.Request) -> Span:
    if (span := span_of(request)) is None:
        raise BadRequest(f"a span is needed: {_WANTED}")
    return span


def span_of(request: web.Request) -> Span | None:
    """Return None if the request has no part of a span."""
    query = request.query
    given = {key for key in query if key in _BY_TIME | _BY_SESSION}
    if not given:
        return None
    if given not in (_BY_TIME, _BY_SESSION) or any(len(query.getall(key)) > 1 for key in given):
        raise BadRequest(f"{_WANTED}, once each")
    if given == _BY_TIME:
        span = Span(_unix_s("from", query["from"]), _unix_s("to", query["to"]))
    elif query["session"]:
        from_s, to_s = (_seconds(key, query[key]) for key in ("from_s", "to_s"))
        span = Span(from_s, to_s, query["session"])
    else:
        raise BadRequest("'session' is empty")
    if not 0 < span.to_s - span.from_s <= _LONGEST_DAYS * DAY_S:
        raise BadRequest(f"a span must end after it begins, and within {_LONGEST_DAYS} days")
    return span


def _unix_s(key: str, text: str) -> float:
    """A time without a zone is UTC. An unescaped + in a URL arrives as a space."""
    mended = re.sub(r"(?<=\d\d:\d\d)([\d:.,]*) (\d\d(:?\d\d)?)$", r"\1+\2", text.strip().upper())
    try:
        moment = datetime.fromisoformat(mended)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        example = "such as 2026-03-01T03:12:00Z"
        raise BadRequest(f"'{key}' must be in ISO 8601, {example}, but is {quote(text)}") from None


def _seconds(key: str, text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < 1e17:
        raise BadRequest(f"'{key}' must be a number of seconds from 0 up, but is {quote(text)}")
    return seconds
