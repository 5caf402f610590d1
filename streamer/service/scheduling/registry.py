"""Which devices the service has, who gets a place, and how much is waiting."""

import time
import zlib
from collections.abc import Iterable

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.service.config import ServiceConfig
from streamer.service.metrics import Metrics
from streamer.service.scheduling.entry_cache import Recent
from streamer.service.scheduling.queue import Item, Lane, Rota, is_full_turn
from streamer.service.worker.work import Outcome, Standing


class Roster:
    """`backlog_bytes` is what has been taken in and not yet analysed. `version` is the highest
    that a lane has had."""

    def __init__(self, config: ServiceConfig, metrics: Metrics) -> None:
        self.lanes: dict[str, Lane] = {}
        self.rotas = [Rota() for _ in range(config.workers)]
        self.backlog_bytes = self.version = 0
        self.recent = Recent()
        self._places = config.max_devices
        self._metrics = metrics
        self._spare: dict[str, Lane] = {}
        self._leaving: set[str] = set()
        metrics.devices.set(0)
        for kind in ALERT_KINDS:
            metrics.open_alerts.labels(kind).set(0)
        metrics.backlog.set_function(self._backlog_s)
        metrics.backlog_bytes.set_function(lambda: self.backlog_bytes)
        metrics.known_devices.set_function(lambda: len(self.lanes))

    def adopt(self, device: str, done: int, standing: Standing, status: str | None) -> None:
        """Take on a device as it was stored."""
        lane = self.lanes[device] = Lane(device, done, done, status=status)
        self._update(lane, standing)
        if status or standing.patient:
            self._mark(lane)

    def drop(self, lane: Lane) -> None:
        """Let go of a device that no worker holds, and of what waits for it."""
        self.backlog_bytes -= sum(item.size for item in lane.waiting)
        self._update(lane, Standing())
        self._spare.pop(lane.device, None)
        self._leaving.discard(lane.device)
        del self.lanes[lane.device]

    def give_up(self, device: str) -> None:
        """Count a device's place as free, since it is about to be forgotten."""
        self._spare.pop(device, None)
        self._leaving.add(device)

    def has(self, device: str) -> bool:
        return device in self.lanes and device not in self._leaving

    @property
    def is_full(self) -> bool:
        return len(self.lanes) - len(self._leaving) >= self._places

    def find_spare(self) -> str | None:
        """Return the device that has been spare for longest."""
        return next(iter(self._spare), None)

    def expect(self, device: str, item: Item, is_leaving: bool = False) -> Lane:
        """Count an entry that is on its way to the journal."""
        lane = self.lanes.get(device) or self.lanes.setdefault(device, Lane(device))
        lane.newest = max(lane.newest, item.seq)
        self.backlog_bytes += item.size
        self._spare.pop(device, None)
        (self._leaving.add if is_leaving else self._leaving.discard)(device)
        return lane

    def enqueue(self, lane: Lane, item: Item) -> None:
        """Offer an entry that is in the journal to its worker."""
        lane.waiting.append(item)
        self.wake(lane)

    def wake(self, lane: Lane, is_behind: bool = False) -> None:
        self.rota_of(lane).add(lane, is_behind)

    def rota_of(self, lane: Lane) -> Rota:
        return self.rotas[zlib.crc32(lane.device.encode()) % len(self.rotas)]

    def settle(self, lane: Lane, items: list[Item], outcome: Outcome) -> None:
        """Take note of a turn whose outcome is on disk."""
        for item in items:
            self.backlog_bytes -= lane.waiting.popleft().size
            lane.unsaved_bytes += item.size
        lane.unsaved += items
        if outcome.checkpoint:
            lane.unsaved, lane.unsaved_bytes, lane.must_save = [], 0, False
        lane.done, lane.is_held, lane.is_queued = outcome.done, outcome.is_held, False
        lane.status = outcome.status or lane.status
        standing = outcome.standing
        if outcome.status or (standing and standing.patient != lane.standing.patient):
            self._mark(lane)
        if lane.viewer and (outcome.view is not None or outcome.is_gone):
            lane.viewer.set_result((lane.version, outcome.view or None))
            lane.viewer = None
        if standing:
            lane.heard = next(
                (i.arrived for i in items if i.seq == standing.last_frame), lane.heard
            )
            self._update(lane, standing)
        if lane.newest <= lane.done:
            self._leaving.discard(lane.device)
            if outcome.is_gone:
                del self.lanes[lane.device]
                self._spare.pop(lane.device, None)
        if lane.has_work:
            self.wake(lane, is_behind=is_full_turn(items))

    def rewind(self, rota: Rota, interrupted: Iterable[Lane]) -> None:
        """After a worker's death, have its devices replayed from their checkpoints."""
        for lane in interrupted:
            lane.is_queued = False
        for lane in self.lanes.values():
            if self.rota_of(lane) is rota:
                self.backlog_bytes += lane.unsaved_bytes
                lane.waiting.extendleft(reversed(lane.unsaved))
                lane.unsaved, lane.unsaved_bytes, lane.is_held = [], 0, False
                rota.add(lane)

    def _mark(self, lane: Lane) -> None:
        lane.version = self.version = self.version + 1

    def _update(self, lane: Lane, standing: Standing) -> None:
        old, lane.standing = lane.standing, standing
        if standing.is_online != old.is_online:
            self._metrics.devices.inc(standing.is_online - old.is_online)
        if (kinds := standing.open_kinds) != old.open_kinds:
            for kind in set(kinds) ^ set(old.open_kinds):
                self._metrics.open_alerts.labels(kind).inc(1 if kind in kinds else -1)
        if standing.is_spare and lane.newest <= lane.done:
            self._spare[lane.device] = lane

    def _backlog_s(self) -> float:
        arrivals = (lane.waiting[0].arrived for lane in self.lanes.values() if lane.waiting)
        now = time.monotonic()
        return now - min(arrivals, default=now)
