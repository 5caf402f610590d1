"""Getting patients' views from the workers, at a pace that keeps out of the analysis's way."""

import asyncio
import time
from collections import OrderedDict
from typing import NamedTuple

from streamer.service.errors import Unavailable
from streamer.service.scheduling.queue import Lane
from streamer.service.scheduling.registry import Roster

WAIT_S = 4.0

_GAP_S = 0.04  # so views take a tenth of one worker at most, however many are asked for
_FRESH_S = 11.0  # longer than a hop: a result renews a view anyway
_KEPT = 64


class _View(NamedTuple):
    version: int
    done: int
    made: float
    text: str

    def is_of(self, lane: Lane, now: float) -> bool:
        is_fresh = self.done == lane.done or now - self.made < _FRESH_S
        return is_fresh and self.version == lane.version


class Viewer:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._views: OrderedDict[str, _View] = OrderedDict()
        self._next_at = 0.0

    async def view(self, device: str) -> str:
        """Return it as JSON. It is made once a window, whoever looks. Raises `Unavailable`."""
        lane, now = self._lane(device), time.monotonic()
        if (known := self._views.get(device)) and known.is_of(lane, now):
            return known.text
        if lane.viewer is None:
            if self._next_at > now + WAIT_S / 2:
                raise Unavailable("too many views are being asked for")
            turn_at, self._next_at = self._next_at, max(now, self._next_at) + _GAP_S
            await asyncio.sleep(turn_at - now)
            lane = self._lane(device)
        viewer = lane.viewer = lane.viewer or asyncio.get_running_loop().create_future()
        self._roster.wake(lane)
        await asyncio.wait([viewer], timeout=now + WAIT_S - time.monotonic())
        if not viewer.done():
            raise Unavailable("the device's worker is busy or starting")
        version, text = viewer.result()
        if text is None:
            raise Unavailable("the view could not be made; the service's log has the cause")
        self._views[device] = _View(version, lane.done, now, text)
        self._views.move_to_end(device)
        if len(self._views) > _KEPT:
            self._views.popitem(last=False)
        return text

    def _lane(self, device: str) -> Lane:
        lane = self._roster.lanes.get(device)
        if lane is None or lane.is_parting:
            raise Unavailable("the device has left this instance")
        return lane
