"""One stay's records within a span, from the archive and the history together.

The archive has the results for as long as it has their signal. The history supplies older ones,
and all of them if the archive takes none. Reading blocks, so it belongs on a thread or in the
background process.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from streamer.archive.excerpts import read_excerpt
from streamer.archive.reader import StayReader
from streamer.archive.spans import ALWAYS, Span
from streamer.archive.storage import open_storage
from streamer.dsp.windows import WINDOW_S
from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.events import parse_time
from streamer.service.messages import HistoryRow
from streamer.service.worker.archiving.requests import DeviceSnapshot
from streamer.service.worker.stays import Stay
from streamer.views.stay import Excerpt, TimedMessage

_SAME_WINDOW_S = 30.0  # two results for one window are dated no further apart than this


class Stored(NamedTuple):
    """A message, when it was made, and its own text."""

    clock_s: float
    made_at: float
    message: dict[str, Any]
    text: str

    @property
    def identity(self) -> tuple[str, str, float]:
        return self.message["type"], self.message["session"], self.message["end_s"]

    @property
    def rank(self) -> tuple[float, float]:
        """Of two results for one window, the one with more of its signal counts."""
        return self.message.get("coverage", 1.0), self.made_at


@dataclass
class StoredStay:
    """Implements `StayRecords`. `location` is None without an archive. `rows` and `alert_rows` are
    from the history, oldest first. `damaged` collects the keys of files that have lost a part.
    Files that arrived before `expired_at` count as deleted.
    """

    device: str
    stay: Stay
    span: Span
    location: str | None
    snapshot: DeviceSnapshot
    expired_at: float = 0.0
    rows: Sequence[HistoryRow] = ()
    alert_rows: Sequence[HistoryRow] = ()
    damaged: set[str] = field(default_factory=set)
    is_dated: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def patient(self) -> str | None:
        return self.stay.profile.patient

    @property
    def utc_offset_min(self) -> float | None:
        return self.stay.profile.utc_offset_min

    @property
    def from_s(self) -> float:
        return self.span.from_s + (self.span_origin_s or 0.0)

    @property
    def to_s(self) -> float:
        return self.span.to_s + (self.span_origin_s or 0.0)

    @cached_property
    def span_origin_s(self) -> float | None:
        """The Unix time from which the span counts, or None if nothing of its session is kept."""
        return 0.0 if self.span.session is None else self._origin_s(self.span.session)

    @cached_property
    def reader(self) -> StayReader | None:
        if self.location is None:
            return None
        where = open_storage(self.location), self.device, self.stay.number
        since = max(self.stay.began_at, self.expired_at)
        return StayReader(*where, self.snapshot.files, since, self.damaged.add)

    def extent(self) -> tuple[float, float] | None:
        """Return the Unix times between which the archive has anything of the whole stay."""
        names = self.reader.files(ALWAYS) if self.reader else []
        return (names[0].from_unix_s, max(each.to_unix_s for each in names)) if names else None

    def archived_since(self) -> float:
        """Return the Unix time from which the archive has every result that was made."""
        if self.reader is None or self.snapshot.results_since is None:
            return math.inf
        oldest = min((name.arrived for name in self.reader.files(ALWAYS)), default=math.inf)
        return max(oldest, self.snapshot.results_since)

    def results(self) -> Iterator[TimedMessage]:
        return (TimedMessage(each.clock_s, each.message) for each in self.messages())

    def messages(
        self, newest_first: bool = False, beyond_s: float | None = None
    ) -> Iterator[Stored]:
        """Yield each result and HRV message once. With `beyond_s`, begin at that time."""
        sign, best = -1 if newest_first else 1, dict[tuple[str, str, float], Stored]()
        start_s = -math.inf if beyond_s is None else sign * beyond_s

        def take(before_s: float) -> Iterator[Stored]:
            ready = [each for each in best.values() if sign * each.clock_s < before_s]
            for each in sorted(ready, key=lambda e: (sign * e.clock_s, e.identity)):
                del best[each.identity]
                if sign * each.clock_s >= start_s:
                    yield each

        for first_s, group in self._groups(sign, start_s - _SAME_WINDOW_S):
            yield from take(first_s - _SAME_WINDOW_S)
            for each in group:
                known = best.get(each.identity)
                if self._is_inside(each) and (known is None or each.rank >= known.rank):
                    best[each.identity] = each
        yield from take(math.inf)

    def messages_from(self, row: HistoryRow, count: int) -> list[Stored]:
        """Return the first few messages from the time of one of the history's rows backwards."""
        beyond_s = self._from_row(row).clock_s + 0.001
        return list(islice(self.messages(newest_first=True, beyond_s=beyond_s), count))

    def alerts(self) -> list[TimedMessage]:
        changes: dict[tuple[str, str], TimedMessage] = {}
        spans_s: dict[str, list[float]] = {}
        for row in self.alert_rows:
            alert = json.loads(row.message)
            clock_s = self._clock_s(alert, alert["at_s"], row.at)
            changes[alert["id"], alert["state"]] = TimedMessage(clock_s, alert)
            onset_s = clock_s - alert["at_s"] + alert["onset_s"]
            span_s = spans_s.setdefault(alert["id"], [onset_s, math.inf])
            if alert["state"] == "cleared" or alert["kind"] == SYMPTOM.name:
                span_s[1] = clock_s
        from_s, to_s = self.from_s, self.to_s
        inside = {key for key, (low, high) in spans_s.items() if low < to_s and from_s <= high}
        return [change for (key, _), change in changes.items() if key in inside]

    def ecg(self, session: str, from_s: float, to_s: float) -> Excerpt | None:
        span, reader = Span(from_s, to_s, session), self.reader
        return read_excerpt(reader, span) if reader and next(reader.signal(span), None) else None

    def excerpt(self) -> Excerpt | None:
        """Return the ECG of the whole span. Raises `SpanError`."""
        return read_excerpt(self.reader, self.span) if self.reader else None

    def _groups(self, sign: int, start_s: float) -> Iterator[tuple[float, Sequence[Stored]]]:
        """Yield lists of messages, each with the earliest of their times, in the order of those.
        All times are multiplied by `sign`."""
        by_minute: dict[float, list[HistoryRow]] = defaultdict(list)
        for row in self.rows:
            by_minute[sign * self._from_row(row).clock_s // 60 * 60].append(row)
        sources: list[tuple[float, float, Any]] = [
            (s, s + 60, rows) for s, rows in by_minute.items()
        ]
        if self.reader and self.snapshot.results_since is not None:
            for name in self.reader.files(self.span):
                low_s, high_s = sorted([sign * name.from_unix_s, sign * name.to_unix_s])
                sources.append((low_s, high_s, name))
        for first_s, last_s, source in sorted(sources, key=lambda each: each[0]):
            if last_s >= start_s and isinstance(source, list):
                yield first_s, [self._from_row(row) for row in source]
            elif last_s >= start_s and self.reader:
                lines = self.reader.results(source)
                yield first_s, [Stored(s, at, json.loads(text), text) for s, at, text in lines]

    def _from_row(self, row: HistoryRow) -> Stored:
        message = json.loads(row.message)
        return Stored(
            self._clock_s(message, message["end_s"], row.at), row.at, message, row.message
        )

    def _is_inside(self, stored: Stored) -> bool:
        message, span = stored.message, self.span
        end_s = stored.clock_s if span.session is None else message["end_s"]
        length_s = min(WINDOW_S, message["end_s"] - message["start_s"])
        return span.session in (None, message["session"]) and span.overlaps(end_s - length_s, end_s)

    def _clock_s(self, message: dict[str, Any], seconds: float, made_at: float) -> float:
        if message["time"]:
            return parse_time(message["time"])
        origin_s = self._archived_origin_s(message["session"])
        return made_at if origin_s is None else origin_s + seconds

    def _origin_s(self, session: str) -> float | None:
        if (origin_s := self._archived_origin_s(session)) is not None:
            return origin_s
        own = (
            each for each in map(self._from_row, self.rows) if each.message["session"] == session
        )
        return next((each.clock_s - each.message["end_s"] for each in own), None)

    @cached_property
    def _origins_s(self) -> dict[str, float | None]:
        return {each.name: each.origin_s for each in self.snapshot.sessions.values()}

    def _archived_origin_s(self, session: str) -> float | None:
        if session not in self._origins_s:
            chunk = self.reader and next(self.reader.signal(ALWAYS._replace(session=session)), None)
            self._origins_s[session] = chunk.header.origin_s if chunk else None
        return self._origins_s[session]
