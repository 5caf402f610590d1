"""Observing the public surface as users meet it: by importing, running commands, and over sockets.

Each function returns facts: short strings, grouped under headings as in `released.toml`.
"""

import csv
import inspect
import json
import os
import re
import subprocess
from collections import defaultdict
from dataclasses import fields, is_dataclass, replace
from importlib.metadata import distribution

import numpy as np
import typer.main
from prometheus_client.parser import text_string_to_metric_families
from typer.core import TyperArgument

import streamer
from streamer.protocol.leads import TWELVE_LEADS
from tests.brokers import BIN, wait_for
from tests.support import SAMPLE_DICOM, frames_of, simulated, with_asystole
from tests.writers import write_wfdb

TOKEN = "a-token-for-the-test"
FS = 250
_RECORDING = ("name", "fs_hz", "leads", "duration_s", "notes", "select", "load", "frames")
_ALERTS = {
    "ill": {"ischemia_pattern", "st_episode", "serial_change"},
    "paused": {"no_beats"},
    "fast": {"extreme_rate"},
    "detached": {"poor_signal", "device_silent"},
}


def python_api():
    facts = defaultdict(set)
    for name in streamer.__all__:
        facts["python: names"].add(name)
        value = getattr(streamer, name)
        if inspect.isfunction(value):
            _add_signature(facts, name, value)
        elif inspect.isclass(value):
            _add_class(facts, name, value)
        else:
            facts[f"python: {name}"] |= {member.__name__ for member in value.__args__}
    for instance in (streamer.Monitor("a"), streamer.ProtocolError("late", "a")):
        attributes = {name for name in vars(instance) if not name.startswith("_")}
        facts[f"python: {type(instance).__name__}"] |= attributes
    recording = streamer.open_recording(SAMPLE_DICOM)
    for name in filter(lambda name: hasattr(recording, name), _RECORDING):
        facts["python: a recording"].add(name)
        if callable(method := getattr(recording, name)):
            _add_signature(facts, f"recording.{name}", method)
    return facts


def _add_class(facts, name, kind):
    members = facts[f"python: {name}"]
    if issubclass(kind, ValueError):
        members.add("is a ValueError")
    if inspect.isfunction(kind.__init__):
        _add_signature(facts, name, kind)
    if is_dataclass(kind):
        members |= {field.name for field in fields(kind)}
    for member in set(dir(kind)) - set(dir(ValueError)):
        if not member.startswith("_"):
            members.add(member)
            if inspect.isroutine(method := getattr(kind, member)) and callable(method):
                _add_signature(facts, f"{name}.{member}", method)


