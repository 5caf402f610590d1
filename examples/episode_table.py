"""Follow a simulated ST episode through a table, and measure the ST-T entropy before and in it."""

import streamer
from device_sim.synthetic import Patient

recording = Patient(episode_s=(120, 200)).record(duration_s=300, fs_hz=250)
found = streamer.analyze(recording.load(), recording.fs_hz, recording.leads, unit="uV")

for alert in found.alerts:
    print(f"{alert.at_s:4.0f} s  {alert.kind} {alert.state}: {alert.message}")

table = found.to_frame()
table.to_csv("windows.csv", index=False)
print(table.groupby(table.end_s // 60)[["heart_rate_bpm", "st_uv_V5", "score"]].median())
for number in (0, table.st_uv_V5.idxmin()):
    window = found.window(number)
    print(window, "sample entropy of V5:", round(window.features("entropy")["V5_sampen"], 3))
