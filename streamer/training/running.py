"""Running the monitor over many recordings, on all cores."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeVar

from rich.console import Console
from rich.progress import track

from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.events import Event, Result
from streamer.records.recording import RecordError, Recording, Samples

_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")


class DataError(ValueError):
    """A data set is missing, or cannot serve the purpose."""


def monitor_events(recording: Recording, settings: Settings) -> list[Event]:
    """Return everything that a monitor reports for a recording."""
    monitor = Monitor(recording.name, settings)
    return [event for frame in recording.frames() for event in monitor.push(frame)]


def results_of(events: Iterable[Event]) -> list[Result]:
    return [event for event in events if isinstance(event, Result)]


def with_signal(recording: Recording, signal: Samples, fs_hz: float | None = None) -> Recording:
    """Return the recording with other samples."""
    return replace(
        recording,
        fs_hz=fs_hz or recording.fs_hz,
        n_samples=len(signal),
        read=lambda: iter([signal]),
    )


def run_all(work: Callable[[_Job], _Outcome], jobs: Sequence[_Job], title: str) -> list[_Outcome]:
    """Return `work(job)` for each job, in order, with a progress bar on a terminal."""
    console = Console(stderr=True)
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    try:
        outcomes = pool.map(partial(_naming, work), jobs, chunksize=max(1, len(jobs) // 100))
        hidden = not console.is_terminal
        return list(track(outcomes, title, len(jobs), console=console, disable=hidden))
    finally:
        pool.shutdown(cancel_futures=True)


def _naming(work: Callable[[_Job], _Outcome], job: _Job) -> _Outcome:
    try:
        return work(job)
    except RecordError as error:
        raise DataError(f"{job}: {error}") from None
