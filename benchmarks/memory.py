"""A worker's memory for each 12-lead device: `python -m benchmarks.memory DATA`.

Two processes run side by side, with every default on and with a worker's settings for malloc. One
takes many devices through their first checkpoints, and the other a few through a simulated day.
The exit status is 1 if a device needs more than its target, or if memory does not stay flat.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import gc
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from types import FunctionType, ModuleType

import numpy as np
import psutil

from benchmarks.worker_ward import Ward, load_signals
from streamer import Settings
from streamer.service.runtime.processes import tune_garbage_collector
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.process import _MALLOC

TARGET_MB = 0.75  # the service may take 0.8, and the main process needs a little
MOST_GROWTH_MB = 0.1  # for each device, after the first hour: its trends fill up for a day
MOST_PROCESS_GROWTH_MB = 4.0  # the heap grows in pages of 2 MB
MANY_S = 240
SAMPLES_AN_HOUR = 12  # a device's unwritten signal rises and falls, so an hour has their mean


def resident_mb():
    return psutil.Process().memory_info().rss / 1e6


def reachable(root):
    """Return every object that `root` holds, apart from code, by its id."""
    found, waiting = {}, [root]
    while waiting:
        each = waiting.pop()
        if id(each) not in found and not isinstance(each, type | ModuleType | FunctionType):
            found[id(each)] = each
            waiting += [each.base] if isinstance(each, np.ndarray) else gc.get_referents(each)
    return found


class Measured:
    """A ward in a process that has run every kind of work before. What that left is the base."""

    def __init__(self, signals, n_devices):
        self._warm = Ward(BatchProcessor(Settings()), signals, 4)
        self._warm.run(110)
        self._shared = reachable(self._warm.worker)
        tune_garbage_collector()
        self.ward = Ward(BatchProcessor(Settings()), signals, n_devices)
        self.base_mb = resident_mb()

    def held_mb(self):
        """Return the size of the objects that a device holds."""
        own = (each for key, each in reachable(self.ward.worker).items() if key not in self._shared)
        return sum(map(sys.getsizeof, own)) / 1e6 / self.ward.n_devices


def many_devices(signals, n_devices):
    """Return the highest resident memory above the base, and what is held, for each device."""
    measured, peak_mb = Measured(signals, n_devices), 0.0
    for _ in range(MANY_S):
        measured.ward.run(1)
        peak_mb = max(peak_mb, resident_mb())
    return (peak_mb - measured.base_mb) / n_devices, measured.held_mb()


def one_day(signals, n_devices, hours):
    """Return for each hour what a device holds, and the process's resident memory."""
    measured, rows = Measured(signals, n_devices), []
    for _ in range(hours):
        held_mb = []
        for _ in range(SAMPLES_AN_HOUR):
            measured.ward.run(3600 // SAMPLES_AN_HOUR)
            held_mb.append(measured.held_mb())
        rows.append((mean(held_mb), resident_mb()))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with ptbxl and nstdb")
    parser.add_argument("--devices", type=int, default=250)
    parser.add_argument("--day-devices", type=int, default=2)
    parser.add_argument("--hours", type=int, default=24)
    options = parser.parse_args()

    signals = load_signals(options.data)
    os.environ.setdefault("GLIBC_TUNABLES", _MALLOC)
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        many = pool.submit(many_devices, signals, options.devices)
        day = pool.submit(one_day, signals, options.day_devices, options.hours)
        (device_mb, held_mb), rows = many.result(), day.result()

    print(f"{options.devices} devices for {MANY_S} s, MB a device")
    print(f"Resident at most: {device_mb:.2f}, target {TARGET_MB}")
    print(f"Held in objects at the end: {held_mb:.2f}\n")
    print(f"{options.day_devices} devices\nHour  MB held by a device  MB resident in the process")
    for hour, (hour_mb, process_mb) in enumerate(rows, 1):
        print(f"{hour:4}{hour_mb:21.3f}{process_mb:28.1f}")
    growth_mb, process_growth_mb = np.max(rows, axis=0) - rows[0]
    print(f"Growth of a device: {growth_mb:.3f} MB, at most {MOST_GROWTH_MB}")
    print(f"Growth of the process: {process_growth_mb:.1f} MB, at most {MOST_PROCESS_GROWTH_MB}")
    is_flat = growth_mb <= MOST_GROWTH_MB and process_growth_mb <= MOST_PROCESS_GROWTH_MB
    return 0 if is_flat and device_mb <= TARGET_MB else 1


if __name__ == "__main__":
    sys.exit(main())
