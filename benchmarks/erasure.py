"""An erasure on a busy ward: `python -m benchmarks.erasure SETUP RECORD...`.

A load test sends the records in real time. One more patient is erased while it runs. This prints
when the erasure has finished, when no file has the patient's id any more, and the load test's own
report on the other patients.
"""

import argparse
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer.service.backends.sqlite import schema
from tests.brokers import BIN, Mosquitto, Nats, Peer, Served, wait_for
from tests.clinic.staff import Client, mark_symptom, signal
from tests.cluster.servers import Servers, owned

PATIENT = "MRN-4711-erased"
BEFORE_S, LONGEST_S = 30, 300


def fill_history(state, n_rows):
    state.mkdir()
    schema.create(state / "state.db")
    row = time.time(), f'{{"filler":"{"x" * 1900}"}}'
    with closing(sqlite3.connect(state / "state.db")) as db, db:
        db.executemany("INSERT INTO history VALUES (NULL, ?, 'old', 0, ?)", [row] * n_rows)


def start(setup, folder, n_rows, stack):
    """Return the services, and what the load test and a peer need to reach the broker."""
    options, where, login, account = ["--archive", folder / "archive"], {}, [], {}
    if setup == "three-servers":
        stack.callback((servers := Servers(folder)).stop)
        where, account = servers.start().where, servers.account
        options += (login := [*servers.login, *servers.trust])
    elif setup == "cluster":
        stack.callback((nats := Nats(folder).start()).stop)
        where = nats.where
    else:
        fill_history(folder / "state", n_rows)
        options += "--state", folder / "state"
        if setup == "mosquitto":
            stack.callback((mosquitto := Mosquitto(folder).start()).stop)
            where = {"broker_port": mosquitto.port}
    services = [Served(folder, *options, **where) for _ in range(2 if "nats" in where else 1)]
    for service in services:
        stack.callback(service.stop)
        service.wait_until_ready()
    wait_for(lambda: len(services) == 1 or owned(services) == [32, 32], "even shares")
    return services, login, account


def files_naming(folder):
    found = subprocess.run(["grep", "-rlsF", PATIENT, folder], capture_output=True, text=True)
    return [str(Path(line).relative_to(folder)) for line in found.stdout.splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setup", choices=["embedded", "mosquitto", "cluster", "three-servers"])
    parser.add_argument("records", nargs="+")
    parser.add_argument("--devices", type=int, default=100)
    parser.add_argument("--rows", type=int, default=0, help="results of 2 kB to start with")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        (service, *_), login, account = start(chosen.setup, folder, chosen.rows, stack)
        command = [BIN / "device-sim", "load", *chosen.records, "--duration", "70", *login]
        command += ["--devices", str(chosen.devices), "--broker", service.url]
        load = stack.enter_context(subprocess.Popen([*command, f"--http=127.0.0.1:{service.http}"]))
        stack.callback((peer := Peer(service.port, topics=["ecg/bed-1/alerts"], **account)).close)
        for number, frame in enumerate(signal(BEFORE_S, "s")):
            peer.send("bed-1", "profile", {"patient": PATIENT, "age": 60 + number}, retain=True)
            peer.send("bed-1", "frames", frame)
            time.sleep(frame.duration_s)
        mark_symptom(peer, "bed-1")
        assert files_naming(folder)

        admin, started = Client(service), time.monotonic()
        remains = admin.wait_for_erasure(admin.erase(PATIENT))["remains"]
        print(f"finished after {time.monotonic() - started:.1f} s; remains: {remains}", flush=True)
        last = None
        while (found := files_naming(folder)) and time.monotonic() - started < LONGEST_S:
            if found != last:
                print(f"after {time.monotonic() - started:.0f} s, still in {found}", flush=True)
            last = found
            time.sleep(3)
        print(f"{len(found)} files name the patient after {time.monotonic() - started:.0f} s")
        load.wait()


if __name__ == "__main__":
    main()
