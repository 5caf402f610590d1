"""Running the monitor through a recording, with a progress bar for a long one."""

import sys
from collections.abc import Iterator
from dataclasses import replace

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from streamer.cli import options
from streamer.dsp.kernels.compiler import load_kernels
from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.alert_kinds import ST_ELEVATION, ST_EPISODE
from streamer.protocol.control import Profile
from streamer.protocol.events import Event, Result
from streamer.records.recording import Recording

_PROGRESS_FROM_S = 600.0
_FRAME_S = 30.0


def monitor_for(
    recording: Recording, settings: Settings, profile: Profile
) -> tuple[Monitor, Profile]:
    """Return a monitor and its profile. Without a gain, nothing is judged by the signal's size."""
    if not recording.is_calibrated:
        settings = replace(settings, model=None, serial_model=None)
        profile = replace(profile, muted=(*profile.muted, ST_EPISODE.name, ST_ELEVATION.name))
    return Monitor(recording.name, settings), profile


def monitor_recording(
    recording: Recording,
    monitor: Monitor,
    profile: Profile,
    prints_at_end: bool,
) -> Iterator[Event]:
    """Yield a recording's events. The bar is hidden if output would scroll it on a terminal."""
    load_kernels()  # it may show its own progress
    monitor.set_profile(profile)

    def shown(event: Event) -> Event:
        if recording.is_calibrated or not isinstance(event, Result):
            return event
        return replace(event, st_uv={}, st_change_uv={}, cdg=None, features=event.features and {})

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
            yield from map(shown, monitor.push(frame))
            progress.update(task, completed=frame.end_index)
    yield from map(shown, monitor.finish())
