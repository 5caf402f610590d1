"""CPU time for a 12-lead window, by stage, beside the peer chain on the same windows.

usage: python benchmarks/window_cost.py RECORD...     (12-lead records of a minute or more)
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import peer_chain
from scipy.signal import resample_poly

from streamer import Monitor, Result, decode_frame, encode_frame, open_recording
from streamer.dsp.leads import KORS
from streamer.dsp.timing import STAGES
from streamer.protocol.leads import TWELVE_LEADS

TARGET = 1 / 5


def measure(path: str) -> Counter[str]:
    """Return CPU seconds by stage, and the number of windows, for one record at 500 Hz."""
    spent: Counter[str] = Counter()

    @contextmanager
    def timer(stage: str) -> Iterator[None]:
        start = time.process_time()
        yield
        spent[stage] += time.process_time() - start  # type: ignore[assignment]

    source = open_recording(path).select(TWELVE_LEADS)
    signal = resample_poly(source.load(), peer_chain.FS_HZ, round(source.fs_hz), padtype="line")
    recording = replace(
        source, fs_hz=peer_chain.FS_HZ, n_samples=len(signal), read=lambda: iter([signal])
    )
    payloads = [encode_frame(frame, uv_per_lsb=1) for frame in recording.frames(frame_s=1)]
    monitor = Monitor("benchmark", timer=timer)
    with timer("monitor"):
        events = [event for payload in payloads for event in monitor.push(decode_frame(payload))]
    results = [event for event in events if isinstance(event, Result)]
    eight = signal[:, [recording.leads.index(lead) for lead in KORS.sources]].T.copy()
    for result in results:
        window = eight[:, int(result.start_s * peer_chain.FS_HZ) :][:, : 10 * peer_chain.FS_HZ]
        with timer("peer"):
            peer_chain.analyse(window)
    spent["windows"] = len(results)
    spent["scored"] = sum(result.score is not None for result in results)
    return spent


def main(paths: list[str]) -> int:
    """Print the table; fail if the monitor costs more than its target."""
    if not paths:
        print(__doc__, file=sys.stderr)
        return 2
    measure(paths[0])  # compiles and warms both chains
    total = sum(map(measure, paths), Counter[str]())
    rows = {stage: total[stage] for stage in STAGES}
    rows["decoding, ordering, alerts"] = total["monitor"] - sum(rows.values())
    rows |= {"Monitor, in all": total["monitor"], "Peer chain": total["peer"]}
    print(f"{total['windows']} windows ({total['scored']} scored), 500 Hz, 1 s frames, 5 s hop")
    for name, seconds in rows.items():
        print(f"{name:<28}{1000 * seconds / total['windows']:8.2f} ms")
    print(f"The monitor costs 1/{total['peer'] / total['monitor']:.1f} of the peer chain.")
    return 0 if total["monitor"] <= TARGET * total["peer"] else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
