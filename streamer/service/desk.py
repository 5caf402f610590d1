"""All that the HTTP routes can ask of a service, with limits that keep them out of its way."""

import asyncio
import json
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import NamedTuple
from weakref import WeakKeyDictionary

from streamer.protocol.control import Command
from streamer.protocol.events import to_json
from streamer.service.errors import StorageError
from streamer.service.lanes import Lane
from streamer.service.pipeline import Pipeline, until
from streamer.service.service import Service
from streamer.service.storage.store import Store, Table

_WAIT_S = 4.0
_VIEW_GAP_S = 0.04  # so views take a tenth of one worker at most, however many are asked for
_VIEW_FRESH_S = 11.0  # longer than a hop: a result renews a view anyway
_KEPT_VIEWS = 64


class Unavailable(Exception):
    """The service cannot answer now."""


class Unknown(Exception):
    """There is no such device or alert."""


class Outdated(Exception):
    """An order is about a patient or an alert that is no longer there."""


class _View(NamedTuple):
    version: int
    done: int
    made: float
    text: str

    def is_of(self, lane: Lane, now: float) -> bool:
        is_fresh = self.done == lane.done or now - self.made < _VIEW_FRESH_S
        return is_fresh and self.version == lane.version


class Desk:
    """One request at a time reads the disk, and one asks a worker."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._views: WeakKeyDictionary[Pipeline, OrderedDict[str, _View]] = WeakKeyDictionary()
        self._reading = asyncio.Lock()
        self._next_view = 0.0

    @property
    def problem(self) -> str | None:
        return self._service.problem

    @property
    def run(self) -> str:
        """Changes whenever the lanes' versions start anew."""
        return self._pipeline().run

    @property
    def lanes(self) -> Mapping[str, Lane]:
        return self._pipeline().roster.lanes

    def lane(self, device: str) -> Lane:
        lane = self.lanes.get(device)
        if lane is None or not lane.version:
            raise Unknown("the service has had no frame from this device")
        return lane

    async def view(self, device: str) -> str:
        """Return the patient's view as JSON. It is made once a window, whoever looks."""
        pipeline, lane = self._pipeline(), self.lane(device)
        views, now = self._views.setdefault(pipeline, OrderedDict()), time.monotonic()
        known = views.get(device)
        if known and known.is_of(lane, now):
            return known.text
        if lane.viewer is None:
            if self._next_view > now + _WAIT_S:
                raise Unavailable("too many views are being asked for")
            turn, self._next_view = self._next_view, max(now, self._next_view) + _VIEW_GAP_S
            await asyncio.sleep(turn - now)
        lane = self.lane(device)
        viewer = lane.viewer = lane.viewer or asyncio.get_running_loop().create_future()
        pipeline.roster.wake(lane)
        await asyncio.wait([viewer], timeout=_WAIT_S)
        if not viewer.done():
            raise Unavailable("the device's worker is busy or starting")
        version, text = viewer.result()
        if text is None:
            raise Unavailable("the view could not be made; the service's log has the cause")
        views[device] = _View(version, lane.done, now, text)
        views.move_to_end(device)
        if len(views) > _KEPT_VIEWS:
            views.popitem(last=False)
        return text

    async def order(self, device: str, command: Command, stay: int | None) -> bool:
        """Journal a command for the patient of `stay`, or else for the present one.

        Return whether it is carried out by now. If not, it waits behind the device's backlog.
        """
        pipeline, lane = self._pipeline(), self.lane(device)
        stay = lane.standing.stay if stay is None else stay
        self._check(lane, command, stay)
        payload = to_json(vars(command) | {"stay": stay}).encode()
        seq = pipeline.intake.submit(device, "order", payload)
        is_done = await until(lambda: lane.done >= seq, _WAIT_S)
        self._views.get(pipeline, OrderedDict()).pop(device, None)
        if not is_done and not any(item.seq == seq for item in lane.waiting):
            raise Unavailable("the command could not be stored")
        if is_done and lane.standing.stay != seq:
            self._check(lane, command, stay)
        return is_done

    async def read(
        self, table: Table, before: int, limit: int, **equal: str | int
    ) -> list[tuple[int, float, str]]:
        async with self._store() as store:
            return await store.read(table, before, limit, **equal)

    async def alert(self, alert: str) -> tuple[list[tuple[float, int, str]], bytes | None]:
        """Return the time, the stay and the message of each change, and the packed exhibit."""
        async with self._store() as store:
            changes, packed = await store.find_alert(alert)
        if not (changes or packed):
            raise Unknown("no alert with this id is kept")
        return changes, packed

    @asynccontextmanager
    async def _store(self) -> AsyncIterator[Store]:
        async with self._reading:
            try:
                yield self._pipeline().store
            except StorageError as error:
                raise Unavailable(str(error)) from None

    def _pipeline(self) -> Pipeline:
        if self._service.pipeline is None:
            raise Unavailable(str(self._service.problem))
        return self._service.pipeline

    def _check(self, lane: Lane, command: Command, stay: int) -> None:
        if lane.standing.stay != stay:
            raise Outdated("this device's patient has changed, so nothing was done")
        alerts = json.loads(lane.status)["alerts"] if lane.status else []
        if command.alert and command.alert not in (alert["id"] for alert in alerts):
            raise Outdated("this alert is not open")
