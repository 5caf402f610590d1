"""What the whole service costs under load: `python -m benchmarks.service_cost DATA [--capacity]`.

It starts a broker, and `streamer serve` with its defaults and a new state folder. `device-sim load`
then streams 12-lead PTB-XL records at 500 Hz, a fifth of them chosen for their ectopic beats, with
the noise of nstdb, and asks for receipts. DATA is the folder that holds the databases.

By default, 250 devices show the CPU, the disk writes and the memory. `--capacity` runs as many as
two cores must carry, for 10 minutes. The exit status is 1 if a target is missed, or if the run is
too short to tell.

The peer chain is timed before and after the run, and during it. A shared host's speed changes in
between, but the load also slows the peer chain. So the CPU is judged against whichever is faster.
"""

import argparse
import csv
import json
import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import psutil

from benchmarks.peer_time import REFERENCE_S, PeerClock, peer_chain_s
from benchmarks.service_usage import of_service, take_sample
from tests.brokers import BIN, Mosquitto, Served

COST_DEVICES, CAPACITY_DEVICES, CAPACITY_S, CAPACITY_CORES = 250, 1500, 600, 2
TIMES_CHEAPER, TIMES_SIGNAL, DEVICE_MB, P99_S = 25, 2.5, 0.8, 1.0
RECORDS, ECTOPIC_RECORDS = 40, 10
STAGGER_S, WARM_UP_S = 60, 120
WINDOW_BYTES = 5 * 500 * 12 * 2  # a hop of 16-bit signal
# That of heart-rate variability. The archive is pruned once in two of them. Checkpoints and files
# come several times in each, and at other moments for each device.
PERIOD_S = 300
SAMPLE_S = 5


def steady_part_s(options):
    """Return the last whole periods after the warm-up, or the second half of a shorter run."""
    periods = (options.duration - options.stagger - options.warm_up) // PERIOD_S
    length_s = periods * PERIOD_S if periods > 0 else options.duration / 2
    return options.duration - length_s, options.duration


def choose_records(folder):
    with (folder / "ptbxl_database.csv").open() as table:
        codes = {folder / f"{r['filename_hr']}.hea": r["scp_codes"] for r in csv.DictReader(table)}
    present = [path for path in codes if path.exists()]
    ectopic = [path for path in present if "'PVC'" in codes[path] or "'PAC'" in codes[path]]
    return [
        paths[number * len(paths) // count]
        for paths, count in ((present, RECORDS), (ectopic, ECTOPIC_RECORDS))
        for number in range(count)
    ]


def run_load(service, broker, peer, options):
    """Return the load test's report, and the samples by name."""
    command = [BIN / "device-sim", "load", *choose_records(options.data / "ptbxl"), "--json"]
    command += ["--noise", options.data / "nstdb", "--stagger", options.stagger]
    command += ["--devices", options.devices, "--duration", options.duration]
    command += ["--broker", service.url, "--http", f"127.0.0.1:{service.http}", *options.more]
    samples = {"idle": take_sample(service, broker)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), text=True, **pipes) as load:
        try:
            while not (line := load.stderr.readline()).startswith("Sending"):
                print(line, end="", file=sys.stderr)
                if not line:
                    sys.exit("the load test did not start")
            started, resident = time.monotonic(), []
            for name, at_s in zip(("first", "last"), steady_part_s(options), strict=True):
                while (left_s := started + at_s - time.monotonic()) > 0 and load.poll() is None:
                    time.sleep(min(left_s, SAMPLE_S))
                    resident.append(take_sample(service, broker, counts_windows=False))
                    if "first" in samples:
                        peer.time_next_window()
                samples[name] = take_sample(service, broker)
            output, text = load.communicate()
        finally:
            load.terminate()
    print(text)
    samples["peak"] = max(resident, key=lambda each: of_service(each.resident_bytes))
    samples["end"] = take_sample(service, broker)
    if "windows" not in (report := json.loads(output or "{}")):
        sys.exit("the load test did not finish")
    return report, samples


def count_cycling(archive, first, last):
    """Count the devices that wrote a file both before the steady part and within it. If all
    did, the warm-up was long enough, and the steady part holds a whole period of each."""
    times = defaultdict(list)
    for path in archive.rglob("*.ecg"):
        times[path.relative_to(archive).parts[0]].append(path.stat().st_mtime)
    return sum(
        min(each) <= first.at and any(first.at < at <= last.at for at in each)
        for each in times.values()
    )


def print_processes(samples, devices):
    first, last, idle, peak = (samples[name] for name in ("first", "last", "idle", "peak"))
    cpu_s, written = (last.per_window(first, field) for field in ("cpu_s", "written_bytes"))
    print(f"{'':<16}{'CPU, ms a window':>18}{'cores':>8}{'written / signal':>18}{'MB':>14}")
    for name in [*sorted(cpu_s.keys() - {"broker"}), "service", "broker"]:
        cpu, size, before, most = (
            of_service(values) if name == "service" else values.get(name, 0)
            for values in (cpu_s, written, idle.resident_bytes, peak.resident_bytes)
        )
        cores = cpu * (last.windows - first.windows) / (last.at - first.at)
        print(
            f"{name:<16}{1000 * cpu:18.2f}{cores:8.2f}{size / WINDOW_BYTES:18.2f}"
            f"{f'{before / 1e6:.0f} to {most / 1e6:.0f}':>14}"
        )
    cpu, size = (of_service(samples["end"].per_window(idle, f)) for f in ("cpu_s", "written_bytes"))
    print(
        f"The whole run, from the first frame until all {devices} are discharged: "
        f"{1000 * cpu:.2f} ms a window, and {size / WINDOW_BYTES:.2f} times the signal\n"
    )


