"""Scrapes the CPU, memory and disk use of the service's processes from `/metrics`."""

import math
import ssl
import threading
import time
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPException

from prometheus_client.parser import text_string_to_metric_families

from streamer.protocol.addresses import Address

_TIMEOUT_S = 3.0
_MAX_BYTES = 1 << 20
_BY_ROLE = (
    "ecg_process_cpu_seconds_total",
    "ecg_process_resident_bytes",
    "ecg_process_written_bytes_total",
)


@dataclass(frozen=True)
class Scrape:
    """The totals for each process role, at the monotonic time `at`.

    `written_bytes` is empty where the operating system does not count them.
    """

    at: float
    frames: float
    cpu_s: dict[str, float]
    resident_bytes: dict[str, float]
    written_bytes: dict[str, float]


class MetricsScraper:
    """Reads one service's metrics.

    `address` is HOST:PORT, optionally after http:// or https://. `problem` says why the most recent
    failed scrape failed.
    """

    def __init__(self, address: str, context: ssl.SSLContext | None = None) -> None:
        scheme, _, place = address.strip().rstrip("/").rpartition("://")
        if scheme not in ("", "http", "https"):
            raise ValueError("--http must be HOST:PORT, or https://HOST:PORT")
        self.url = f"{scheme or 'http'}://{Address.parse(place)}/metrics"
        self.problem = ""
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
        )

    def read(self) -> Scrape | None:
        try:
            with self._opener.open(self.url, timeout=_TIMEOUT_S) as response:
                lines = response.read(_MAX_BYTES).decode().splitlines()
            return _parse(lines, time.monotonic())
        except (OSError, HTTPException, ValueError, KeyError) as error:
            self.problem = f"cannot read {self.url} ({getattr(error, 'reason', error)})"
            return None

    @contextmanager
    def watch(self, moments: Iterable[float]) -> Iterator[list[Scrape]]:
        """Scrape on a thread at these monotonic times, and once more when the block ends."""
        scrapes: list[Scrape] = []
        stop = threading.Event()

        def run() -> None:
            for moment in (*moments, math.inf):
                is_last = stop.wait(min(moment - time.monotonic(), threading.TIMEOUT_MAX))
                if scrape := self.read():
                    scrapes.append(scrape)
                if is_last:
                    return

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield scrapes
        finally:
            stop.set()
            thread.join(2 * _TIMEOUT_S)


def _parse(lines: list[str], at: float) -> Scrape:
    wanted = "\n".join(line for line in lines if line.startswith((*_BY_ROLE, "ecg_frames_total")))
    samples = [each for family in text_string_to_metric_families(wanted) for each in family.samples]
    cpu_s, resident, written = (
        {each.labels["role"]: each.value for each in samples if each.name == name}
        for name in _BY_ROLE
    )
    if not (cpu_s and resident):
        raise ValueError("it has no ecg_process metrics")
    frames = sum(each.value for each in samples if each.name == "ecg_frames_total")
    return Scrape(at, frames, cpu_s, resident, written)
