"""All that the HTTP routes can ask of a service."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from streamer.protocol.control import Command
from streamer.protocol.events import to_json
from streamer.service.backends.pipeline import Pipeline
from streamer.service.errors import StorageError, Unavailable
from streamer.service.scheduling.queue import Lane
from streamer.service.scheduling.view_requests import WAIT_S
from streamer.service.service import Service
from streamer.service.store import Table


class Unknown(Exception):
    """There is no such device or alert."""


class Outdated(Exception):
    """An order is about a patient or an alert that is no longer there."""


class Desk:
    """One request at a time reads the history, so that commits never queue behind many."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._reading = asyncio.Lock()

    @property
    def problem(self) -> str | None:
        return self._service.problem

    async def fleet(self) -> tuple[str, Mapping[str, Lane]]:
        """Return a name that changes whenever the lanes' versions start anew, and the lanes."""
        async with self._pipeline() as pipeline:
            return pipeline.run, await pipeline.fleet()

    async def lane(self, device: str) -> Lane:
        lane = (await self.fleet())[1].get(device)
        if lane is None or not lane.version:
            raise Unknown("the service has had no frame from this device")
        return lane

    async def view(self, device: str) -> str:
        await self.lane(device)
        async with self._pipeline() as pipeline:
            return await pipeline.view(device)

    async def order(self, device: str, command: Command, stay: int | None) -> bool:
        """Log a command for the patient of `stay`, or else for the present one.

        Return whether it is carried out by now. If not, it waits behind the device's backlog.
        """
        lane, deadline = await self.lane(device), time.monotonic() + WAIT_S
        stay = lane.standing.stay if stay is None else stay
        _check(lane, command, stay)
        payload = to_json(vars(command) | {"stay": stay}).encode()
        async with self._pipeline() as pipeline:
            seq = await pipeline.append(device, "order", payload)
        while (lane := await self.lane(device)).done < seq:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.05)
        if lane.standing.stay != seq:
            _check(lane, command, stay)
        return True

    async def read(
        self, table: Table, before: int, limit: int, **equal: str | int
    ) -> list[tuple[int, float, str]]:
        async with self._pipeline() as pipeline, self._reading:
            return await pipeline.store.read(table, before, limit, **equal)

    async def alert(self, alert: str) -> tuple[list[tuple[float, int, str]], bytes | None]:
        """Return the time, the stay and the message of each change, and the packed exhibit."""
        async with self._pipeline() as pipeline, self._reading:
            changes, packed = await pipeline.store.find_alert(alert)
        if not (changes or packed):
            raise Unknown("no alert with this id is kept")
        return changes, packed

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


def _check(lane: Lane, command: Command, stay: int) -> None:
    if lane.standing.stay != stay:
        raise Outdated("this device's patient has changed, so nothing was done")
    alerts = json.loads(lane.status)["alerts"] if lane.status else []
    if command.alert and command.alert not in (alert["id"] for alert in alerts):
        raise Outdated("this alert is not open")
