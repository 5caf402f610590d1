"""Hosts that are network namespaces, joined by links that can be slow, lossy or cut.

It needs Linux, root and `ip`. The namespaces have no names, so the kernel removes them with their
last process, however that ends. Each has only a loopback and a TUN device, which is made inside
it. The machine's own interfaces, routes and firewall are never touched.
"""

import ctypes
import fcntl
import json
import os
import struct
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_PACKET_BYTES = 9000  # jumbo frames, which leave the switch less to do
_OWN_NAMESPACE = "/proc/thread-self/ns/net"


def _libc(function, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


@contextmanager
def _returning():
    """Bring this thread back to its present namespace afterwards."""
    with Path(_OWN_NAMESPACE).open() as home:
        try:
            yield
        finally:
            if not os.path.samestat(os.fstat(home.fileno()), Path(_OWN_NAMESPACE).stat()):
                _libc("setns", home.fileno(), _CLONE_NEWNET)


class Network(ExitStack):
    """A context manager. It raises `OSError` where namespaces cannot be made.

    `delay_s` is one way, and varies by half of itself. `loss` is the share of packets that is lost.
    """

    def __init__(self, hosts, delay_s, loss, seed):
        super().__init__()
        self.addresses = {host: f"198.18.0.{number}" for number, host in enumerate(hosts, 1)}
        self._links = {"delay_s": delay_s, "jitter_s": delay_s / 2, "loss": loss, "seed": seed}
        self._namespaces = {}

    def __enter__(self):
        try:
            devices = {address: self._add(host) for host, address in self.addresses.items()}
            program = Path(__file__).with_name("packet_switch.py")
            command = [sys.executable, program, json.dumps({"devices": devices, **self._links})]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            switch = subprocess.Popen(command, pass_fds=[*devices.values()], **pipes)
            self._switch = self.enter_context(switch)
        except BaseException:
            self.close()
            raise
        return self

    @contextmanager
    def inside(self, host):
        """Sockets, threads and processes that this thread makes meanwhile stay on that host."""
        with _returning():
            _libc("setns", self._namespaces[host], _CLONE_NEWNET)
            yield

    def cut(self, some, others):
        """Drop all packets between these two groups of hosts, and no longer any others."""
        return self._tell([(self.addresses[a], self.addresses[b]) for a in some for b in others])

    def heal(self):
        """End any cut. Return how many packets have been `forwarded`, `lost` and `cut` so far."""
        return self._tell([])

    def _tell(self, cuts):
        print(json.dumps(cuts), file=self._switch.stdin, flush=True)
        return json.loads(self._switch.stdout.readline())

    def _add(self, host):
        """Make a host, and return the file descriptor of its TUN device."""
        with _returning():
            _libc("unshare", _CLONE_NEWNET)
            self._namespaces[host] = self._open(_OWN_NAMESPACE, os.O_RDONLY)
            device = self._open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"tun0", _IFF_TUN | _IFF_NO_PI))
            steps = (
                f"address add {self.addresses[host]}/24 dev tun0\n"
                f"link set tun0 mtu {_PACKET_BYTES} txqueuelen 5000 up\nlink set lo up\n"
            )
            subprocess.run(["ip", "-batch", "-"], input=steps, text=True, check=True)
        return device

    def _open(self, path, flags):
        self.callback(os.close, descriptor := os.open(path, flags))
        return descriptor
