"""Score one lead of unknown place, as a chest strap gives it, worn either way round. The patient is
simulated, and has ischemia throughout."""

import streamer
from device_sim.synthetic import Patient

recording = Patient(episode_s=(0, 60)).record(duration_s=60, fs_hz=130).select(["V5"])
strap_mv = recording.load()[:, 0] / 1000

for name, signal in (("upright", strap_mv), ("inverted", -strap_mv)):
    found = streamer.analyze(signal, fs_hz=130, profile=streamer.Profile(age=61, sex="female"))
    last = found.results[-1]
    print(f"{name}: {last.heart_rate_bpm:.0f} bpm, {last.model} gives {last.score:.2f}")
    print("  open alerts:", found.to_frame().open_alerts.iloc[-1])
