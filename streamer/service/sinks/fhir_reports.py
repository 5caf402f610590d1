"""Sending a report for each day of each stay.

A day that gains signal is noted in the store, and the note stays until the day's report has been
taken. So reports survive a restart or a failover, and late signal renews a report that was sent.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from streamer.fhir.bundles import transaction
from streamer.fhir.reports import diagnostic_report
from streamer.protocol.events import DAY_S
from streamer.service.sinks.base import DeliveryError, SinkContext
from streamer.service.sinks.fhir_client import FhirClient
from streamer.service.sinks.fhir_lookup import look_up_stay, wearer_of
from streamer.service.stay_list import StayRecord

_log = logging.getLogger(__name__)

_KIND = "fhir_report"
_CHECK_S = 2.0
# How long a day must have gained nothing: if its stay has moved on, and if only the clock has.
_QUIET_S, _QUIET_BY_CLOCK_S = 3.0, 150.0
_LONGEST_PAUSE_S, _LONGEST_RETRY_S = 60.0, 600.0


class _Day(NamedTuple):
    """`number` counts local days from 1970."""

    device: str
    stay: int
    number: int

    @property
    def key(self) -> str:
        return f"{self.device}/{self.stay}/{self.number}"

    @classmethod
    def from_key(cls, key: str) -> "_Day":
        device, stay, number = key.split("/")
        return cls(device, int(stay), int(number))


class _Note(NamedTuple):
    """What is stored about a day: its Unix times, and when it was noted."""

    from_s: float
    to_s: float
    noted_at: float


@dataclass
class _Progress:
    """What this instance remembers about a day, as Unix times.

    The last report that was taken holds all that the day had gained before `reported_at`.
    """

    gained_at: float = 0.0
    reported_at: float = 0.0
    retry_s: float = 0.0
    retry_at: float = 0.0


class DailyReports:
    """Makes the reports of this instance's devices, one at a time."""

    def __init__(self, context: SinkContext, client: FhirClient, sink_name: str) -> None:
        self._context = context
        self._client = client
        self._sink_name = sink_name
        self._progress: defaultdict[_Day, _Progress] = defaultdict(_Progress)
        self._writing = asyncio.Lock()

    async def note(self, stay: StayRecord, unix_s: float, recorded_at: float) -> None:
        """Note that the stay gained something at `recorded_at`, about the time `unix_s`."""
        offset_s = 60 * (stay.utc_offset_min or 0)
        day = _Day(stay.device, stay.stay, math.floor((unix_s + offset_s) / DAY_S))
        from_s, values = day.number * DAY_S - offset_s, self._context.store.key_values
        async with self._writing:
            progress = self._progress[day]
            if recorded_at < progress.reported_at:
                return
            progress.gained_at = max(progress.gained_at, recorded_at)
            stored = (await values.read(_KIND)).get(day.key)
            old = _Note(*stored) if stored else _Note(math.inf, -math.inf, recorded_at)
            # If the offset changes, the day grows, so that no hour falls between two reports.
            new = _Note(min(old.from_s, from_s), max(old.to_s, from_s + DAY_S), old.noted_at)
            if new != old:
                await values.write(_KIND, day.key, list(new))

    async def run(self) -> None:
        """Work until cancelled. After a failure it slows down, because each try makes a PDF."""
        pause_s = _CHECK_S
        while True:
            await asyncio.sleep(pause_s)
            try:
                await self._send_due()
            except Exception as error:  # the text of any other could hold patient data
                cause = error if isinstance(error, DeliveryError) else type(error).__name__
                _log.error("a daily report waits for the %s sink: %s", self._sink_name, cause)
                self._count("failed")
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            else:
                pause_s = _CHECK_S

    async def _send_due(self) -> None:
        stored = await self._context.store.key_values.read(_KIND)
        notes = {_Day.from_key(key): _Note(*value) for key, value in stored.items()}
        await self._forget_old(notes)
        own = [day for day in notes if day.device in self._context.summaries]
        passed = self._passed(own)
        for day in sorted(own, key=lambda each: (self._progress[each].retry_s, each.number)):
            if self._is_due(day, notes[day], day in passed):
                await self._finish(day, notes[day])

    async def _forget_old(self, notes: dict[_Day, _Note]) -> None:
        """A device that the service has forgotten has no instance to make its report."""
        context = self._context
        expired_at = time.time() - (context.config.keep_days + 1) * DAY_S
        for day, note in notes.items():
            if note.noted_at < expired_at and day.device not in context.summaries:
                await context.store.key_values.write(_KIND, day.key, None)
        for day in self._progress.keys() - notes.keys():
            if max(self._progress[day].gained_at, self._progress[day].reported_at) < expired_at:
                del self._progress[day]

    def _passed(self, days: list[_Day]) -> set[_Day]:
        """Return the days whose stay has since gained something on a later day."""
        passed, later_at = set(), dict[tuple[str, int], float]()
        for day in sorted(days, reverse=True):
            if self._progress[day].gained_at <= later_at.get(day[:2], -1.0):
                passed.add(day)
            else:
                later_at[day[:2]] = self._progress[day].gained_at
        return passed

    def _is_due(self, day: _Day, note: _Note, is_passed: bool) -> bool:
        progress, summary = self._progress[day], self._context.summaries.get(day.device)
        now = time.time()
        if summary is None or now < progress.retry_at:
            return False
        if is_passed or summary.stay != day.stay:
            return now - progress.gained_at >= _QUIET_S
        return now - max(progress.gained_at, note.to_s) >= _QUIET_BY_CLOCK_S

    async def _finish(self, day: _Day, note: _Note) -> None:
        """Send the report. Delete the day's note, unless it has gained something meanwhile."""
        progress, started_at = self._progress[day], time.time()
        try:
            await self._send(day, note)
        except Exception:
            progress.retry_s = min(2 * progress.retry_s or _CHECK_S, _LONGEST_RETRY_S)
            progress.retry_at = time.time() + progress.retry_s
            raise
        async with self._writing:
            if progress.gained_at < started_at:
                await self._context.store.key_values.write(_KIND, day.key, None)
            progress.reported_at, progress.retry_s = started_at, 0.0

    async def _send(self, day: _Day, note: _Note) -> None:
        context = self._context
        if (await look_up_stay(context, day.device, day.stay, note.noted_at)).is_erased:
            return
        pdf = await context.make_pdf(day.device, day.stay, note.from_s, note.to_s)
        await self._client.wait_for_turn()
        stay = await look_up_stay(context, day.device, day.stay, note.noted_at)
        if pdf and not stay.is_erased:
            wearer = wearer_of(context, stay)
            report = diagnostic_report(day.number, pdf, wearer)
            await self._client.post(transaction([report], wearer))
            self._count("delivered")

    def _count(self, outcome: str) -> None:
        self._context.metrics.sink_messages.labels(self._sink_name, outcome).inc()
