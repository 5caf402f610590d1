"""CPU time for a window, by stage, leads and model, beside the peer chain on the same windows.

usage: python benchmarks/window_cost.py RECORD...     (12-lead records of a minute or more)

The exit status is 1 if the monitor costs more than its targets.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from collections import defaultdict
from dataclasses import dataclass, replace

import kernel_peers
import peer_chain
from peer_chain import FS_HZ
from scipy.signal import resample_poly

from streamer import Monitor, Result, Settings, decode_frame, encode_frame, open_recording
from streamer.dsp.leads import KORS
from streamer.dsp.timing import STAGES, untimed
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.recording import Recording

LEAD_SETS = {"12 leads": TWELVE_LEADS, "3 leads": ("I", "II", "V2"), "1 lead": ("II",)}
PAPER_MODELS = ("cdg-stt-mlp", "cdg-mlp", "stt-mlp", "entropy", "cdg-lz-svm", "cdg-lye-svm")
# How many times cheaper than the peer chain each must be.
TARGETS = {"12 leads": 60, "1 lead": 120} | dict.fromkeys(PAPER_MODELS, 20)
ROUNDS = 4
REST = "decoding, ordering, alerts"

Totals = defaultdict[str, float]


@dataclass
class Stopwatch:
    """Adds the CPU time of a `with` block to `totals[name]`."""

    totals: Totals
    name: str

    def __enter__(self) -> None:
        self.totals[self.name] -= time.process_time()

    def __exit__(self, *_: object) -> None:
        self.totals[self.name] += time.process_time()


def load(path: str) -> Recording:
    """Return the twelve leads at the peer chain's rate."""
    source = open_recording(path).select(TWELVE_LEADS)
    signal = resample_poly(source.load(), FS_HZ, round(source.fs_hz), padtype="line")
    return replace(source, fs_hz=FS_HZ, n_samples=len(signal), read=lambda: iter([signal]))


def run_monitor(recording: Recording, model: str, totals: Totals, by_stage: bool = False) -> None:
    """Time the monitor from the bytes of 1 s frames to events.

    Timing each stage has a cost, so the overall time comes from a run without `by_stage`.
    """
    payloads = [
        encode_frame(replace(frame, time_us=10**15 + frame.index * 10**6 // FS_HZ), uv_per_lsb=1)
        for frame in recording.frames(frame_s=1)
    ]
    timer = (lambda stage: Stopwatch(totals, stage)) if by_stage else untimed
    monitor = Monitor("benchmark", Settings(model=model), timer=timer)
    with Stopwatch(totals, "timed" if by_stage else "all"):
        events = [event for payload in payloads for event in monitor.push(decode_frame(payload))]
    for result in [] if by_stage else (event for event in events if isinstance(event, Result)):
        totals["windows"] += 1
        totals["scored"] += result.score is not None
        totals["positive"] += bool(result.positive)


def run_beside_peers(recording: Recording, round_number: int, totals: dict[str, Totals]) -> None:
    """Time the peer chain on one window in `ROUNDS`. Each round takes other windows.

    A shared host's speed changes within seconds, so the monitor runs after each of them.
    """
    signal, peer, kernels = recording.load().T, totals["peer"], totals["kernels"]
    eight = signal[[recording.leads.index(lead) for lead in KORS.sources]]
    starts = range(0, signal.shape[1] - 10 * FS_HZ + 1, 5 * FS_HZ)[round_number::ROUNDS]
    for start in starts:
        with Stopwatch(peer, "all"):
            peer_chain.analyse(eight[:, start : start + 10 * FS_HZ])
        peer["windows"] += 1
        for name, leads in LEAD_SETS.items():
            for by_stage in (True, False):
                run_monitor(recording.select(leads), "default", totals[name], by_stage)
    for start in starts[:1]:
        kernels["runs"] += 1
        window = signal[:, start : start + 10 * FS_HZ : 2]
        for job, library, ours, theirs in kernel_peers.comparisons(window):
            kernels[job] += kernel_peers.cpu_s(ours)
            kernels[f"{job}: {library}"] += kernel_peers.cpu_s(theirs)


def measure(recordings: list[Recording], rounds: int) -> defaultdict[str, Totals]:
    """Return the totals for each lead set, each paper's model, the `peer` and the `kernels`."""
    totals_by_name: defaultdict[str, Totals] = defaultdict(lambda: defaultdict(float))
    for round_number in range(rounds):
        for recording in recordings:
            for model in PAPER_MODELS:
                run_monitor(recording, model, totals_by_name[model])
            run_beside_peers(recording, round_number, totals_by_name)
    return totals_by_name


def report(totals_by_name: defaultdict[str, Totals]) -> bool:
    """Print the tables, and tell whether every target is met."""

    def ms(name: str, part: str = "all") -> float:
        return 1000 * totals_by_name[name][part] / totals_by_name[name]["windows"]

    def row(title: str, *cells: float | str) -> None:
        print(f"{title:<30}", *(f"{c:>10}" if isinstance(c, str) else f"{c:10.2f}" for c in cells))

    twelve, n_windows = totals_by_name["12 leads"], totals_by_name["peer"]["windows"]
    counts = [
        round(twelve[key] / twelve["windows"] * n_windows)
        for key in ("windows", "scored", "positive")
    ]
    print("{} windows ({} scored, {} positive), 500 Hz, 1 s frames, 5 s hop\n".format(*counts))
    row("CPU ms a window", *LEAD_SETS)
    for name in LEAD_SETS:
        totals_by_name[name][REST] = totals_by_name[name]["timed"] - sum(
            totals_by_name[name][s] for s in STAGES
        )
    for stage in (*STAGES, REST):
        row(stage, *(ms(name, stage) for name in LEAD_SETS))
    row("Monitor, without these clocks", *map(ms, LEAD_SETS))
    row("Peer chain", ms("peer"))

    print()
    row("Leads, or a model on 12 leads", "ms", "of peer", "target")
    is_met = True
    for name, target in TARGETS.items():
        row(name, ms(name), f"1/{ms('peer') / ms(name):.1f}", f"1/{target}")
        is_met &= target * ms(name) <= ms("peer")

    print()
    row("Kernel", "ours, us", "peer, us", "ratio")
    kernels = totals_by_name["kernels"]
    for name in [name for name in kernels if ": " in name]:
        job, library = name.split(": ")
        ours, theirs = (1e6 * kernels[key] / kernels["runs"] for key in (job, name))
        row(job, f"{ours:.0f}", f"{theirs:.0f}", f"1/{theirs / ours:.1f}", library)
    return is_met


def main(paths: list[str]) -> int:
    if not paths:
        print(__doc__, file=sys.stderr)
        return 2
    recordings = []
    for path in paths:
        try:
            recordings.append(load(path))
            if recordings[-1].duration_s < 10:
                raise ValueError("it is shorter than a window")
        except ValueError as error:
            print(f"{path}: {error}", file=sys.stderr)
            return 2
    measure(recordings[:1], rounds=1)  # warm-up
    return 0 if report(measure(recordings, ROUNDS)) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
