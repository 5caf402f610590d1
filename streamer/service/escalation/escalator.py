"""Watching this instance's devices, and starting each step when it is due."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from streamer.service.config import EscalationConfig
from streamer.service.errors import StorageError
from streamer.service.escalation.alert_records import AlertRecord, read_records
from streamer.service.escalation.schedule import PendingStep, pending_steps
from streamer.service.escalation.sender import StepSender
from streamer.service.escalation.unattended import Unattended, find_unattended, may_be_unattended
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import cancel_all
from streamer.service.store import Store
from streamer.service.summary import DeviceSummary

_log = logging.getLogger(__name__)

_TICK_S = 0.5
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 60.0
_AFTER_ERROR_S = 10.0

_StepKey = tuple[str, int]  # an episode, and a step's number


@dataclass
class _Attempts:
    """Those of one step. The task returns whether the receiver has failed."""

    task: asyncio.Task[bool] | None = None
    wait_s: float = 0.0
    retry_at: float = 0.0


@dataclass
class _Device:
    """A device that may have unattended alerts. Its history is next read at `check_at`."""

    summary: DeviceSummary
    unattended: Unattended
    noticed_at: float = field(default_factory=time.time)
    check_at: float = 0.0
    attempts: dict[_StepKey, _Attempts] = field(default_factory=dict)

    @property
    def tasks(self) -> list[asyncio.Task[bool]]:
        return [each.task for each in self.attempts.values() if each.task]


class Escalator:
    """`own` has the summaries of this instance's devices. Nothing is sent unless `may_send`.

    What is due is worked out from the stored alerts and notes before each attempt. So after a
    crash, or on another instance, it goes on where it was.
    """

    def __init__(
        self,
        config: EscalationConfig,
        own: Mapping[str, DeviceSummary],
        store: Store,
        metrics: Metrics,
        may_send: Callable[[], bool],
    ) -> None:
        self._config = config
        self._own = own
        self._store = store
        self._failures = metrics.escalations.labels("failed")
        self._may_send = may_send
        self._senders = {step: StepSender(step, store, metrics) for step in config.steps}
        self._devices: dict[str, _Device] = {}
        self._problem = ""

    async def run(self) -> None:
        """Work until cancelled."""
        async with AsyncExitStack() as stack:
            for sender in self._senders.values():
                await stack.enter_async_context(sender.opened())
            try:
                while True:
                    await asyncio.sleep(_TICK_S)
                    self._follow_summaries()
                    await self._check_due_devices()
            finally:
                await cancel_all([task for each in self._devices.values() for task in each.tasks])

    def _follow_summaries(self) -> None:
        for name, summary in self._own.items():
            if name not in self._devices and may_be_unattended(summary):
                self._devices[name] = _Device(DeviceSummary(device=name), Unattended())
        for name, device in list(self._devices.items()):
            try:
                self._refresh(device)
                self._collect_attempts(device)
            except Exception as error:  # no failure here may stop the monitoring
                self._report(error)
            if not (device.tasks or may_be_unattended(device.summary)):
                del self._devices[name]

    def _refresh(self, device: _Device) -> None:
        old = device.summary
        new = device.summary = self._own.get(old.device) or DeviceSummary(device=old.device)
        if new is not old:
            before, device.unattended = device.unattended, find_unattended(new)
            if (device.unattended, new.ward) != (before, old.ward):
                device.check_at = min(device.check_at, time.time())

    def _collect_attempts(self, device: _Device) -> None:
        """This never runs while the history is read, or a step's note could be missed."""
        for attempts in device.attempts.values():
            if (task := attempts.task) and task.done():
                attempts.task, device.check_at = None, min(device.check_at, time.time())
                if error := task.exception():
                    self._report(error)
                if error or task.result():
                    attempts.wait_s = min(2 * attempts.wait_s or _FIRST_RETRY_S, _LONGEST_RETRY_S)
                attempts.retry_at = time.time() + max(attempts.wait_s, _FIRST_RETRY_S)

    async def _check_due_devices(self) -> None:
        """Urgent alerts go first, and a crowd of silent devices gets only a tick at a time."""
        now, deadline = time.time(), time.monotonic() + _TICK_S
        due = [each for each in self._devices.values() if each.check_at <= now]
        due.sort(key=lambda e: (not (e.unattended.urgent or e.unattended.ended_ids), e.check_at))
        for device in due:
            if time.monotonic() > deadline or not self._may_send():
                return
            try:
                self._start_due_steps(device, await self._pending_steps(device))
            except Exception as error:  # no failure here may stop the monitoring
                device.check_at = time.time() + _AFTER_ERROR_S
                self._report(error)

    async def _pending_steps(self, device: _Device) -> list[PendingStep]:
        summary, unattended = device.summary, device.unattended
        steps = [step for step in self._config.steps if step.covers(summary.ward)]
        if not (steps and any(unattended)):
            return []
        fallbacks = {
            alert["id"]: AlertRecord(alert, summary.stay, device.noticed_at)
            for alert in (*unattended.urgent, *unattended.unmonitored)
        }
        records = await read_records(self._store.history.read, summary.device, fallbacks)
        return pending_steps(unattended, records, steps, self._config.unmonitored_s)

    def _start_due_steps(self, device: _Device, pending: list[PendingStep]) -> None:
        by_key = {(each.episode, each.step.number): each for each in pending}
        device.attempts = {k: old for k, old in device.attempts.items() if old.task or k in by_key}
        device.check_at = math.inf
        for key, each in by_key.items():
            attempts = device.attempts.setdefault(key, _Attempts())
            if attempts.task:
                continue
            if (start_at := max(each.due_at, attempts.retry_at)) > time.time():
                device.check_at = min(device.check_at, start_at)
            else:
                attempts.task = asyncio.create_task(self._attempt(device.summary, each))

    async def _attempt(self, summary: DeviceSummary, pending: PendingStep) -> bool:
        """The attempt may have to queue for its receiver, while someone acknowledges the alert."""
        alert_id = pending.record.alert["id"]
        state = find_unattended(summary).states[alert_id]

        def is_still_wanted() -> bool:
            present = self._own.get(summary.device)
            if present is None or present.ward != summary.ward or not self._may_send():
                return False
            return find_unattended(present).states.get(alert_id) == state

        sender = self._senders[pending.step]
        return await sender.attempt(pending, summary.device, summary.ward, is_still_wanted)

    def _report(self, error: BaseException) -> None:
        self._failures.inc()
        cause = str(error) if isinstance(error, StorageError) else type(error).__name__
        if cause != self._problem:
            self._problem = cause
            _log.error("an escalation is delayed: %s", cause, exc_info=error)
