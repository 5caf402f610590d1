"""A gateway as a process, a link that can be cut, and a stand-in that records a source's calls."""

import socket
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np

from tests.brokers import ROOT


def start_lines(folder, port, *options, device="bed", fs=250, leads="II", **more):
    """Start `ecg-gateway lines`, with its spool and its log in `folder`."""
    command = [sys.executable, "-m", "ecg_gateway", "lines", "--device", device, "--fs", str(fs)]
    command += ["--leads", leads, "--spool", folder / "spool", *options]
    command += ["--broker", f"mqtt://127.0.0.1:{port}"]
    with (folder / "gateway.log").open("a") as log:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, cwd=ROOT, **more)


def said(folder):
    return (folder / "gateway.log").read_text()


class Proxy:
    """Forwards to a port on loopback. While `is_cut`, it swallows what is sent, and hangs up."""

    def __init__(self, target_port):
        self.is_cut = False
        self.n_swallowed = 0
        self._target = "127.0.0.1", target_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = socket.create_connection(self._target)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if self.is_cut:
                    self.n_swallowed += 1
                    break
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class Recorder:
    """Has the methods of `Gateway`. `calls` has all but `push`, each with its position."""

    def __init__(self):
        self.rows, self.off, self.calls = [], [], []

    def push(self, samples, lead_off=False):
        self.rows += list(samples)
        self.off += [lead_off] * len(samples)

    def __getattr__(self, name):
        return lambda *values: self.calls.append((len(self.rows), name, *values))

    def holds(self, rows):
        return np.array_equal(self.rows, rows, equal_nan=True)


def ecg_packet(number, true_hz=130):
    """Return a Polar H10's packet of 73 samples, which fills its MTU of 232 bytes."""
    last_ns = 599_616_000 * 10**9 + round(number * 73 / true_hz * 1e9)
    samples = [(number - 10 * k).to_bytes(3, "little", signed=True) for k in range(73)]
    return b"\0" + last_ns.to_bytes(8, "little") + b"\0" + b"".join(samples)
