"""A cluster whose network splits and heals: `python -m benchmarks.split [EVENT...]`, as root.

Three NATS servers, three instances and two sites of gateways each get a network namespace, with
simulated delay and loss between them. Six of `ecg_gateway`'s gateways send real records, two of
them from the annex. Each event gets a new cluster, and takes about three minutes.

    none      nothing is cut off
    instance  the instance with the most devices, alone
    follower  a server that does not lead the log, with one instance and the annex
    leader    the same with the log's leader
    routes    the log's leader, from the other servers only: its clients still reach it

The exit status is 1 if the output fails the checks of `split_checks`, or differs at all for a
gateway that is not cut off, if a sample cannot be read back from the archive, or if the instances
do not all work again afterwards.
"""

import argparse
import logging
import os
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.namespaces import Network
from benchmarks.split_checks import compare
from benchmarks.split_cluster import INSTANCES, SERVERS, Cluster
from benchmarks.split_ward import BEFORE_S, RECORDS, Consumer, load_patients
from ecg_gateway import Gateway
from ecg_gateway.framing import FRAME_S
from tests.archive.gateway import read_ecg
from tests.brokers import wait_for

EVENTS = ("none", "instance", "follower", "leader", "routes")
HOSTS = [*SERVERS, *INSTANCES, "ward", "annex"]
ANNEX_DEVICES = ("st-1", "vt-1")
_ANNEX_CONNECTED = ("none", "instance")
# Around the split, the signal comes in real time. Before and after that, it comes faster.
_LIVE_BEFORE_S, _LIVE_AFTER_S, _TAIL_S, _SPEED = 10, 40, 120, 8
_QUIET_S = 5


def sides_of(event, server, instance):
    """Return the hosts that an event cuts off, and those from which it cuts them off."""
    site = [server, INSTANCES[SERVERS.index(server)], "annex"]
    minority = {"none": [], "instance": [instance], "routes": [server]}.get(event, site)
    return minority, set(SERVERS if event == "routes" else HOSTS) - set(minority)


