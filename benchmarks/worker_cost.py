"""A worker's CPU time for a window, by part: `python -m benchmarks.worker_cost DATA`.

Every default is on. The exit status is 1 if all that surrounds the monitor takes more than its
share of the peer chain's time. The clocks themselves add a little to each part.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import gc
import sys
from collections import Counter
from pathlib import Path
from time import thread_time

from benchmarks.peer_time import peer_chain_s
from benchmarks.worker_ward import Ward, load_signals
from streamer import Monitor, Settings
from streamer.archive import buffer
from streamer.service.runtime.processes import tune_garbage_collector
from streamer.service.worker import frame_router
from streamer.service.worker.archiving.archiver import Archiver
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.device import DeviceProcessor
from streamer.service.worker.stopwatch import Stopwatch
from streamer.views.recorder import ViewRecorder

TARGET = 145  # times cheaper than the peer chain
MONITOR, REST = "Monitor, with decoding and its stage timers", "Routing, receipts, status, the rest"
PARTS = {
    MONITOR: [(Monitor, "push"), (frame_router, "read_frame")],
    "Archive: taking frames": [(Archiver, "on_frame")],
    "Archive: compressing": [(buffer._Run, "to_part"), (buffer, "_results_part")],
    "Views": [(ViewRecorder, "on_window")],
    "Checkpoints": [(DeviceProcessor, "checkpoint")],
}


class Clocks:
    """Gives each moment of CPU time to the innermost part that is running."""

    def __init__(self):
        self.spent_s, self._running, self._since = Counter(), [None], 0.0

    def enter(self, part):
        self._book()
        self._running.append(part)

    def leave(self):
        self._book()
        self._running.pop()

    def time(self, part, owner, name):
        function = getattr(owner, name)

        def timed(*arguments, **keywords):
            self.enter(part)
            result = function(*arguments, **keywords)
            self.leave()
            return result

        setattr(owner, name, timed)

    def on_collection(self, phase, _):
        self.enter("Garbage collection") if phase == "start" else self.leave()

    def _book(self):
        now = thread_time()
        self.spent_s[self._running[-1]] += now - self._since
        self._since = now


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with ptbxl, nstdb and ptbdb")
    parser.add_argument("--devices", type=int, default=32)
    parser.add_argument("--seconds", type=int, default=300)
    options = parser.parse_args()

    clocks, stopwatch = Clocks(), Stopwatch()
    ward = Ward(BatchProcessor(Settings(), stopwatch), load_signals(options.data), options.devices)
    ward.run(20)
    ward.totals.clear()
    tune_garbage_collector()
    gc.callbacks.append(clocks.on_collection)
    for part, places in PARTS.items():
        for owner, name in places:
            clocks.time(part, owner, name)
    for _ in range(options.seconds):
        items = ward.next_second()
        clocks.enter(REST)
        results = [ward.worker.process(item) for item in items]
        stopwatch.timings_s.clear()
        clocks.leave()
        ward.commit(results)
    gc.callbacks.clear()

    totals, peer_ms = ward.totals, 1000 * peer_chain_s(options.data)
    ms = {part: 1000 * s / totals["results"] for part, s in clocks.spent_s.most_common() if part}
    around_ms = sum(ms.values()) - ms[MONITOR]
    print(f"{totals['results']} windows of 12 leads, {totals['alerts']} alert messages\n")
    print("CPU ms a window")
    for part, each_ms in (ms | {"Around the monitor": around_ms, "Peer chain": peer_ms}).items():
        print(f"{part:<46}{each_ms:7.2f}")
    print(f"\nAround the monitor: 1/{peer_ms / around_ms:.0f} of the peer chain, target 1/{TARGET}")
    for name in ("checkpoint", "file"):
        size_kb, count = totals[f"{name}_bytes"] / 1000, totals[f"{name}s"]
        rate = f"{size_kb / totals['device_s']:.1f} kB a device-second"
        print(f"{count} {name}s of {size_kb / max(1, count):.0f} kB: {rate}")
    return 0 if TARGET * around_ms <= peer_ms else 1


if __name__ == "__main__":
    sys.exit(main())
