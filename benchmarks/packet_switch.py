"""Forwards IP packets between TUN devices, with seeded delay and loss. `namespaces` runs it.

It does what `tc netem` does, for kernels that lack that too. Its argument is JSON: the `devices`'
file descriptors by address, `delay_s`, `jitter_s`, `loss` and `seed`. Each line of its input lists
the pairs of addresses that are cut off from each other from then on. It answers with its counts.
"""

import heapq
import json
import os
import random
import select
import socket
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count

_LARGEST_PACKET_BYTES = 65536


class Switch:
    """Packets from one host to another stay in order. A cut drops them without any answer."""

    def __init__(self, devices, delay_s, jitter_s, loss, seed):
        self.counts = Counter()
        self._devices = {socket.inet_aton(address): fd for address, fd in devices.items()}
        self._delay_s, self._jitter_s, self._loss = delay_s, jitter_s, loss
        self._chance = random.Random(seed)
        self._cuts = set()
        self._in_transit, self._numbers = [], count()
        self._last_due = defaultdict(float)

    def run(self):
        """Forward until the input ends."""
        while True:
            wait_s = max(0, self._in_transit[0][0] - time.monotonic()) if self._in_transit else None
            for source in select.select([sys.stdin, *self._devices.values()], [], [], wait_s)[0]:
                if source is not sys.stdin:
                    self._take_all(source)
                elif line := sys.stdin.readline():
                    self._cuts = {frozenset(map(socket.inet_aton, two)) for two in json.loads(line)}
                    print(json.dumps(self.counts), flush=True)
                else:
                    return
            while self._in_transit and self._in_transit[0][0] <= time.monotonic():
                _, _, device, packet = heapq.heappop(self._in_transit)
                os.write(device, packet)

    def _take_all(self, device):
        with suppress(BlockingIOError):
            while True:
                self._take(os.read(device, _LARGEST_PACKET_BYTES))

    def _take(self, packet):
        _, destination = path = packet[12:16], packet[16:20]
        if packet[0] >> 4 != 4 or destination not in self._devices:
            return
        if frozenset(path) in self._cuts:
            self.counts["cut"] += 1
        elif self._chance.random() < self._loss:
            self.counts["lost"] += 1
        else:
            self.counts["forwarded"] += 1
            delay_s = self._delay_s + self._chance.uniform(-self._jitter_s, self._jitter_s)
            due = self._last_due[path] = max(self._last_due[path], time.monotonic() + delay_s)
            entry = due, next(self._numbers), self._devices[destination], packet
            heapq.heappush(self._in_transit, entry)


if __name__ == "__main__":
    Switch(**json.loads(sys.argv[1])).run()
