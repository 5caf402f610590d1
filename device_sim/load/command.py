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
from typer import Option

from device_sim import options
from device_sim.load import summary
from device_sim.load.link import BrokerFailure, open_link
from device_sim.load.meter import Meter
from device_sim.load.plan import DEFAULT_HOP_S, Plan
from device_sim.load.ramp import Capacity, find_capacity
from device_sim.load.report import Limits, Report
from device_sim.load.run import Rig, Run, listen
from device_sim.load.tapes import Tape, simulate_tapes
from streamer.config.credentials import Certificate, describe_login
from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.protocol.leads import TWELVE_LEADS
from streamer.protocol.topics import Topics
from streamer.records.recording import RecordError

_SIMULATED_HZ = 500.0
_RAMP_P99_S = 1.0
_INTERRUPTED = 130


def _verdict(text: str) -> Any:
    return Option(metavar="S", help=text, rich_help_panel="What passes")


def _ramp(text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel="Finding the capacity", **more)


def load(
    records: options.Records = None,
    devices: Annotated[int, Option(metavar="N", help="In a ramp, the first step.")] = 100,
    duration: Annotated[float, Option(metavar="S", help="Signal from each device.")] = 60.0,
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    http: Annotated[
        str, Option(metavar="[https://]HOST:PORT", help="Where the service has its metrics.")
    ] = "127.0.0.1:8080",
    leads: Annotated[str | None, Option(metavar="I,II", help="Send only these leads.")] = None,
    fs: Annotated[
        float | None, Option(metavar="HZ", help="500 if simulated; or for files that omit it.")
    ] = None,
    unit: options.Unit = None,
    frame_ms: options.FrameMs = 1000.0,
    hop: Annotated[
        float | None, Option(metavar="S", help="The service's; by default, what it announces.")
    ] = None,
    name: options.Name = "load",
    prefix: options.Prefix = "ecg",
    json: Annotated[bool, Option("--json", help="Print JSON; text goes to stderr.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the JSON here.")] = None,
    wait: Annotated[float, _verdict("Wait this long for the last results.")] = Limits.wait_s,
    max_p99: Annotated[float | None, _verdict("Bound on p99 latency; 1 in a ramp.")] = None,
    max_lateness: Annotated[
        float, _verdict("Bound on the p99 of the simulator's own lateness.")
    ] = Limits.lateness_s,
    ramp: Annotated[bool, _ramp("Search for the most devices that pass.", "--ramp")] = False,
    up_to: Annotated[int, _ramp("The most devices to try.", metavar="N")] = 10_000,
    max_steps: Annotated[int, _ramp("The most runs.", metavar="N", min=1, max=100)] = 10,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    config: options.Config = None,
) -> None:
    """Drive many devices in real time, and measure the service. The exit status is 1 on loss."""
    try:
        p99_s = _RAMP_P99_S if ramp and max_p99 is None else max_p99
        limits = Limits(wait_s=wait, p99_s=p99_s, lateness_s=max_lateness)
        certificate = Certificate.of(cert_file, key_file)
        target = describe_login(broker, username, password_file, ca_file, certificate)
        meter = Meter(http, target.context)
        plan = Plan(
            tapes=_make_tapes(records or [], leads, fs, unit),
            devices=devices,
            duration_s=duration,
            frame_s=frame_ms / 1000,
            hop_s=DEFAULT_HOP_S if hop is None else hop,
            name=name,
            topics=Topics(prefix),
        )
        if ramp and replace(plan, devices=up_to).devices < devices:
            raise ValueError("--up-to must be at least --devices")
        _write(out, "")  # a bad path must not cost a whole run
        with _ctrl_c() as interrupted, open_link(target) as link:
            announced_s = listen(link, plan.topics)
            if hop is None and announced_s:
                plan = replace(plan, hop_s=announced_s)
            elif hop is None:
                _warn(f"no service announces itself; assuming a hop of {plan.hop_s:g} s")
            rig = Rig(
                link=link,
                meter=meter,
                base=meter.read(),
                limits=limits,
                signal=f"{len(records)} record(s)" if records else "simulated patients",
                interrupted=interrupted,
            )
            step = partial(_step, rig, plan, json, ramp)
            findings = find_capacity(step, devices, up_to, max_steps) if ramp else step(devices)[0]
        if isinstance(findings, Capacity):
            typer.echo(summary.describe_capacity(findings), err=json)
        _deliver(summary.to_json(findings), json, out)
    except ValueError as error:
        raise options.fail(error) from None
    except BrokerFailure as error:
        with suppress(ValueError):
            _deliver(summary.failure_to_json(str(error)), json, out)
        raise options.fail(error, status=1) from None
    raise typer.Exit(_INTERRUPTED if interrupted.is_set() else int(not findings.passed))


def _step(
    rig: Rig, plan: Plan, to_stderr: bool, is_ramp: bool, devices: int
) -> tuple[Report, str | None]:
    typer.echo(f"Sending {plan.duration_s:g} s from each of {devices} devices.", err=True)
    run = Run(rig, replace(plan, devices=devices))
    report = run.measure()
    typer.echo(summary.describe_run(report), err=to_stderr)
    # The next step must not meet this one's backlog, which can take as long as the step did.
    is_clear = run.clear_away(rig.limits.wait_s + is_ramp * 2 * plan.duration_s)
    if rig.interrupted.is_set():
        return report, "it was interrupted"
    if not is_clear:
        _warn("the service has not confirmed that the devices are discharged")
        return report, "the service did not recover from the last step"
    return report, None if report.windows.received else "no result came"


def _make_tapes(
    paths: list[Path], leads: str | None, fs_hz: float | None, unit: str | None
) -> list[Tape]:
    wanted = [lead.strip() for lead in (leads or "").split(",") if lead.strip()]
    if fs_hz is not None and not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise ValueError(f"--fs must be from {MIN_FS_HZ:g} to {MAX_FS_HZ:g} Hz")
    tapes, source = [], "a simulated patient"
    try:
        for path in paths:
            source, recording = str(path), options.open_record(path, fs_hz, unit)
            tapes.append(Tape(recording.select(wanted) if wanted else recording))
        return tapes or simulate_tapes(fs_hz or _SIMULATED_HZ, wanted or TWELVE_LEADS)
    except RecordError as error:
        raise ValueError(f"{source}: {error}") from None


def _deliver(text: str, is_printed: bool, path: Path | None) -> None:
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
    """Yield an event that Ctrl-C or SIGTERM sets, so that the devices are still taken away."""
    event = Event()
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda *_: event.set()) for number in numbers]
    try:
        yield event
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
