"""`device-sim load`."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Annotated, Any

import typer
from typer import Argument, Option

from device_sim import options
from device_sim.load import summary
from device_sim.load.connection import BrokerFailure, open_connection
from device_sim.load.plan import DEFAULT_HOP_S, DEFAULT_RECEIPT_S, Plan
from device_sim.load.ramp import Capacity, find_capacity
from device_sim.load.report import Limits, Report
from device_sim.load.run import Run, Setup, listen
from device_sim.load.scraper import MetricsScraper
from device_sim.load.sources import Sources
from streamer.config.credentials import Certificate, describe_login
from streamer.protocol.topics import Topics
from streamer.records.recording import Hints

_RAMP_P99_S = 1.0
_INTERRUPTED = 130


def _limit(text: str) -> Any:
    return Option(metavar="S", help=text, rich_help_panel="Limits for passing")


def _ramp(text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel="Finding the capacity", **more)


def load(
    records: Annotated[
        list[Path] | None,
        Argument(
            metavar="[RECORD|FOLDER]...", help="What to send. Without any, patients are simulated."
        ),
    ] = None,
    devices: Annotated[
        int,
        Option(metavar="N", help="How many devices send. With --ramp, how many in the first run."),
    ] = 100,
    duration: Annotated[
        float, Option(metavar="S", help="Seconds of signal that each device sends.")
    ] = 60.0,
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    http: Annotated[
        str, Option(metavar="[https://]HOST:PORT", help="The address of the service's /metrics.")
    ] = "127.0.0.1:8080",
    leads: Annotated[str | None, Option(metavar="I,II", help="Send only these leads.")] = None,
    fs: Annotated[
        float | None,
        Option(
            metavar="HZ",
            help="Sampling rate of simulated patients (500), or of files that do not state it.",
        ),
    ] = None,
    unit: options.Unit = None,
    gain: options.Gain = None,
    resample: Annotated[
        float | None, Option(metavar="HZ", help="Send every record at this sampling rate.")
    ] = None,
    noise: Annotated[
        list[Path] | None,
        Option(metavar="RECORD|FOLDER", help="Recorded noise to add, such as the folder nstdb."),
    ] = None,
    noise_uv: Annotated[
        float, Option(metavar="UV", help="The RMS of a burst of noise. 0 adds no noise.")
    ] = Sources.noise_uv,
    stagger: Annotated[
        float | None,
        Option(metavar="S", help="Start the devices over this time. By default, duration / 10."),
    ] = None,
    receipt_every: Annotated[
        float, Option(metavar="S", help="How often each device asks for a receipt. 0: never.")
    ] = DEFAULT_RECEIPT_S,
    own_connections: Annotated[
        bool, Option("--own-connections", help="Give each device a connection of its own.")
    ] = False,
    frame_ms: options.FrameMs = 1000.0,
    hop: Annotated[
        float | None,
        Option(
            metavar="S",
            help="The service's --hop. By default, the value that the service announces.",
        ),
    ] = None,
    name: options.Name = "load",
    prefix: options.Prefix = "ecg",
    json: Annotated[
        bool, Option("--json", help="Print JSON, and send the text to stderr.")
    ] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the JSON to this file.")] = None,
    wait: Annotated[float, _limit("Wait this long for the last results.")] = Limits.wait_s,
    max_p99: Annotated[
        float | None, _limit("Fail if the p99 latency reaches this. With --ramp, the default is 1.")
    ] = None,
    max_lateness: Annotated[
        float, _limit("Fail if the simulator sends over 1% of its frames later than this.")
    ] = Limits.lateness_s,
    ramp: Annotated[bool, _ramp("Search for the most devices that pass.", "--ramp")] = False,
    up_to: Annotated[int, _ramp("Try at most this many devices.", metavar="N")] = 10_000,
    max_steps: Annotated[
        int, _ramp("Stop after this many runs.", metavar="N", min=1, max=100)
    ] = 10,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    config: options.Config = None,
) -> None:
    """Run many devices in real time and measure the service. Exits with 1 if the test fails."""
    try:
        p99_s = _RAMP_P99_S if ramp and max_p99 is None else max_p99
        limits = Limits(wait_s=wait, p99_s=p99_s, lateness_s=max_lateness)
        certificate = Certificate.of(cert_file, key_file)
        target = describe_login(broker, username, password_file, ca_file, certificate)
        scraper = MetricsScraper(http, target.context)
        sources = Sources(
            records=records or [],
            leads=[lead.strip() for lead in (leads or "").split(",") if lead.strip()],
            hints=Hints(fs, unit, gain),
            resample_hz=resample,
            noise=noise or [],
            noise_uv=noise_uv,
        )
        plan = Plan(
            signals=sources.make_signals(max(1, up_to if ramp else devices)),
            devices=devices,
            duration_s=duration,
            frame_s=frame_ms / 1000,
            hop_s=DEFAULT_HOP_S if hop is None else hop,
            stagger_s=stagger,
            receipt_s=receipt_every,
            name=name,
            topics=Topics(prefix),
        )
        if ramp and replace(plan, devices=up_to).devices < devices:
            raise ValueError("--up-to must be at least --devices")
        _write(out, "")  # find a bad path before the run, not after it
        with _ctrl_c() as interrupted, open_connection(target) as connection:
            announced_s = listen(connection, plan.topics)
            if receipt_every and not own_connections:
                connection.subscribe(plan.topics.of("+", "receipts"), qos=1)
            if hop is None and announced_s:
                plan = replace(plan, hop_s=announced_s)
            elif hop is None:
                _warn(f"no service announces itself; assuming a hop of {plan.hop_s:g} s")
            setup = Setup(
                connection=connection,
                scraper=scraper,
                base=scraper.read(),
                limits=limits,
                signal=f"{len(plan.signals)} record(s)" if records else "simulated patients",
                own_connections=own_connections,
                interrupted=interrupted,
            )
            step = partial(_step, setup, plan, json, ramp)
            result = find_capacity(step, devices, up_to, max_steps) if ramp else step(devices)[0]
        if isinstance(result, Capacity):
            typer.echo(summary.describe_capacity(result), err=json)
        _output(summary.to_json(result), json, out)
    except ValueError as error:
        raise options.fail(error) from None
    except BrokerFailure as error:
        with suppress(ValueError):
            _output(summary.failure_to_json(str(error)), json, out)
        raise options.fail(error, status=1) from None
    raise typer.Exit(_INTERRUPTED if interrupted.is_set() else int(not result.passed))


def _step(
    setup: Setup, plan: Plan, to_stderr: bool, is_ramp: bool, devices: int
) -> tuple[Report, str | None]:
    with (run := Run(setup, replace(plan, devices=devices))).connected():
        typer.echo(f"Sending {plan.duration_s:g} s from each of {devices} devices.", err=True)
        report = run.measure()
        typer.echo(summary.describe_run(report), err=to_stderr)
        # Let this step's backlog drain before the next step. That can take as long as the step did.
        is_clear = run.clean_up(setup.limits.wait_s + is_ramp * 2 * plan.duration_s)
    if setup.interrupted.is_set():
        return report, "it was interrupted"
    if not is_clear:
        _warn("the service has not confirmed that the devices are discharged")
        return report, "the service did not recover from the last step"
    return report, None if report.windows.received else "no result came"


def _output(text: str, is_printed: bool, path: Path | None) -> None:
    if is_printed:
        typer.echo(text)
    _write(path, text + "\n")


def _write(path: Path | None, text: str) -> None:
    try:
        if path:
            path.write_text(text)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


def _warn(text: str) -> None:
    typer.echo(f"device-sim: warning: {text}", err=True)


@contextmanager
def _ctrl_c() -> Iterator[Event]:
    """Yield an event that Ctrl-C or SIGTERM sets, so that the run can still clean up."""
    event = Event()
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda *_: event.set()) for number in numbers]
    try:
        yield event
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
