"""Tests the ST and serial ECG alerts on healthy ECGs with a simulated injury or harmless change."""

import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from streamer.dsp.windows import LOOK_AHEAD_S
from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.events import Alert
from streamer.records.recording import Recording
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.changes import EcgWithBeats, repeated, rotated
from streamer.training.data.datasets import first_window
from streamer.training.data.degrading import TERRITORIES, Noise, add_injury
from streamer.training.data.pairs import twelve_leads_with_beats
from streamer.training.learning.figures import Figures
from streamer.training.running import DataError, run_all, with_signal

INJURY_UV, ROTATION_DEGREES, RISE_BPM, NOISE_UV = 200.0, 15.0, 40.0, 100.0
LARGE_ROTATION_DEGREES = 60.0  # enough to raise alerts, whose likely cause should be posture

_BEFORE_S, _AFTER_S = 120.0, 90.0
_KINDS = ("st_episode", "serial_change")
_QUICK_RECORDS = 6

_Alerts = dict[str, dict[str, Alert]]  # the first alert, by change and by its kind


def evaluate_changes(
    dataset: Dataset, settings: Settings, noise: Noise | None, quick: bool
) -> Figures:
    """Repeat each healthy test record for 2 minutes, change it, and watch for 90 s more."""
    cases = [case for case in dataset.test or dataset.cases if case.label is False]
    work = partial(_try_changes, settings, noise)
    by_record = run_all(work, cases[: _QUICK_RECORDS if quick else None], "Simulating")
    usable = [each for each in by_record if each]
    if not usable:
        raise DataError("no negative record has 12 leads that can be measured")
    figures: Figures = {"records": {"healthy": len(by_record), "with_12_usable_leads": len(usable)}}
    for change in usable[0]:
        figures[f"simulated: {change}"] = {
            kind: _describe([each[change][kind] for each in usable if kind in each[change]])
            for kind in _KINDS
        }
    return figures


def _describe(alerts: list[Alert]) -> Figures:
    if not alerts:
        return {"raised": 0}
    delays_s = [alert.at_s + LOOK_AHEAD_S - _BEFORE_S for alert in alerts]
    hints = {
        key: dict(Counter(str(alert.evidence[key]) for alert in alerts))
        for key in ("territory", "likely_cause")
        if key in alerts[0].evidence
    }
    return {
        "raised": len(delays_s),
        "median_delay_s": np.median(delays_s),
        "longest_delay_s": max(delays_s),
        **hints,
    }


def _try_changes(settings: Settings, noise: Noise | None, case: Case) -> _Alerts:
    recording = first_window(case)
    ecg = twelve_leads_with_beats(case, recording)
    if ecg is None:
        return {}
    steady = repeated(ecg, _BEFORE_S + _AFTER_S)
    signal, monitor = steady.recording.load(), Monitor("simulated", settings)
    step = round(_BEFORE_S * recording.fs_hz)
    for frame in with_signal(steady.recording, signal[:step]).frames():
        monitor.push(replace(frame, last=False))
    saved, first = monitor.save(), {}
    rng = np.random.default_rng(zlib.crc32(case.path.name.encode()))
    for name, changed in _changes(ecg, steady, noise, rng):
        monitor = Monitor.restore(saved)
        frames = with_signal(changed, changed.load()[step:]).frames()
        events = [e for f in frames for e in monitor.push(replace(f, index=f.index + step))]
        alerts = [*Monitor.restore(saved).open_alerts, *(e for e in events if isinstance(e, Alert))]
        first[name] = {alert.kind: alert for alert in reversed(alerts)}
    return first


def _changes(
    ecg: EcgWithBeats, steady: EcgWithBeats, noise: Noise | None, rng: np.random.Generator
) -> Iterator[tuple[str, Recording]]:
    recording = steady.recording
    for name, vector in TERRITORIES.items():
        injured = add_injury(recording, steady.beats, np.array(vector), INJURY_UV)
        yield f"{name} injury of {INJURY_UV:g} uV", injured
    yield "that injury with an axis step", rotated(injured, rng.normal(size=3), ROTATION_DEGREES)
    yield "no change", recording
    for plane, axis in zip(("sagittal", "transverse", "frontal"), np.eye(3), strict=True):
        degrees = ROTATION_DEGREES * rng.choice((-1, 1))
        yield (
            f"{plane} axis step of {ROTATION_DEGREES:g} degrees",
            rotated(recording, axis, degrees),
        )
    faster = repeated(ecg, recording.duration_s, ecg.rate_bpm + RISE_BPM)
    yield f"rate up by {RISE_BPM:g} bpm", faster.recording
    if noise:
        yield f"{NOISE_UV:g} uV of real noise", noise.add(recording, "both", NOISE_UV, rng)
    turned = rotated(recording, rng.normal(size=3), LARGE_ROTATION_DEGREES)
    yield f"axis step of {LARGE_ROTATION_DEGREES:g} degrees", turned
