"""Measuring once a second how far the analysis is behind, for the metrics, the log and the ward.

This runs in the main process and asks nothing of a worker, so it goes on when they hang.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from streamer.service.lateness.behind import LATE_S, Behind, combine
from streamer.service.lateness.broker_delay import BrokerDelay
from streamer.service.lateness.busy import Busy, BusyMeter
from streamer.service.lateness.queue_delay import QueueDelay
from streamer.service.lateness.sharing import SharedLateness
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until_first_ends
from streamer.service.scheduling.registry import DeviceRegistry

_log = logging.getLogger(__name__)

_TICK_S = 1.0
_HOLD_S = 5.0  # a device stays late for this long, so that the ward does not flicker
_LOG_AGAIN_S = 60.0
# The main process counts as short of CPU if it is this busy, or if a tick comes this late.
_SHORT_RATIO, _SHORT_STALL_S = 0.5, 0.25


class LatenessWatch:
    """`own` has this instance's late devices, or is None. `on_change` is called when it falls
    behind, and when it has caught up. `shared` is None on one machine."""

    def __init__(
        self,
        registry: DeviceRegistry,
        metrics: Metrics,
        on_change: Callable[[], None],
        shared: SharedLateness | None = None,
    ) -> None:
        self.own: Behind | None = None
        self._registry = registry
        self._metrics = metrics
        self._on_change = on_change
        self._shared = shared
        self._queue_delay, self._broker_delay = QueueDelay(), BrokerDelay()
        self._late: dict[str, tuple[float, int]] = {}  # when it was last late, and by how much
        self._short_since = self._short_at = self._logged_at = -float("inf")

    @property
    def everywhere(self) -> Behind | None:
        """The late devices of all instances."""
        return combine([self._shared.elsewhere, self.own]) if self._shared else self.own

    async def run(self) -> None:
        """Work until cancelled."""
        sharing = [self._shared.run(lambda: self.own)] if self._shared else []
        try:
            await until_first_ends([self._keep_measuring(), *sharing])
        finally:
            self._metrics.delay.set(0)
            self._metrics.late_devices.set(0)

    def measure(
        self, now: float, unix_now: float, stall_s: float, main: Busy, worker: Busy
    ) -> None:
        """Do one tick's work. The main process has come to it `stall_s` late."""
        registry, metrics = self._registry, self._metrics
        delays_s = self._queue_delay.measure(registry.queues.values(), now, unix_now)
        if (common_s := self._delay_before_log_s(now, stall_s, main)) >= _SHORT_STALL_S:
            for device, summary in registry.summaries.items():
                if summary.is_online:  # a stall is part of both delays
                    delays_s[device] = max(delays_s.get(device, 0), stall_s) + common_s - stall_s
        self._late = {
            device: late
            for device, late in self._late.items()
            if now - late[0] < _HOLD_S and device in registry.queues
        } | {
            device: (now, round(late_s)) for device, late_s in delays_s.items() if late_s >= LATE_S
        }

        before, late_s = self.own, {device: late[1] for device, late in self._late.items()}
        self.own = Behind(before.since if before else unix_now, late_s) if late_s else None
        metrics.delay.set(self.own.delay_s if self.own else max(delays_s.values(), default=0))
        metrics.late_devices.set(len(late_s))
        for role, busy in (("main", main), ("worker", worker)):
            metrics.busy.labels(role).set(busy.ratio)
            metrics.cpu_wait.labels(role).set(busy.wait_ratio)

        if self.own and (not before or now - self._logged_at >= _LOG_AGAIN_S):
            self._logged_at = now
            _log.error(
                "the analysis is behind: %s. The busiest worker is %s; the main process is %s",
                *(self.own, _describe(worker), _describe(main)),
            )
        elif before and not self.own:
            _log.info("the analysis has caught up, after %.0f s", unix_now - before.since)
        if bool(before) != bool(self.own):
            self._on_change()

    async def _keep_measuring(self) -> None:
        processes, main, workers = self._metrics.processes, BusyMeter(), BusyMeter()
        while True:
            due = time.monotonic() + _TICK_S
            await asyncio.sleep(_TICK_S)
            now = time.monotonic()
            main_busy = main.busiest(processes.of_role("main"), now)
            worker_busy = workers.busiest(processes.of_role("worker"), now)
            self.measure(now, time.time(), max(0, now - due), main_busy, worker_busy)

    def _delay_before_log_s(self, now: float, stall_s: float, main: Busy) -> float:
        """Return how long every device's frames wait for the main process. It is at least
        `stall_s`. A cluster's frames reach the log without that process."""
        if main.ratio >= _SHORT_RATIO or stall_s >= _SHORT_STALL_S:
            began = now - stall_s - _TICK_S
            self._short_since = began if began - self._short_at > _HOLD_S else self._short_since
            self._short_at = now
        if self._shared:
            return stall_s
        short_s = now - self._short_since if now - self._short_at <= _HOLD_S else 0.0
        return max(stall_s, self._broker_delay.measure(self._registry.summaries, now, short_s))


def _describe(busy: Busy) -> str:
    return f"{busy.ratio:.0%} busy, and waits for a core {busy.wait_ratio:.0%} of the time"
