"""The first `streamer analyze`, with an empty cache: `python -m benchmarks.first_run DATA`.

It analyses 10 s of 12 leads from `DATA/ptbxl` on two cores, and then again with the cache filled.
The exit status is 1 if the first run misses its target, which follows the peer chain's time. For
Linux.
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.peer_time import REFERENCE_S, peer_chain_s

TARGET_S, CORES, WARM_RUNS = 15.0, 2, 5
RECORD = "ptbxl/records500/00000/00001_hr.hea"


def analyze(record, cache):
    """Return the output, and the seconds by the clock and of CPU, with those of child processes."""
    program = "from streamer.cli import app; app()"
    command = [sys.executable, "-c", program, "analyze", "--json", record]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    before, started = os.times(), time.monotonic()
    output = subprocess.check_output(command, env=environment)
    wall_s, after = time.monotonic() - started, os.times()
    cpu_s = after.children_user + after.children_system
    return output, wall_s, cpu_s - before.children_user - before.children_system


def main(data):
    cores = sorted(os.sched_getaffinity(0))[:CORES]
    os.sched_setaffinity(0, cores)
    with TemporaryDirectory() as cache:
        first, first_s, cpu_s = analyze(Path(data, RECORD), cache)
        later = [analyze(Path(data, RECORD), cache) for _ in range(WARM_RUNS)]
    if not first or any(output != first for output, _, _ in later):
        sys.exit("The first run's output differs from the later ones.")
    peer_s = peer_chain_s(data)
    target_s = TARGET_S * peer_s / REFERENCE_S
    warm_s = statistics.median(wall_s for _, wall_s, _ in later)
    print(f"Peer chain       {1000 * peer_s:5.0f} ms a window")
    print(f"First analyze    {first_s:5.1f} s on {len(cores)} cores, with {cpu_s:.1f} s of CPU")
    print(f"Its target       {target_s:5.1f} s: {'met' if first_s <= target_s else 'MISSED'}")
    print(f"Later analyze    {warm_s:5.2f} s, the median of {WARM_RUNS}")
    return int(first_s > target_s)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
