"""Running the monitor through a recording, with a progress bar for a long one."""

import sys
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from streamer.cli import options
from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Profile
from streamer.protocol.events import Event
from streamer.records.recording import Recording

_PROGRESS_FROM_S = 600.0
_FRAME_S = 30.0


def monitor_recording(
    recording: Recording,
    monitor: Monitor,
    profile: Profile,
    prints_at_end: bool,
) -> Iterator[Event]:
    """Yield a recording's events. The bar is hidden if output would scroll it on a terminal."""
    monitor.set_profile(profile)
    console = Console(stderr=True)
    is_shown = console.is_terminal and (prints_at_end or not sys.stdout.isatty())
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not is_shown or recording.duration_s < _PROGRESS_FROM_S,
    ) as progress:
        task = progress.add_task(options.printable(recording.name), total=recording.n_samples)
        for frame in recording.frames(frame_s=_FRAME_S):
            yield from monitor.push(frame)
            progress.update(task, completed=frame.end_index)
    yield from monitor.finish()
