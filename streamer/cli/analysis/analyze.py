"""`streamer analyze`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streamer.cli import options
from streamer.monitor.settings import Settings


def analyze(
    records: Annotated[
        list[Path],
        Argument(metavar="RECORD|FOLDER...", help="Recordings, or folders of them."),
    ],
    json: Annotated[
        bool, Option("--json", help="Print results and alerts as the service would.")
    ] = False,
    csv: Annotated[bool, Option("--csv", help="Print one row a window.")] = False,
    report: Annotated[
        Path | None,
        Option(metavar="FILE.html|FILE.pdf", help="Also write a report with the ECG."),
    ] = None,
    annotations: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Also write beats, rhythms and ST episodes as WFDB annotations."
        ),
    ] = None,
    leads: options.Leads = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    gain: options.Gain = None,
    profile: Annotated[
        Path | None,
        Option(metavar="FILE.json", help="The patient's profile, as a gateway sends it."),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="When the recordings begin, in ISO 8601.")
    ] = None,
    hop: options.Hop = Settings.hop_s,
    model: options.ModelChoice = "default",
    serial_model: options.SerialModel = "serial",
    hrv_model: options.HrvModel = "hrv",
    rhythm_model: options.RhythmModel = Settings.rhythm_model,
    features: options.Features = False,
    poor_signal_after: options.PoorSignalAfter = Settings.poor_signal_s,
    min_rate: options.MinRate = Settings.min_rate_bpm,
    max_rate: options.MaxRate = Settings.max_rate_bpm,
    config: options.Config = None,
) -> None:
    """Run the monitor on recordings. The exit status is 2 if any of them could not be used."""
    from streamer.cli.analysis.annotations import AnnotationFolder
    from streamer.cli.analysis.inputs import (
        list_inputs,
        open_input,
        read_profile_and_start,
        with_start,
    )
    from streamer.cli.analysis.outputs import CsvOutput, JsonOutput, Output
    from streamer.cli.analysis.progress import monitor_for, monitor_recording
    from streamer.cli.analysis.summary import SummaryOutput
    from streamer.inference.cards import ModelError
    from streamer.inference.catalog import find_models
    from streamer.protocol.errors import ProtocolError
    from streamer.records.folders import distinct_names
    from streamer.records.recording import Hints, RecordError

    with options.explained(ValueError):
        if json and csv:
            raise ValueError("give --json or --csv, not both")
        options.check_rate(fs)
        patient, start_us = read_profile_and_start(profile, start)
        report_file = None
        if report:  # its modules have kernels of their own
            from streamer.cli.analysis.reporting import open_report

            report_file = open_report(report)
        annotation_folder = AnnotationFolder(annotations) if annotations else None
        settings = Settings(
            hop_s=hop,
            model=model,
            features=features,
            poor_signal_s=poor_signal_after,
            min_rate_bpm=min_rate,
            max_rate_bpm=max_rate,
            serial_model=serial_model,
            hrv_model=hrv_model,
            rhythm_model=rhythm_model,
        )
    output: Output | None = None
    failed: list[Path] = []

    def check_models_and_open_output() -> Output:
        """Checking a model needs the kernels, so this waits for a file that can be read."""
        with options.explained(ValueError):
            options.usable(settings)
        models = find_models(model)
        for warning in filter(None, (each.warning for each in models)):
            options.print_error(f"streamer: warning: {warning}")
        return JsonOutput() if json else CsvOutput() if csv else SummaryOutput(models[0].target)

    def fail(path: Path, error: Exception) -> None:
        options.print_error(f"{path}: {error}")
        failed.append(path)
        if report_file:
            report_file.add_failure(f"{path.name}: {error}")

    with options.explained(ModelError):
        hints = Hints(fs, unit, gain)
        paths = list(list_inputs(records, hints, fail))
        names = distinct_names(paths)
        for path in paths:
            try:
                recording = with_start(open_input(path, leads, hints), start_us, patient)
                output = output or check_models_and_open_output()
                if path in names:
                    recording = replace(recording, name=names[path])
                    options.print_error(f"{path}: warning: its name is taken: using {names[path]}")
                monitor, told = monitor_for(recording, settings, patient)
                events = monitor_recording(recording, monitor, told, prints_at_end=not json)
                if report_file:
                    events = report_file.follow(recording, monitor, events, patient)
                if annotation_folder:
                    events = annotation_folder.follow(path, recording, events)
                output.write(recording, events)
            except (RecordError, ProtocolError) as error:
                fail(path, error)
    if output:
        output.close()
    if report_file:
        with options.explained(ValueError):
            report_file.write()
    if failed:
        raise typer.Exit(options.USAGE_ERROR)
