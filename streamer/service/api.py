"""The service API: everything that the HTTP routes can ask of a running service."""

import asyncio
import json
import re
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from streamer.protocol.control import Command, Limits, command_document
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import ALERT_ID, to_json
from streamer.protocol.topics import DEVICE_ID_RULE, is_device_id
from streamer.service.audit import Actor
from streamer.service.backends.pipeline import Pipeline
from streamer.service.erasure.jobs import Erasure, are_applied
from streamer.service.erasure.request import start_erasure
from streamer.service.errors import StorageError, Unavailable
from streamer.service.lateness.behind import Behind
from streamer.service.messages import EntryKind, HistoryRow, NewRow, Table
from streamer.service.notes import Verdict, notes_on
from streamer.service.scheduling.view_requests import WAIT_S
from streamer.service.service import Service
from streamer.service.stay_list import StayRecord, find_stay
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import DeviceSnapshot
from streamer.views.encoding import View

NO_DEVICE = "the service has had no frame from this device"
NO_ALERT = "no alert with this id is kept"

_SEARCH_S = 50.0


class NotFound(Exception):
    """There is no such device or alert."""


class Outdated(Exception):
    """A command is about a patient or an alert that is no longer there."""


class AllDevices(NamedTuple):
    """Every device's summary. Versions can be compared only while `epoch` stays the same."""

    epoch: str
    summaries: Mapping[str, DeviceSummary]


class FoundAlert(NamedTuple):
    """As `AlertHistory`. `record` is the alert's stay, if the list of stays has it."""

    changes: list[HistoryRow]
    evidence: View | None
    device: str
    record: StayRecord | None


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

    @property
    def behind(self) -> Behind | None:
        """The devices whose results are late, whichever instance analyses them."""
        pipeline = self._service.pipeline
        return pipeline.lateness.everywhere if pipeline else None

    async def devices(self) -> AllDevices:
        async with self._pipeline() as pipeline:
            return AllDevices(pipeline.epoch, await pipeline.summaries())

    async def device(self, device: str) -> DeviceSummary:
        summary = (await self.devices()).summaries.get(device)
        if summary is None or not summary.version:
            raise NotFound(NO_DEVICE)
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

    async def submit_command(
        self,
        device: str,
        command: Command,
        stay: int | None,
        actor: Actor,
        may_be_over: bool = False,
    ) -> bool:
        """Write a command to the log, for the patient of `stay` or else for the present one.

        Return whether it has been carried out. If not, it is waiting behind the device's backlog.
        With `may_be_over`, an alert that has been cleared can be acknowledged too.
        """
        summary, deadline = await self._target(device, command), time.monotonic() + WAIT_S
        is_review = command.command == "review"  # it is about an alert, whoever's that was
        stay = summary.stay if stay is None or is_review else stay
        _check_stay(stay, summary)
        await self._check_command(command, summary, may_be_over)
        payload = to_json(command_document(command) | {"stay": stay, "actor": actor}).encode()
        async with self._pipeline() as pipeline:
            seq = await pipeline.append(device, EntryKind.API_COMMAND, payload)
        while (summary := await self._target(device, command)).done < seq:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.05)
        if summary.stay < seq and not is_review:  # a stay that began later has not stopped it
            _check_stay(stay, summary)
        return True

    async def notes(self, found: FoundAlert, alert_id: str) -> list[dict[str, Any]]:
        since = found.changes[0].at if found.changes else 0.0
        return await notes_on(self.history, found.device, alert_id, since)

    async def verdicts(self) -> Mapping[str, Verdict]:
        async with self._pipeline() as pipeline:
            return await pipeline.verdicts.latest()

    async def history(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None
    ) -> list[HistoryRow]:
        """Return the newest rows with an id below `before`, of one device and stay if given."""
        async with self._pipeline() as pipeline, self._history_lock:
            return await pipeline.store.history.read(table, before, limit, device, stay)

    async def alert(self, alert_id: str) -> FoundAlert:
        if not re.fullmatch(ALERT_ID, alert_id):
            raise NotFound(NO_ALERT)
        async with self._pipeline() as pipeline, self._history_lock:
            changes, evidence = await pipeline.store.history.find_alert(alert_id)
        if not changes:
            if evidence is None:
                raise NotFound(NO_ALERT)
            return FoundAlert(changes, evidence, evidence["alert"]["device"], None)
        device = json.loads(changes[0].message)["device"]
        record = find_stay(await self.stays(device), changes[0].stay, changes[0].at)
        if record and record.is_erased:
            raise NotFound(NO_ALERT)
        return FoundAlert(changes, evidence, device, record)

    async def stays(self, device: str) -> list[StayRecord]:
        """Return what the list of stays has of a device."""
        async with self._pipeline() as pipeline, self._history_lock:
            return await pipeline.store.stays.of_device(device)

    async def erase(self, patient: str, actor: Actor) -> Erasure:
        """Start an erasure. The patient is discharged by then, unless the device has a backlog."""
        async with self._pipeline(_SEARCH_S) as pipeline:
            if (erasure := await start_erasure(pipeline, patient, actor)) is None:
                raise NotFound("nothing is stored under this patient's id")
            seqs, deadline = await erasure.tell_workers(pipeline), time.monotonic() + WAIT_S
            while not await are_applied(pipeline, seqs) and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        return erasure

    async def add_to_audit(self, row: NewRow) -> None:
        async with self._pipeline() as pipeline:
            await pipeline.store.history.append([row])

    async def read_values(self, kind: str) -> Mapping[str, Any]:
        async with self._pipeline() as pipeline:
            return await pipeline.store.key_values.read(kind)

    async def write_value(self, kind: str, key: str, value: Any) -> None:
        async with self._pipeline() as pipeline:
            await pipeline.store.key_values.write(kind, key, value)

    async def _check_command(
        self, command: Command, summary: DeviceSummary, may_be_over: bool
    ) -> None:
        """Refuse what the worker would, since its refusal would not reach the caller."""
        if command.limits:
            settings, present = (
                self._service.config.monitor,
                summary.parsed_status().get("limits", {}),
            )
            Limits(**present).changed(command.limits, settings.min_rate_bpm, settings.max_rate_bpm)
        if command.command == "review" and command.alert:
            found = await self.alert(command.alert)
            if found.device != summary.device or not found.changes:
                raise NotFound(NO_ALERT)
        elif command.alert and command.alert not in _acknowledgeable(summary):
            with suppress(NotFound):
                found = await self.alert(command.alert)
                places = {(found.device, row.stay) for row in found.changes}
                if may_be_over and (summary.device, summary.stay) in places:
                    return
            raise Outdated("this alert is not open")

    async def _target(self, device: str, command: Command) -> DeviceSummary:
        """A patient can be admitted to a device that has sent nothing yet."""
        if command.command != "admit":
            return await self.device(device)
        if not is_device_id(device):
            raise ProtocolError("invalid_device", f"a device id is {DEVICE_ID_RULE}")
        summaries, most = (await self.devices()).summaries, self._service.config.max_devices
        is_full = self._service.config.cluster is None and len(summaries) >= most
        if is_full and device not in summaries:
            raise ProtocolError("too_many_devices", f"the service has its limit of {most} devices")
        return summaries.get(device) or DeviceSummary(device=device)

    @asynccontextmanager
    async def _pipeline(self, timeout_s: float = WAIT_S + 1) -> AsyncIterator[Pipeline]:
        if self._service.pipeline is None:
            raise Unavailable(str(self._service.problem))
        try:
            async with asyncio.timeout(timeout_s):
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
