"""The peer chain's CPU time on this host: `python -m benchmarks.peer_time DATA`.

Targets are stated against this time, so that they mean the same on a faster or a slower host. It
depends on the signal too, so it is always taken on the same windows of `DATA/ptbdb`.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from pathlib import Path
from statistics import fmean

from scipy.signal import resample_poly

from streamer import open_recording

REFERENCE_S = 0.106
"""The peer chain's time on the host for which targets in devices or in seconds are stated."""

RECORDS = ("patient001/s0014lre.hea", "patient049/s0173lre.hea", "patient049/s0178lre.hea")
LEADS = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")


class PeerClock:
    """Times the peer chain on its windows in turn. `data` is the folder that holds `ptbdb`."""

    def __init__(self, data):
        from benchmarks import peer_chain  # its libraries take seconds to import

        self.windows, self._times_s, self._analyse = [], [], peer_chain.analyse
        fs_hz, size = peer_chain.FS_HZ, 10 * peer_chain.FS_HZ
        for name in RECORDS:
            record = open_recording(Path(data, "ptbdb", name)).select(LEADS)
            signal = resample_poly(record.load(), fs_hz, round(record.fs_hz), padtype="line")
            starts = range(0, len(signal) - size + 1, 2 * size)
            self.windows += [signal[at : at + size].T for at in starts]
        self._analyse(self.windows[0])  # the libraries compile and load on first use

    @property
    def mean_s(self):
        """CPU seconds. Each window counts alike, however often it was timed."""
        count = min(len(self.windows), len(self._times_s))
        return fmean(fmean(self._times_s[first::count]) for first in range(count))

    def time_next_window(self):
        started = time.process_time()
        self._analyse(self.windows[len(self._times_s) % len(self.windows)])
        self._times_s.append(time.process_time() - started)


def peer_chain_s(data):
    """Return the mean CPU seconds for a window, timing each once."""
    clock = PeerClock(data)
    for _ in clock.windows:
        clock.time_next_window()
    return clock.mean_s


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"The peer chain takes {1000 * peer_chain_s(sys.argv[1]):.0f} ms a window.")
