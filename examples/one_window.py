"""Measure the papers' features of a resting ECG, and draw it.

usage: python examples/one_window.py [RECORD]    (by default, the sample that comes with pydicom)
"""

import sys
from importlib.resources import files

import streamer

sample = files("pydicom") / "data" / "test_files" / "waveform_ecg.dcm"
recording = streamer.open_recording(sys.argv[1] if sys.argv[1:] else str(sample))
found = streamer.analyze(recording.load(), recording.fs_hz, recording.leads, unit="uV")

window = found.window(0)
print("Score:", window.result.score, "The papers' scores:", window.result.paper_scores)
print("VCG:", window.vcg_uv.shape, "ST-T series:", window.st_t_uv.shape, "CDG:", window.cdg.shape)
for name, value in window.features("cdg-stt").items():
    print(f"{name:<14}{value:8.3f}")
window.plot().savefig("window.png")
