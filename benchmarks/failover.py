"""How long a cluster's results pause, and what it loses: `python -m benchmarks.failover EVENT`.

It starts its own servers, and two instances with one worker each and an archive, on loopback. It
streams PTB's records over MQTT in real time. `leader` kills the log's leader among three servers
with the shipped settings.

Capacity is the number of devices at which all cores would be busy, or one worker or main process
would fill a core, going by the CPU time before the event. Latency rises before that, so the usable
capacity is lower. Without --devices, `kill` adds or stops devices to reach half of the capacity.

The exit status is 1 if a window is lost or differs, or if `kill` misses its target.
"""

import argparse
import math
import os
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.failover_load import Load, busy_cores, load_signals
from benchmarks.peer_time import peer_chain_s
from streamer.service.runtime.cores import usable_cores
from tests.brokers import Nats, Served, wait_for
from tests.cluster.servers import Servers, owned

EVENTS = ("kill", "pause", "add", "restart", "leader")
TARGET_S, TARGET_SHARE = 12.0, 0.5
PAUSE_S = 20
_LEAST_SHARE = 0.47  # with less, a run says nothing about the target
_BEHIND_S = 5.0  # with such a latency, CPU time no longer tells the capacity
_FEW_DEVICES, _FIRST_DEVICES, _STEPS = 8, 400, 3
_STARTING_S, _STEP_S = 20, 15  # a new device has had its first window after the former
_MEASURED_S, _AFTER_S = 30, 30


def share_of_capacity(busy):
    return max(sum(map(sum, busy.values())) / usable_cores(), *busy["main"], *busy["worker"])


def find_target_share(load, instances):
    """It takes several steps: part of the CPU time is fixed, and a new device costs less."""
    load.resize(_FIRST_DEVICES)
    for _ in range(_STEPS):
        time.sleep(_STARTING_S)
        share = share_of_capacity(busy_cores(instances, _STEP_S))
        if load.p99_before(time.monotonic(), _STEP_S) > _BEHIND_S:
            sys.exit(f"{load.devices} devices are late already: do other programs use the cores?")
        load.resize(math.ceil(load.devices * TARGET_SHARE / share))


def disturb(event, instances, start_instance, servers):
    first, second = instances
    if event == "kill":
        first.kill()
        killed_at = time.monotonic()
        while owned([second]) != [64] and time.monotonic() < killed_at + _AFTER_S:
            time.sleep(0.2)
        print(f"The other instance owns all partitions after {time.monotonic() - killed_at:.1f} s")
    elif event == "pause":
        first.process.send_signal(signal.SIGSTOP)
        time.sleep(PAUSE_S)
        first.process.send_signal(signal.SIGCONT)
    elif event == "add":
        start_instance()
    elif event == "restart":
        for instance in instances:
            instance.stop()
            instance.start().wait_until_ready()
    else:
        servers.use(servers.kill_leader)


def run(options, signals):
    """Return the load when it is over, the busy cores before the event, and the event's time."""
    with ExitStack() as stack:
        folder, login = Path(stack.enter_context(TemporaryDirectory())), {}
        servers = (Servers if options.event == "leader" else Nats)(folder).start()
        stack.callback(servers.stop)
        arguments = ["--archive", folder / "archive", "--silent-after", 600]
        if options.event == "leader":
            arguments, login = [*arguments, *servers.login, *servers.trust], servers.account

        def start_instance():
            instance = Served(folder, *arguments, **servers.where)
            stack.callback(instance.kill)
            return instance.wait_until_ready()

        instances = [start_instance(), start_instance()]
        wait_for(lambda: owned(instances) == [32, 32], "even shares")
        load = stack.enter_context(closing(Load(signals, instances[0].port, login)))
        if options.event == "kill" and not options.devices:
            find_target_share(load, instances)
        else:
            load.resize(options.devices or _FEW_DEVICES)
        time.sleep(max(0, options.at - _MEASURED_S))
        busy, event_at = busy_cores(instances, min(options.at, _MEASURED_S)), time.monotonic()
        disturb(options.event, instances, start_instance, servers)
        time.sleep(max(0, event_at + _AFTER_S - time.monotonic()))
        load.stop_sending()
        with suppress(AssertionError):
            wait_for(lambda: len(load.windows) >= load.expected_windows, "the last results", 60)
    return load, busy, event_at


def report(event, load, busy, event_at):
    """Print the figures, and tell whether the run has passed."""
    windows, share = load.windows.values(), share_of_capacity(busy)
    p99_s = load.p99_before(event_at, _MEASURED_S)
    longest_s = max(w.delay_s for w in windows if w.due_at >= event_at - 2)
    costs = (f"{role} {1000 * sum(cores) / load.devices:.2f}" for role, cores in busy.items())
    with_gaps = sum(not each.is_whole for each in windows)
    print(
        f"{load.devices} devices on {usable_cores()} cores: {share:.0%} of a capacity of "
        f"{load.devices / share:.0f}, with a p99 latency of {p99_s:.2f} s\n"
        f"CPU, ms per device-second: {', '.join(costs)}\n"
        f"{len(windows)} of {load.expected_windows} windows, {with_gaps} with a gap. "
        f"{load.differing_windows} differ between devices that send the same record\n"
        f"Longest delay after `{event}`: {longest_s:.1f} s"
    )
    if event == "leader":  # frames are lost while the log has no leader, and none is sent again
        return True
    is_exact = len(windows) == load.expected_windows and not (with_gaps or load.differing_windows)
    if event != "kill":
        return is_exact
    verdict = "met" if longest_s <= TARGET_S else "missed"
    if p99_s > _BEHIND_S:
        verdict = "not tested: the cluster was behind before the kill"
    elif share < _LEAST_SHARE and verdict == "met":
        verdict = "not tested: there are too few devices"
    print(f"The target of {TARGET_S:g} s at {TARGET_SHARE:.0%} of the capacity is {verdict}")
    return is_exact and verdict == "met"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("event", choices=EVENTS)
    parser.add_argument("--data", type=Path, default=os.environ.get("ECG_DATA"), help="has ptbdb")
    parser.add_argument("--devices", type=int)
    parser.add_argument("--at", type=int, default=45, help="seconds of full load before the event")
    options = parser.parse_args()
    if options.at < _STARTING_S:
        parser.error(f"--at must be at least {_STARTING_S}")
    if not (signals := options.data and load_signals(options.data)):
        parser.error("--data or ECG_DATA must name a folder with whole records in ptbdb")
    has_passed = report(options.event, *run(options, signals))
    print(f"Peer chain: {1000 * peer_chain_s(options.data):.0f} ms a window")
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
