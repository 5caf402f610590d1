"""Running the monitor over many recordings, on all cores."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import Progress

from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.control import Profile
from streamer.protocol.events import Alert, Event, Result
from streamer.records.recording import RecordError, Recording, Samples

_Job = TypeVar("_Job")
_Output = TypeVar("_Output")


class DataError(ValueError):
    """A data set is missing, malformed or unsuitable for the task."""


def monitor_events(recording: Recording, settings: Settings) -> list[Event]:
    """Return everything that a monitor reports for a recording."""
    monitor = Monitor(recording.name, settings)
    return [event for frame in recording.frames() for event in monitor.push(frame)]


def alerts_of_kind(recording: Recording, kind: str, profile: Profile | None = None) -> list[Alert]:
    """Return each change of one kind of alert that needs no model, in order."""
    monitor = Monitor(recording.name, Settings(model=None, serial_model=None, hrv_model=None))
    monitor.set_profile(profile or Profile())
    events = (event for frame in recording.frames() for event in monitor.push(frame))
    return [event for event in events if isinstance(event, Alert) and event.kind == kind]


def results_of(events: Iterable[Event]) -> list[Result]:
    return [event for event in events if isinstance(event, Result)]


def first_result(recording: Recording, settings: Settings) -> Result:
    return results_of(monitor_events(recording, settings))[0]


def with_signal(recording: Recording, signal: Samples, fs_hz: float | None = None) -> Recording:
    """Return the recording with other samples."""
    return replace(
        recording,
        fs_hz=fs_hz or recording.fs_hz,
        n_samples=len(signal),
        read=lambda: iter([signal]),
    )


def report_left_out(record: object, why: str) -> None:
    """Tell the user of a record that takes no part."""
    print(f"Left out: {record}: {why}", file=sys.stderr, flush=True)


def run_all(work: Callable[[_Job], _Output], jobs: Sequence[_Job], title: str) -> list[_Output]:
    """Return `work(job)` for each job, in order, with a progress bar."""
    return list(run_each(work, jobs, title))


def run_each(
    work: Callable[[_Job], _Output], jobs: Sequence[_Job], title: str
) -> Iterator[_Output]:
    """Yield `work(job)` for each job, in order, with a progress bar."""
    with progress(title, len(jobs)) as advance:
        for output in in_parallel(work, jobs):
            yield output
            advance()


def in_parallel(work: Callable[[_Job], _Output], jobs: Iterable[_Job]) -> Iterator[_Output]:
    """Yield `work(job)` for each job, in order. The worker processes outlive the call."""
    # joblib warns when it replaces a worker whose memory has grown, although no job is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    pool = Parallel(n_jobs=-1, return_as="generator", max_nbytes=None)
    return pool(delayed(_run_job)(work, job) for job in jobs)


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Show progress, and yield a function to call after each step.

    A terminal gets a progress bar. Any other output gets a single line.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        print(f"{title} ...", file=sys.stderr, flush=True)
        yield lambda: None
        return
    with Progress(console=console) as bar:
        yield partial(bar.advance, bar.add_task(title, total=total))


def _run_job(work: Callable[[_Job], _Output], job: _Job) -> _Output:
    """Run one job. If its record cannot be read, name the job in the error."""
    try:
        return work(job)
    except RecordError as error:
        raise DataError(f"{job}: {error}") from None