def _add_signature(facts, name, function):
    """A parameter is `position: name` if it can be given by position, and `name=default`."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    found = facts[f"python: {name}()"]
    required = facts[f"required: {name}()"]
    for position, parameter in enumerate(parameters):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            found.add(f"{position}: {parameter.name}")
        if parameter.default is parameter.empty:
            required.add(parameter.name)
        elif isinstance(parameter.default, str | int | float | tuple | None):
            found.add(f"{parameter.name}={parameter.default!r}")
        found.add(parameter.name)


def command_lines():
    """An option is `flag VARIABLE key`, with its environment variable and its key in a file."""
    facts = defaultdict(set)
    for script in distribution("ecg-streamer").entry_points.select(group="console_scripts"):
        for name, command in typer.main.get_command(script.load()).commands.items():
            found = facts[f"command: {script.name} {name}"]
            prefix = command.context_settings.get("auto_envvar_prefix")
            arguments = [p for p in command.params if isinstance(p, TyperArgument)]
            found |= {f"argument {position}" for position in range(len(arguments))}
            for parameter in command.params:
                if parameter not in arguments:
                    variable = parameter.envvar or f"{prefix}_{parameter.name.upper()}"
                    for flag in (*parameter.opts, *parameter.secondary_opts):
                        found.add(f"{flag} {variable} {parameter.name}")
    return facts


def command_outputs(folder):
    def run(*arguments, **variables):
        command, env = [BIN / "streamer", *arguments], os.environ | variables
        return subprocess.run(command, capture_output=True, text=True, env=env)

    facts = defaultdict(set)
    record = write_wfdb(folder / "record", simulated(150, FS), fs=FS)
    table = run("analyze", record, "--csv", STREAMER_FEATURES="1").stdout
    for column in next(csv.reader(table.splitlines())):
        parts = ["<lead>" if part in TWELVE_LEADS else part for part in column.split("_")]
        facts["output: columns of analyze --csv --features"].add("_".join(parts))
    comparison = run("compare", SAMPLE_DICOM, SAMPLE_DICOM, "--json").stdout
    _add_keys(facts, "output: compare --json", json.loads(comparison))
    # Each secret is refused for a reason that shows that it was read. No service starts.
    for variable, arguments, cause in (
        ("STREAMER_PASSWORD", ["--broker", "mqtt://127.0.0.1"], "needs --username"),
        ("STREAMER_WEBHOOK_TOKEN", ["--webhook", "http://user@127.0.0.1"], "webhook's token"),
    ):
        if cause in run("serve", *arguments, "--prefix", "#", **{variable: "secret"}).stderr:
            facts["output: secrets from the environment"].add(variable)
    return facts


def running_service(service, peer):
    """`service` must have `TOKEN` in `STREAMER_TOKEN`, and a short `--silent-after`."""
    facts = defaultdict(set)
    alert_id = _provoke_every_message(peer)
    _ask_every_route(facts, service, alert_id)
    wait_for(lambda: any("metrics" in m for m in peer.got("_service")), "the service's report")
    for topic, message in list(peer.messages):
        pattern = re.sub("/_service/.*", "/_service/<instance>", topic)
        pattern = re.sub("^ecg/(?!_service)[^/]+", "ecg/<device>", pattern)
        _add_keys(facts, f"topic: {pattern}", message)
    for family in text_string_to_metric_families(service.get("/metrics")[1]):
        if family.name.startswith("ecg_") and not family.name.endswith("_created"):
            found = facts[f"metric: {family.name}"]
            found.add(family.type)
            for sample in family.samples:
                found |= {f"{key}={value}" for key, value in sample.labels.items() if key != "le"}
    return facts


def _provoke_every_message(peer):
    """Use each input topic and command, and return the id of an open ST episode."""
    profile = {"patient": "p", "age": 60, "sex": "f", "lvef": 50, "utc_offset_min": 60}
    peer.send("ill", "profile", profile)
    peer.send("ill", "frames", b"\xc1")
    signals = {
        "ill": simulated(330, FS, episode_s=(180, 999)),
        "paused": with_asystole(simulated(60, FS), 20, 35, FS),
        "fast": simulated(20, FS, rate_bpm=170),
        "detached": np.zeros((50 * FS, 12)),
    }
    for device, signal in signals.items():
        peer.stream(device, frames_of(signal, 10 * FS, FS, time_us=10**15))
    # The same signal a day later completes the first day, which gives an HRV summary.
    today = frames_of(simulated(320, FS), 10 * FS, FS, last=False)
    tomorrow = [replace(frame, index=frame.index + 86_400 * FS) for frame in today]
    peer.stream("day", [replace(today[0], time_us=10**15), *today[1:], *tomorrow])

    def alerts(device, **wanted):
        return [alert for alert in peer.got(device, "alerts") if wanted.items() <= alert.items()]

    for device, kinds in _ALERTS.items():
        for kind in kinds:
            wait_for(lambda device=device, kind=kind: alerts(device, kind=kind), kind)
    wait_for(lambda: alerts("paused", kind="no_beats", state="cleared"), "the pause to end")
    wait_for(lambda: any(m["type"] == "hrv_summary" for m in peer.got("day", "hrv")), "a summary")
    pattern = alerts("ill", kind="ischemia_pattern")[0]["id"]
    peer.send("ill", "commands", {"command": "acknowledge", "alert": pattern, "by": "nurse"})
    wait_for(lambda: alerts("ill", state="acknowledged"), "the acknowledgement")
    return alerts("ill", kind="st_episode")[0]["id"]


def _ask_every_route(facts, service, alert_id):
    bearer = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}

    def ask(route, body=None, headers=bearer, device="ill"):
        method, path = route.split()
        path = path.replace("<device>", device).replace("<id>", alert_id)
        answer = service.ask(method, path, body, headers)
        facts[f"route: {route}"].add(f"status {answer.status}")
        if answer.getheader("Content-Type", "").startswith("application/json"):
            _add_keys(facts, f"route: {route}", json.loads(answer.body))

    for path in ("/healthz", "/readyz", "/metrics", "/api/devices"):
        ask(f"GET {path}", headers={})
    for path in (
        *("/", "/api/devices", "/api/ward", "/api/alerts?device=ill&stay=0&limit=9&cursor=99"),
        *(f"/api/devices/<device>{rest}" for rest in ("", "/history", "/view")),
        *(f"/api/alerts/<id>{rest}" for rest in ("", "/raised.edf", "/onset.zip", "/before.zip")),
    ):
        ask(f"GET {path}")
    ask("GET /api/devices/<device>", device="nobody")
    ask("POST /", f"token={TOKEN}", {"Content-Type": "application/x-www-form-urlencoded"})
    ask("POST /sign-out")
    for command in (
        {"command": "acknowledge", "alert": alert_id, "stay": 0},
        {"command": "reset_baseline"},
        {"command": "discharge", "stay": 7},
        {"command": "discharge"},
    ):
        ask("POST /api/devices/<device>/commands", json.dumps(command))
    ask("GET /api/alerts/<id>")


def _add_keys(facts, heading, value, path=""):
    """Add the path of every key. The keys of a message go under its type, wherever it appears."""
    if isinstance(value, list):
        for item in value:
            _add_keys(facts, heading, item, f"{path}[]")
    elif isinstance(value, dict):
        if {"v", "type", "device"} <= value.keys():
            facts[heading].add(f"{path or 'it'} is a message of type {value['type']}")
            heading, path = f"message: {value['type']}", ""
            if value["type"] == "alert":
                facts["alerts: severities"].add(f"{value['kind']} is {value['severity']}")
                facts["alerts: states"].add(value["state"])
        for key, item in value.items():
            inner = f"{path}.{'<lead>' if key in TWELVE_LEADS else key}".lstrip(".")
            facts[heading].add(inner)
            if (heading, inner) == ("message: alert", "evidence"):
                _add_keys(facts, f"alerts: evidence of {value['kind']}", item)
            elif path.endswith("strips") or key == "window":
                _add_keys(
                    facts, f"route: a view's {'window' if key == 'window' else 'strip'}", item
                )
            else:
                _add_keys(facts, heading, item, inner)
