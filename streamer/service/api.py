"""The service API: everything that the HTTP routes can ask of a running service."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import NamedTuple

from streamer.protocol.control import Command
from streamer.protocol.events import to_json
from streamer.service.backends.pipeline import Pipeline
from streamer.service.errors import StorageError, Unavailable
from streamer.service.messages import EntryKind, HistoryRow, Table
from streamer.service.scheduling.view_requests import WAIT_S
from streamer.service.service import Service
from streamer.service.store import AlertHistory
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import DeviceSnapshot


class NotFound(Exception):
    """There is no such device or alert."""


class Outdated(Exception):
    """A command is about a patient or an alert that is no longer there."""


class AllDevices(NamedTuple):
    """Every device's summary. Versions can be compared only while `epoch` stays the same."""

    epoch: str
    summaries: Mapping[str, DeviceSummary]


class ServiceApi:
    """The web layer's access to the service. Every method may raise `Unavailable`.

    Only one request at a time reads the history, so that a commit never waits behind many reads.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._history_lock = asyncio.Lock()

    @property
    def problem(self) -> str | None:
        return self._service.problem

    async def devices(self) -> AllDevices:
        async with self._pipeline() as pipeline:
            return AllDevices(pipeline.epoch, await pipeline.summaries())

    async def device(self, device: str) -> DeviceSummary:
        summary = (await self.devices()).summaries.get(device)
        if summary is None or not summary.version:
            raise NotFound("the service has had no frame from this device")
        return summary

    async def view(self, device: str) -> str:
        """Return what the patient's page shows, as JSON."""
        await self.device(device)
        async with self._pipeline() as pipeline:
            return await pipeline.view(device)

    async def snapshot(self, device: str) -> DeviceSnapshot:
        """Return what only the device's worker knows of its stays and its archive."""
        await self.device(device)
        async with self._pipeline() as pipeline:
            return await pipeline.snapshot(device)

    async def submit_command(self, device: str, command: Command, stay: int | None) -> bool:
        """Write a command to the log, for the patient of `stay` or else for the present one.

        Return whether it has been carried out. If not, it is waiting behind the device's backlog.
        """
        summary, deadline = await self.device(device), time.monotonic() + WAIT_S
        stay = summary.stay if stay is None else stay
        _check_stay(stay, summary)
        if command.alert and command.alert not in _acknowledgeable(summary):
            raise Outdated("this alert is not open")
        payload = to_json(vars(command) | {"stay": stay}).encode()
        async with self._pipeline() as pipeline:
            seq = await pipeline.append(device, EntryKind.API_COMMAND, payload)
        while (summary := await self.device(device)).done < seq:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.05)
        if summary.stay != seq:  # a discharge itself begins a new stay
            _check_stay(stay, summary)
        return True

    async def history(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None
    ) -> list[HistoryRow]:
        """Return the newest rows with an id below `before`, of one device and stay if given."""
        async with self._pipeline() as pipeline, self._history_lock:
            return await pipeline.store.history.read(table, before, limit, device, stay)

    async def alert(self, alert_id: str) -> AlertHistory:
        async with self._pipeline() as pipeline, self._history_lock:
            found = await pipeline.store.history.find_alert(alert_id)
        if not (found.changes or found.evidence):
            raise NotFound("no alert with this id is kept")
        return found

    @asynccontextmanager
    async def _pipeline(self) -> AsyncIterator[Pipeline]:
        if self._service.pipeline is None:
            raise Unavailable(str(self._service.problem))
        try:
            async with asyncio.timeout(WAIT_S + 1):
                yield self._service.pipeline
        except StorageError as error:
            raise Unavailable(str(error)) from None
        except TimeoutError:
            raise Unavailable("the storage does not answer in time") from None


def _check_stay(stay: int, summary: DeviceSummary) -> None:
    if summary.stay != stay:
        raise Outdated("this device's patient has changed, so nothing was done")


def _acknowledgeable(summary: DeviceSummary) -> list[str]:
    """Return the ids of the open alerts, and of those that have ended unseen."""
    unseen = [summary.unseen["id"], *summary.unseen.get("others", ())] if summary.unseen else []
    return [*(alert["id"] for alert in summary.parsed_status()["alerts"]), *unseen]
