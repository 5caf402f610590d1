"""`streamer analyze`."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from typer import Argument, Option

from streamer.cli import options
from streamer.cli.outputs import CsvOutput, JsonOutput, Output
from streamer.cli.summary import SummaryOutput
from streamer.monitor.settings import Settings
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Event
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording

_PROGRESS_FROM_S = 600.0


def analyze(
    records: Annotated[list[Path], Argument(metavar="RECORD...", help="WFDB, EDF, DICOM or CSV.")],
    json: Annotated[bool, Option("--json", help="Print the service's messages.")] = False,
    csv: Annotated[bool, Option("--csv", help="Print one row a window.")] = False,
    leads: Annotated[str | None, Option(metavar="I,II", help="Use only these leads.")] = None,
    fs: Annotated[float | None, Option(metavar="HZ", help="The files' sampling rate.")] = None,
    unit: Annotated[str | None, Option(metavar="mV|uV", help="The files' unit.")] = None,
    hop: options.Hop = Settings.hop_s,
    model: options.ModelChoice = "default",
    features: options.Features = False,
    poor_signal_after: options.PoorSignalAfter = Settings.poor_signal_s,
    min_rate: options.MinRate = Settings.min_rate_bpm,
    max_rate: options.MaxRate = Settings.max_rate_bpm,
    config: options.Config = None,
) -> None:
    """Run the monitor on recordings. The exit status is 2 if any of them could not be used."""
    from streamer.inference.catalog import find_models
    from streamer.inference.model import ModelError

    with options.explained(ValueError):
        if json and csv:
            raise ValueError("give --json or --csv, not both")
        if fs is not None and not fs > 0:
            raise ValueError("--fs must be a sampling rate in Hz")
        settings = options.monitor_settings(
            hop, model, features, poor_signal_after, min_rate, max_rate
        )
    wanted = [name.strip() for name in (leads or "").split(",") if name.strip()]
    summary = SummaryOutput(find_models(model)[0].target)
    output: Output = JsonOutput() if json else CsvOutput() if csv else summary
    has_failed = False
    with options.explained(ModelError):
        for path in records:
            try:
                recording = open_recording(path, fs_hz=fs, unit=unit)
                recording = recording.select(wanted) if wanted else recording
                _check_length(recording)
                for note in recording.notes:
                    options.complain(f"{path}: warning: {note}")
                output.write(recording, _monitor(recording, settings, not json))
            except (RecordError, ProtocolError) as error:
                options.complain(f"{path}: {error}")
                has_failed = True
    output.close()
    if has_failed:
        raise typer.Exit(options.USAGE_ERROR)


def _check_length(recording: Recording) -> None:
    from streamer.dsp.windows import WINDOW_S, window_size

    if recording.n_samples < window_size(recording.fs_hz):
        length_s = math.floor(recording.duration_s * 100) / 100
        raise RecordError(f"too short: it lasts {length_s:g} s, and a window needs {WINDOW_S} s")


def _monitor(recording: Recording, settings: Settings, prints_at_end: bool) -> Iterator[Event]:
    from streamer.monitor.monitor import Monitor

    monitor = Monitor(recording.name, settings)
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
        for frame in recording.frames():
            yield from monitor.push(frame)
            progress.update(task, completed=frame.end_index)
    yield from monitor.finish()
