"""One attempt at a step: sending the message, and recording that."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import get_args

from streamer.config.escalation import Step
from streamer.service.audit import Actor, audit_row
from streamer.service.errors import StorageError
from streamer.service.escalation.message import Message, compose
from streamer.service.escalation.receivers import open_receiver
from streamer.service.escalation.schedule import PendingStep, Reason
from streamer.service.metrics import Metrics
from streamer.service.notes import note_row
from streamer.service.sinks.base import DeliveryError
from streamer.service.stay_list import find_stay
from streamer.service.store import Store

_log = logging.getLogger(__name__)

ACTOR = Actor("service: escalation", True)
"""No user's name can have a colon."""

_AT_ONCE = 4  # for each reason, so that many silent devices hold up no urgent alert
_RECORD_AGAIN_S = 2.0


class StepSender:
    """Sends the messages of one step, while it is `opened`."""

    def __init__(self, step: Step, store: Store, metrics: Metrics) -> None:
        self._step = step
        self._store = store
        self._metrics = metrics
        self._slots = {reason: asyncio.Semaphore(_AT_ONCE) for reason in get_args(Reason)}
        self._problem: str | None = None

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with open_receiver(self._step, _AT_ONCE * len(self._slots)) as self._send:
            yield

    async def attempt(
        self, pending: PendingStep, device: str, ward: str | None, is_wanted: Callable[[], bool]
    ) -> bool:
        """Return whether the receiver has failed. Only a step's first failure is recorded."""
        async with self._slots[pending.reason]:
            if await self._is_erased(pending, device) or not is_wanted():
                return False
            outcome = await self._deliver(compose(pending, device, ward, time.time()))
        while outcome == "delivered" or not pending.has_failed:
            try:
                await self._record(pending, device, outcome)
                break
            except StorageError:  # giving up would send the message again
                await asyncio.sleep(_RECORD_AGAIN_S)
        return outcome == "failed"

    async def _deliver(self, message: Message) -> str:
        try:
            await self._send(message)
            outcome, problem = "delivered", None
        except DeliveryError as error:
            outcome, problem = "failed", str(error)
        if problem != self._problem:
            self._problem, name = problem, f"the receiver of escalation step {self._step.number}"
            if problem:
                _log.error("%s fails: %s", name, problem)
            else:
                _log.info("%s works again", name)
        self._metrics.escalations.labels(outcome).inc()
        return outcome

    async def _record(self, pending: PendingStep, device: str, outcome: str) -> None:
        """The stay may have been erased while the receiver took its time."""
        if await self._is_erased(pending, device):
            return
        stay, alert_id = pending.record.stay, pending.record.alert["id"]
        details = {"step": self._step.number, "reason": pending.reason, "outcome": outcome}
        note = note_row(device, stay, alert_id, "escalation", details | {"due_at": pending.due_at})
        entry = audit_row(ACTOR, "escalate", device, stay, details | {"alert": alert_id})
        await self._store.history.append([entry, note])  # the note marks the step as done

    async def _is_erased(self, pending: PendingStep, device: str) -> bool:
        stays = await self._store.stays.of_device(device)
        stay = find_stay(stays, pending.record.stay, pending.record.raised_at)
        return bool(stay and stay.is_erased)
