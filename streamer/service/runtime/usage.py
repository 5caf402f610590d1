"""The CPU, memory and disk writes of the service's processes, as metrics by role."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import psutil
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

Role = Literal["main", "worker", "background", "broker"]

_COUNTS_WRITES = hasattr(psutil.Process, "io_counters")


@dataclass
class _Watched:
    """A process, and its totals when they were last read."""

    role: Role
    process: psutil.Process
    cpu_s: float = 0.0
    written_bytes: int = 0


class ProcessUsage(Collector):
    """A Prometheus collector for the main process and its children.

    A process that has ended stays in its role's counters, with the totals that were last read.
    """

    def __init__(self) -> None:
        self._watched = [_Watched("main", psutil.Process())]
        self._ended_cpu_s: dict[Role, float] = {"main": 0.0, "worker": 0.0}
        self._ended_bytes: Counter[Role] = Counter()

    def watch(self, role: Role, pid: int) -> None:
        """Include a child process in the metrics."""
        self._refresh()
        self._ended_cpu_s.setdefault(role, 0.0)
        with suppress(psutil.Error):
            self._watched.append(_Watched(role, psutil.Process(pid)))

    def of_role(self, role: Role) -> list[psutil.Process]:
        """Return a role's processes. Some may have ended."""
        return [each.process for each in self._watched if each.role == role]

    def collect(self) -> Iterator[Metric]:
        resident_bytes, by = self._refresh(), ["role"]
        cpu = CounterMetricFamily("ecg_process_cpu_seconds", "User and system time", labels=by)
        resident = GaugeMetricFamily("ecg_process_resident_bytes", "Resident memory", labels=by)
        written = CounterMetricFamily("ecg_process_written_bytes", "Sent to storage", labels=by)
        for role, ended_cpu_s in self._ended_cpu_s.items():
            running = [each for each in self._watched if each.role == role]
            cpu.add_metric([role], ended_cpu_s + sum(each.cpu_s for each in running))
            resident.add_metric([role], resident_bytes[role])
            # Linux adds the writes of a child that has ended to those of its parent.
            ended_bytes = -self._ended_bytes.total() if role == "main" else self._ended_bytes[role]
            if _COUNTS_WRITES:
                written.add_metric([role], ended_bytes + sum(e.written_bytes for e in running))
        yield from (cpu, resident, written)

    def _refresh(self) -> Counter[Role]:
        """Bring the totals up to date, and return the resident bytes."""
        resident_bytes: Counter[Role] = Counter()
        for each in list(self._watched):
            if not each.process.is_running():
                self._watched.remove(each)
                self._ended_cpu_s[each.role] += each.cpu_s
                self._ended_bytes[each.role] += each.written_bytes
                continue
            with suppress(psutil.Error, OSError):
                each.cpu_s = sum(each.process.cpu_times()[:2])
                resident_bytes[each.role] += each.process.memory_info().rss
                if _COUNTS_WRITES:
                    each.written_bytes = each.process.io_counters().write_bytes
        return resident_bytes