class Run(ExitStack):
    """One event, on a cluster of its own."""

    def __init__(self, event, options, folder):
        super().__init__()
        self._event, self._options, self._folder = event, options, folder
        self._healed_s = BEFORE_S + options.split_s
        self._total_s = self._healed_s + _LIVE_AFTER_S + _TAIL_S
        self._patients = load_patients(options.data, self._total_s)
        self._gateways, self._sent_s = [], 0

    def start(self):
        options = self._options
        links = options.delay_ms / 1000, options.loss_pc / 100, options.seed
        network = self._network = self.enter_context(Network(HOSTS, *links))
        cluster = self._cluster = self.enter_context(Cluster(network, self._folder, RECORDS))
        cluster.start_servers()
        self._server = SERVERS[SERVERS.index(cluster.log_leader()) - (self._event == "follower")]
        others = [server for server in SERVERS if server != self._server]
        cluster.start_instances(self._server)
        with network.inside("ward"):
            consumer = Consumer(cluster.broker(others[0], "operator"))
        self._consumer = self.enter_context(closing(consumer))
        for number, (device, fs_hz, leads, _) in enumerate(self._patients):
            is_in_annex = device in ANNEX_DEVICES
            broker = cluster.broker(self._server if is_in_annex else others[number % 2], device)
            sensor = {"fs_hz": fs_hz, "leads": leads, "is_live": False}
            with network.inside("annex" if is_in_annex else "ward"):
                gateway = Gateway(device, spool=self._folder / device, broker=broker, **sensor)
            self._gateways.append(gateway)
            self.callback(gateway.close, 0)

    def stream(self):
        self._send_until(BEFORE_S - _LIVE_BEFORE_S, _SPEED)
        wait_for(lambda: self._is_whole_until(self._sent_s - 5), "the first results")
        self._send_until(BEFORE_S, 1)
        leads_log = self._cluster.log_leader() == self._server
        assert leads_log != (self._event == "follower"), "the log's leader has changed by itself"
        devices = self._cluster.metric("ecg_devices_known")
        busiest = INSTANCES[devices.index(max(devices))]
        self._network.cut(*sides_of(self._event, self._server, busiest))
        self._cut_at = time.monotonic()
        self._send_until(self._healed_s, 1)
        self._network.heal()
        self._send_until(self._healed_s + _LIVE_AFTER_S, 1)
        self._send_until(self._total_s, _SPEED)
        self._are_receipted = [gateway.close(60) for gateway in self._gateways]
        with suppress(AssertionError):  # the checks say what is missing
            wait_for(lambda: self._is_whole_until(self._total_s), "the late results")
            wait_for(lambda: self._consumer.quiet_s > _QUIET_S, "the last alerts")

    def report(self):
        """Print what has come out, and tell whether the run has passed."""
        print(f"{self._event}: packets {self._network.heal()}")
        faults = [fault for each in self._patients for fault in self._report_device(each)]
        if not all(self._are_receipted):
            faults.append("a gateway is left with frames that have no receipt")
        try:
            self._cluster.wait_for_even_shares()
        except AssertionError:
            faults.append("the instances do not all work again")
        if any("Traceback" in each.log.read_text() for each in self._cluster.instances.values()):
            faults.append("an instance has logged an exception")
        print(*(f"  FAULT {fault}" for fault in faults) if faults else ["  passed"], sep="\n")
        return not faults

    def _report_device(self, patient):
        device, consumer, cluster = patient.device, self._consumer, self._cluster
        log = [m for _, m in sorted(cluster.log.copy().items()) if f".{device}." in m.subject]
        found = compare(patient, log, consumer.got[device])
        if found.notes and not (device in ANNEX_DEVICES and self._event not in _ANNEX_CONNECTED):
            found.faults.append("the output is not that of an undisturbed run")
        span = {"session": consumer.got[device]["results"][0]["session"], "to_s": self._total_s}
        with self._network.inside(INSTANCES[0]):
            archived = read_ecg(cluster.instances[INSTANCES[0]], device, from_s=0, **span)
        if not np.array_equal(archived, patient.signal):
            found.faults.append("the archive does not give back every sample")
        times = [at for at in consumer.results_at[device] if at > self._cut_at - _LIVE_BEFORE_S]
        print(
            f"  {device}: {found.windows} windows, {found.late_windows} late results, "
            f"{found.episodes} episodes; at most {np.diff(times).max():.0f} s between live results",
            *found.notes,
            sep="\n      ",
        )
        return [f"{device}: {fault}" for fault in found.faults]

    def _send_until(self, end_s, speed):
        started, step_s = time.monotonic(), FRAME_S * speed
        for number, first_s in enumerate(np.arange(self._sent_s, end_s, step_s), 1):
            time.sleep(max(0, started + number * FRAME_S - time.monotonic()))
            for patient, gateway in zip(self._patients, self._gateways, strict=True):
                gateway.push(patient.seconds(first_s, min(first_s + step_s, end_s)))
        self._sent_s = end_s

    def _is_whole_until(self, end_s):
        ends_s = set(range(10, end_s + 1, 5))
        return all(ends_s <= self._consumer.whole_ends_s(device) for device in RECORDS)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("events", nargs="*", metavar="EVENT", help="all of them by default")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("ECG_DATA"), help="has qtdb, mitdb and ptbdb"
    )
    parser.add_argument("--split-s", type=int, default=40, help="from 1 to 200")
    parser.add_argument("--delay-ms", type=float, default=5, help="one way, give or take half")
    parser.add_argument("--loss-pc", type=float, default=0.5, help="of all packets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the stored data")
    options = parser.parse_args()
    if not set(options.events) <= set(EVENTS):
        parser.error(f"the events are {', '.join(EVENTS)}")
    if not 1 <= options.split_s <= 200:
        parser.error("--split-s must be from 1 to 200")
    if not (options.data and all((options.data / path).exists() for path, _ in RECORDS.values())):
        parser.error("--data or ECG_DATA must name the folder that has qtdb, mitdb and ptbdb")
    try:
        with Network(["trial"], 0, 0, 0):
            pass
    except OSError as error:
        parser.error(f"this needs Linux, root, /dev/net/tun and `ip`: {error}")
    logging.disable(logging.WARNING)  # the gateways' complaints are expected
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that its processes are ended
    passes = []
    with TemporaryDirectory() as temporary:
        for event in dict.fromkeys(options.events or EVENTS):
            (folder := (options.keep or Path(temporary)).absolute() / event).mkdir(parents=True)
            with Run(event, options, folder) as run:
                run.start()
                run.stream()
                passes.append(run.report())
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
