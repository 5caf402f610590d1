"""Time and peak memory of `streamer analyze` on 2.4 and 24 hours, and on noise. For Linux.

usage: python benchmarks/long_file.py [wfdb|edf|csv]
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import edfio
import numpy as np

from device_sim.synthetic import Patient

FS_HZ = 250
LEADS = {"II": 1, "V5": 10}
# The child reports its own peak memory, because the figure from getrusage includes its parent's.
ANALYZE = """
import re, sys, time
from streamer.cli import app
app(["analyze", "--json", sys.argv[1]], standalone_mode=False)
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time(), int(peak_kb) / 1024, file=sys.stderr)
"""


def write(path: Path, hours: float, is_noise: bool) -> None:
    """Write a simulated two-lead recording."""
    piece = Patient().record(864, FS_HZ).load()[:, list(LEADS.values())]
    if is_noise:
        piece = np.random.default_rng(0).normal(0, 300, piece.shape)
    counts = np.tile(np.rint(piece).astype("<i2"), (round(hours * 3600 / 864), 1))
    if path.suffix == ".edf":
        signals = [
            edfio.EdfSignal(lead.astype(float), FS_HZ, label=name, physical_dimension="uV")
            for name, lead in zip(LEADS, counts.T, strict=True)
        ]
        edfio.Edf(signals).write(path)
    elif path.suffix == ".csv":
        header = f"Sampling rate: {FS_HZ} Hz\n" + ",".join(f"{name} (uV)" for name in LEADS)
        np.savetxt(path, counts, "%d", ",", header=header, comments="")
    else:
        counts.tofile(path.with_suffix(".dat"))
        lines = [f"{path.stem}.dat 16 1000/mV 16 0 0 0 0 {name}\n" for name in LEADS]
        path.write_text(f"{path.stem} {len(LEADS)} {FS_HZ} {len(counts)}\n{''.join(lines)}")


def main(kind: str = "wfdb") -> None:
    with TemporaryDirectory() as folder:
        path = Path(folder) / {"wfdb": "r.hea", "edf": "r.edf", "csv": "r.csv"}[kind]
        # The first run is short, and only compiles the kernels.
        for hours, is_noise in ((0.24, False), (2.4, False), (24, False), (2.4, True)):
            write(path, hours, is_noise)
            command = [sys.executable, "-c", ANALYZE, str(path)]
            done = subprocess.run(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=True
            )
            cpu_s, peak_mb = map(float, done.stderr.split()[-2:])
            if hours > 1:
                what = "noise" if is_noise else "ECG"
                print(f"{kind}, {hours:4} h of {what:5}  {cpu_s:6.1f} s CPU  {peak_mb:5.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
