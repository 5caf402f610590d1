"""Posting alerts to a URL. They wait in the outbox's table, apart from those for the broker."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import aiohttp

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.events import to_json
from streamer.service.config import Hook
from streamer.service.messages import Outbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import Lane

_log = logging.getLogger(__name__)

_CALLERS = 8
_TIMEOUT_S = 10.0
_RETRY_S = (0.5, 30.0)
_LOOK_S = 0.5
_NEVER_ACCEPTED = (400, 409, 413, 415, 422)  # about the message itself, so no retry can help
_URGENT = {name for name, kind in ALERT_KINDS.items() if kind.severity == "urgent"}


class _Call(NamedTuple):
    """`row` is None for a repeat, which is not stored."""

    alert: dict[str, Any]
    repeat: int = 0
    row: int | None = None


@dataclass
class _Line:
    """One device's calls, in order."""

    device: str
    calls: deque[_Call] = field(default_factory=deque)
    delay_s: float = _RETRY_S[0]


class Webhook:
    """Devices take turns, those with an urgent alert first. A failure holds up only its device."""

    def __init__(self, hook: Hook, metrics: Metrics, lanes: Mapping[str, Lane]) -> None:
        self._confirmed: list[int] = []
        self._hook = hook
        self._metrics = metrics
        self._lanes = lanes
        self._lines: dict[str, _Line] = {}
        self._due: asyncio.PriorityQueue[tuple[bool, int, _Line]] = asyncio.PriorityQueue()
        self._order = count()
        self._unanswered: dict[str, tuple[float, int]] = {}
        self._problem: str | None = None
        metrics.uncalled.set_function(self.__len__)

    def __len__(self) -> int:
        return sum(len(line.calls) for line in self._lines.values())

    def add(self, message: Outbound, row: int) -> None:
        self._queue(message.device, _Call(json.loads(message.payload), row=row))

    def drop(self, devices: Container[str]) -> None:
        self._lines = {name: line for name, line in self._lines.items() if name not in devices}

    def take_confirmed(self) -> list[int]:
        confirmed, self._confirmed = self._confirmed, []
        return confirmed

    async def run(self) -> None:
        """Call until cancelled."""
        token = {"Authorization": f"Bearer {self._hook.token}"} if self._hook.token else {}
        async with (
            aiohttp.ClientSession(
                headers={"Content-Type": "application/json", "User-Agent": "ecg-streamer", **token},
                timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S),
                cookie_jar=aiohttp.DummyCookieJar(),
            ) as session,
            asyncio.TaskGroup() as callers,
        ):
            for _ in range(_CALLERS):
                callers.create_task(self._serve(session))
            while True:
                await asyncio.sleep(_LOOK_S)
                self._repeat()

    def _queue(self, device: str, call: _Call) -> None:
        is_idle = device not in self._lines
        (line := self._lines.setdefault(device, _Line(device))).calls.append(call)
        if is_idle:
            self._offer(line)

    def _offer(self, line: _Line) -> None:
        is_urgent = any(call.alert["kind"] in _URGENT for call in line.calls)
        self._due.put_nowait((not is_urgent, next(self._order), line))

    def _repeat(self) -> None:
        """What is unacknowledged follows from the statuses, and so outlasts a restart."""
        now, known, self._unanswered = time.monotonic(), self._unanswered, {}
        for device in self._lanes:
            for alert in self._urgent(device):
                since, repeats = known.get(alert["id"], (now, 0))
                if device in self._lines:
                    since = now
                elif now - since >= self._hook.repeat_s:
                    since, repeats = now, repeats + 1
                    self._queue(device, _Call(alert, repeats))
                self._unanswered[alert["id"]] = since, repeats

    def _urgent(self, device: str) -> list[dict[str, Any]]:
        lane = self._lanes.get(device)
        if not (lane and lane.status) or _URGENT.isdisjoint(lane.standing.open_kinds):
            return []
        alerts = json.loads(lane.status)["alerts"]
        return [each for each in alerts if each["kind"] in _URGENT and each["state"] == "raised"]

    async def _serve(self, session: aiohttp.ClientSession) -> None:
        while True:
            *_, line = await self._due.get()
            device, call = line.device, line.calls[0]
            if self._lines.get(device) is not line:
                continue
            is_spent = call.repeat and call.alert not in self._urgent(device)
            if not (is_spent or await self._post(session, call)):
                asyncio.get_running_loop().call_later(line.delay_s, self._offer, line)
                line.delay_s = min(2 * line.delay_s, _RETRY_S[1])
                continue
            line.calls.popleft()
            line.delay_s = _RETRY_S[0]
            if call.row is not None:
                self._confirmed.append(call.row)
            if line.calls:
                self._offer(line)
            elif self._lines.get(device) is line:
                del self._lines[device]

    async def _post(self, session: aiohttp.ClientSession, call: _Call) -> bool:
        """Return whether the call is done with. No log line holds the URL, which may be secret."""
        body = to_json(call.alert | {"repeat": call.repeat})
        try:
            async with session.post(self._hook.url, data=body, allow_redirects=False) as response:
                status, problem = response.status, f"it answers {response.status}"
        except TimeoutError:
            status, problem = 0, f"it gives no answer within {_TIMEOUT_S:g} s"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            status, problem = 0, f"it cannot be reached ({type(error).__name__})"
        outcome = "refused" if status in _NEVER_ACCEPTED else "failed"
        outcome = "delivered" if 200 <= status < 300 else outcome
        self._metrics.calls.labels(outcome).inc()
        self._tell(outcome, problem)
        return outcome != "failed"

    def _tell(self, outcome: str, problem: str) -> None:
        if outcome == "refused":
            _log.error("the webhook refuses an alert, which is not sent again: %s", problem)
        elif outcome == "failed" and problem != self._problem:
            _log.error("the webhook fails, and alerts wait for it: %s", problem)
        elif outcome == "delivered" and self._problem:
            _log.info("the webhook works again")
        self._problem = problem if outcome == "failed" else None
