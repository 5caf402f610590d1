"""The CPU, disk writes and memory of a running service's processes, as Linux counts them."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass
class Sample:
    """The kernel's totals for each process, at the Unix time `at`."""

    at: float
    windows: float
    cpu_s: Counter
    written_bytes: Counter
    resident_bytes: Counter

    def per_window(self, earlier, field):
        values, before = getattr(self, field), getattr(earlier, field)
        windows = self.windows - earlier.windows or float("nan")
        return {name: (values[name] - before[name]) / windows for name in {**before, **values}}


def take_sample(service, broker, counts_windows=True):
    """A process that has ended counts for its parent, so the sums leave nothing out."""
    main = psutil.Process(service.process.pid)
    processes = {"main": main} | {name_of(each): each for each in main.children(recursive=True)}
    if broker:
        processes["broker"] = psutil.Process(broker.process.pid)
    lines = service.get("/metrics")[1].splitlines() if counts_windows else []
    windows = sum(float(line.split()[-1]) for line in lines if line.startswith("ecg_windows_total"))
    sample = Sample(time.time(), windows, Counter(), Counter(), Counter())
    for name, process in processes.items():
        with suppress(psutil.Error):
            sample.cpu_s[name] = sum(process.cpu_times()[:4])
            sample.written_bytes[name] = process.io_counters().write_bytes
            sample.resident_bytes[name] = process.memory_info().rss
    return sample


def name_of(child):
    command = ""
    with suppress(psutil.Error):
        command = " ".join(child.cmdline())
    if "nats-server" in command:
        return "broker"
    is_worker = "streamer.service.worker" in command and "background" not in command
    return f"{'worker' if is_worker else 'other'} {child.pid}"


def of_service(by_process):
    return sum(value for name, value in by_process.items() if name != "broker")
