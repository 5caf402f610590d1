"""How much of its time a process spends on a core, or waiting for one."""

from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_SAMPLES = 6  # one a second, so a ratio is that of the last 5 s


class Busy(NamedTuple):
    """Shares of the time. `ratio` is spent running or waiting for a core, and `wait_ratio` only
    waiting. A process that has no work, or is stopped, does neither."""

    ratio: float = 0.0
    wait_ratio: float = 0.0


class _Sample(NamedTuple):
    at: float
    cpu_s: float
    wait_s: float


class BusyMeter:
    """Follows the processes of one role."""

    def __init__(self) -> None:
        self._samples: dict[int, deque[_Sample]] = {}

    def busiest(self, processes: list[psutil.Process], now: float) -> Busy:
        """Sample these processes, and return the figures of the busiest."""
        known, self._samples, found = self._samples, {}, [Busy()]
        for process in processes:
            samples = self._samples[process.pid] = known.get(process.pid, deque(maxlen=_SAMPLES))
            with suppress(psutil.Error):
                samples.append(_Sample(now, sum(process.cpu_times()[:2]), _wait_s(process.pid)))
                span_s, cpu_s, wait_s = (
                    b - a for a, b in zip(samples[0], samples[-1], strict=True)
                )
                if span_s:
                    found.append(Busy(min(1, (cpu_s + wait_s) / span_s), min(1, wait_s / span_s)))
        return max(found)


def _wait_s(pid: int) -> float:
    """Return for how long the process's first thread has waited for a core. Only Linux says."""
    try:
        return int(Path(f"/proc/{pid}/schedstat").read_bytes().split()[1]) / 1e9
    except (OSError, ValueError, IndexError):
        return 0.0
