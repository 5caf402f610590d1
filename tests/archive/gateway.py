"""A gateway that follows receipts, and an S3 server to archive in."""

import json
import subprocess
import time
from contextlib import closing, suppress
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlencode

import numpy as np

from streamer.archive import ranges
from tests.brokers import free_port, installed, wait_for


class Gateway:
    """Sends one session. `acknowledged` has every position that any receipt has named."""

    def __init__(self, peer, device, frames):
        self.peer, self.device = peer, device
        self.frames = [replace(frame, receipt=True) for frame in frames]
        self.n_sent = 0

    @property
    def receipted(self):
        found = []
        for receipt in self.peer.got(self.device, "receipts"):
            for first, end in receipt["stored"]:
                ranges.add(found, first, end)
        return found

    def send(self, count=1, qos=1):
        for frame in self.frames[self.n_sent : self.n_sent + count]:
            self.peer.post(self.device, "frames", frame, qos=qos)
            self.n_sent += 1

    def unreceipted(self):
        stored, sent = self.receipted, self.frames[: self.n_sent]
        return [frame for frame in sent if ranges.missing(stored, frame.index, frame.end_index)]

    def finish(self, timeout_s=120):
        """Send again what has no receipt, until all has one. Return how many frames that took."""
        deadline, count = time.monotonic() + timeout_s, 0
        while True:
            with suppress(AssertionError):
                wait_for(lambda: not self.unreceipted(), "receipts", 3)
            if not (missing := self.unreceipted()):
                return count
            assert time.monotonic() < deadline, "some frames are never receipted"
            # While nats-server elects a leader, it can refuse the subscription of a new connection.
            self.peer.client.subscribe("ecg/+/receipts", 1)
            for frame in missing:
                self.peer.post(self.device, "frames", replace(frame, backfill=True))
            count += len(missing)


def read_ecg(service, device, **span):
    """Return the samples of a span, once the service can give them."""
    route = f"/api/devices/{device}/ecg?{urlencode(span)}"
    wait_for(lambda: service.get(route)[0] == 200, f"the ECG of {device}")
    return np.array(service.json(route)["samples_uv"], float)


class SeaweedFs:
    """SeaweedFS on loopback, with the bucket `ecg`. `env` points a service to it."""

    def __init__(self, folder):
        folder.mkdir()
        self.port = free_port()
        self.command = [installed("weed"), "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1"]
        self.command += ["-ip.bind=127.0.0.1", "-master.volumeSizeLimitMB=64", "-volume.max=50"]
        for part in ("master", "volume", "filer", "s3"):
            port = self.port if part == "s3" else free_port()
            self.command += [f"-{part}.port={port}", f"-{part}.port.grpc={free_port()}"]
        self.env = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}", "AWS_REGION": "us-east-1"}
        self.env |= {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "not-a-secret"}
        self.command += ["-s3.port.iceberg=0", "-master.raftHashicorp", "-master.raftBootstrap"]
        identity = {"name": "tester", "actions": ["Admin", "Read", "Write", "List"]}
        identity["credentials"] = [{"accessKey": "tester", "secretKey": "not-a-secret"}]
        anyone = {"name": "anonymous", "actions": ["Admin:ecg"]}  # only to make the bucket
        (folder / "s3.json").write_text(json.dumps({"identities": [identity, anyone]}))
        self.command.append(f"-s3.config={folder}/s3.json")
        self.process = subprocess.Popen(self.command, stderr=subprocess.DEVNULL, cwd=folder)

    def make_bucket(self):
        def is_made():
            with (
                suppress(OSError),
                closing(HTTPConnection("127.0.0.1", self.port, timeout=5)) as client,
            ):
                client.request("PUT", "/ecg")
                return client.getresponse().status == 200

        wait_for(is_made, "the bucket")

    def stop(self):
        self.process.kill()
        self.process.wait()