def judge(options, report, samples, cycling, peer_s):
    """Return each figure, its target, and whether that is met. None: it is not judged here."""
    first, last, devices = samples["first"], samples["last"], options.devices
    cpu_s, written = (of_service(last.per_window(first, f)) for f in ("cpu_s", "written_bytes"))
    idle, peak = (of_service(samples[name].resident_bytes) for name in ("idle", "peak"))
    times_signal, device_mb = written / WINDOW_BYTES, (peak - idle) / 1e6 / devices
    from_s, to_s = steady_part_s(options)
    latency = report["latency_s"] or dict.fromkeys(("p50", "p99", "max"), float("inf"))
    size, together_s = (options.capacity_devices, CAPACITY_S), options.duration - options.stagger
    rows = [
        (
            f"Steady part: {from_s:g} to {to_s:g} s, a whole file's period of {cycling} devices",
            f"{PERIOD_S} s or a multiple, and all devices",
            (to_s - from_s) % PERIOD_S == 0 and cycling == devices,
        ),
        (
            f"CPU: {1000 * cpu_s:.2f} ms a window, 1/{peer_s / cpu_s:.1f} of the peer chain",
            f"1/{TIMES_CHEAPER}",
            TIMES_CHEAPER * cpu_s <= peer_s,
        ),
        (
            f"Written: {times_signal:.2f} times the 16-bit signal",
            f"{TIMES_SIGNAL}",
            0 < times_signal <= TIMES_SIGNAL,
        ),
        (f"Memory: {device_mb:.2f} MB a device", f"{DEVICE_MB}", device_mb <= DEVICE_MB),
        (
            f"Lost: {report['windows']['lost']} of {report['windows']['expected']} windows",
            "none, and the load test passes",
            report["passed"],
        ),
        (
            "Latency: p50 {p50:.2f} s, p99 {p99:.2f} s, longest {max:.2f} s".format(**latency),
            f"p99 under {P99_S:g} s",
            latency["p99"] < P99_S,
        ),
    ]
    if not options.capacity:
        return rows
    is_enough = devices >= size[0] and together_s >= size[1]
    load = f"Load: {devices} devices at once for {together_s:g} s", "{} for {} s".format(*size)
    return [*((text, target, None) for text, target, _ in rows[:4]), *rows[4:], (*load, is_enough)]


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Any other option goes to `device-sim load`."
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--capacity", action="store_true")
    parser.add_argument("--devices", type=int)
    parser.add_argument("--duration", type=float, help="seconds: 780, or 660 with --capacity")
    parser.add_argument("--warm-up", type=float, default=WARM_UP_S, help="seconds, once all send")
    parser.add_argument("--embedded", action="store_true", help="instead of Mosquitto")
    parser.add_argument("--folder", type=Path, default=gettempdir(), help="on the disk to use")
    options, more = parser.parse_known_args()
    options.more = more
    options.duration = options.duration or STAGGER_S + (
        CAPACITY_S if options.capacity else options.warm_up + 2 * PERIOD_S
    )
    options.stagger = STAGGER_S if options.duration > 4 * STAGGER_S else 5
    mounts = [m for m in psutil.disk_partitions(all=True) if m.fstype in ("tmpfs", "ramfs")]
    if any(options.folder.resolve().is_relative_to(each.mountpoint) for each in mounts):
        parser.error(f"{options.folder} is in memory: give a --folder on a disk")
    return options


def main():
    options = parse_options()
    if options.capacity:  # the broker and the simulator share these cores too
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CAPACITY_CORES])
    before_s = peer_chain_s(options.data)
    peer = PeerClock(options.data)
    options.capacity_devices = round(CAPACITY_DEVICES * REFERENCE_S / before_s)
    options.devices = options.devices or (
        options.capacity_devices if options.capacity else COST_DEVICES
    )
    with TemporaryDirectory(dir=options.folder) as name, ExitStack() as stack:
        folder, broker = Path(name), None
        if not options.embedded:
            stack.callback((broker := Mosquitto(folder).start()).stop)
        where = {"broker_port": broker and broker.port, "env": {"STREAMER_WORKERS": ""}}
        stack.callback((service := Served(folder, "--state", folder / "state", **where)).stop)
        report, samples = run_load(service.wait_until_ready(), broker, peer, options)
        cycling = count_cycling(folder / "state" / "archive", samples["first"], samples["last"])
        alerts = re.findall(
            r'^ecg_alerts_total.kind="(\w+)". ([1-9]\d*)', service.get("/metrics")[1], re.M
        )
        print("Alerts:", ", ".join(f"{count} {kind}" for kind, count in alerts) or "none")
        log = service.log.read_text().splitlines()
        print(*[line for line in log if "WARNING" in line or "ERROR" in line][:20], sep="\n")
    after_s = peer_chain_s(options.data)
    print_processes(samples, options.devices)
    print(
        f"Peer chain: {1000 * peer.mean_s:.0f} ms in the steady part, "
        f"{1000 * before_s:.0f} ms before the run, {1000 * after_s:.0f} ms after"
    )
    rows = judge(options, report, samples, cycling, min(peer.mean_s, (before_s + after_s) / 2))
    for text, target, is_met in rows:
        verdict = {True: "met", False: "MISSED", None: "not judged in this run"}[is_met]
        print(f"{text:<68} target {target}: {verdict}")
    return int(any(is_met is False for *_, is_met in rows))


if __name__ == "__main__":
    sys.exit(main())
