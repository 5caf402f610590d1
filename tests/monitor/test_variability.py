import json
from dataclasses import replace

import numpy as np
import pytest

from device_sim.synthetic import Patient
from streamer import Command, Frame, Hrv, HrvSummary, Monitor, Profile, Settings
from streamer.features.hrv import PARAMETERS, measure_hrv
from streamer.inference.catalog import find_network
from streamer.monitor.hrv.reporting import HrvReporter
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.session import Session
from tests.support import frames_of, only, push_all, simulated
from tests.writers import run, write_wfdb

FS = 250
TEN_O_CLOCK_US = 1767607200 * 10**6


def segments_of(frames, hop_s=5, monitor=None):
    events = push_all(monitor or Monitor("bed", Settings(model=None, hop_s=hop_s)), frames)
    return [event for event in events if isinstance(event, Hrv)]


def lead_ii(seconds, **more):
    return frames_of(only(simulated(seconds, FS), "II"), FS, FS, ("II",), **more)


@pytest.mark.parametrize("hop_s", [3, 5, 7, 10])
def test_a_segment_has_the_variability_of_the_true_beats(hop_s):
    segments = segments_of(lead_ii(600), hop_s)
    assert [(s.start_s, s.end_s, s.reason) for s in segments] == [(0, 300, None), (300, 600, None)]
    beats_s = Patient().beat_times_s(299, 600)
    expected = measure_hrv(beats_s[1:] - 300, np.diff(beats_s))
    del expected["beta"]  # between the two rhythms there is nothing but rounding
    # Beats lie on a grid of 4 ms, which puts a few differences on the other side of 50 ms.
    assert segments[1].parameters["rr50"] == pytest.approx(expected.pop("rr50"), abs=5)
    assert segments[1].parameters["prr50"] == pytest.approx(expected.pop("prr50"), abs=0.015)
    assert {n: segments[1].parameters[n] for n in expected} == pytest.approx(expected, rel=0.06)


def test_ectopic_beats_are_kept():
    rr_s = np.tile([0.8] * 8 + [0.5, 1.1], 38)
    time_s, signal = np.arange(300 * FS) / FS, np.zeros(300 * FS)
    for number, beat_s in enumerate(np.cumsum(rr_s)):
        size_uv, width_s = (-1500, 0.035) if number % 10 == 8 else (1000, 0.015)
        signal += size_uv * np.exp(-(((time_s - beat_s) / width_s) ** 2))
    (segment,) = segments_of(frames_of(signal[:, None], FS, FS, ("ECG",)))
    assert segment.parameters["rmssd_ms"] == pytest.approx((54_000) ** 0.5, rel=0.03)


def test_lost_signal_gives_a_reason_and_a_long_gap_gives_nothing():
    frames = lead_ii(900)
    later = [replace(frame, index=frame.index + 3000 * FS) for frame in frames[600:]]
    segments = segments_of(frames[:100] + frames[130:400] + later)
    assert [(s.start_s, s.reason) for s in segments if s.start_s != 3300] == [
        (0, "long_artefact"),
        (300, "long_artefact"),
        (3600, None),
    ]
    assert segments[0].to_dict()["parameters"] is None


def test_no_beat_of_the_last_patient_is_in_a_segment():
    monitor, frames = Monitor("bed", Settings(model=None)), lead_ii(300)
    push_all(monitor, frames[:150])
    monitor.execute(Command("discharge"))
    assert segments_of(frames[150:], monitor=monitor)[0].reason == "long_artefact"


def summaries(sessions, profile):
    """Feed (start in hours after 10:00 UTC or None, hours) of segments, with an RR of the hour."""
    day, found = HrvReporter("bed"), []
    for number, (start_h, hours) in enumerate(sessions):
        time_us = None if start_h is None else TEN_O_CLOCK_US + start_h * 3600 * 10**6
        frame = replace(lead_ii(1)[0], session=str(number), time_us=time_us, last=False)
        session = Session.start(frame, 5, None)
        session.add(frame)
        list(session.windows(False))
        for start_s in range(0, hours * 3600, 300):
            measured = dict.fromkeys(
                PARAMETERS, float((10 + (start_h or 0) + start_s // 3600) % 24)
            )
            found += day.report(
                Segment(start_s, measured), session, profile, find_network("hrv", "hrv")
            )
    return [event for event in found if isinstance(event, HrvSummary)]


def test_the_day_goes_on_across_sessions_and_in_local_time():
    early, whole = summaries([(0, 6), (8, 18)], Profile(utc_offset_min=120, age=60, sex="F"))
    assert (early.complete, early.time, early.night.hours) == (False, "2026-01-06T03:00:00Z", 7)
    assert (whole.complete, whole.time, whole.hours) == (True, "2026-01-06T10:00:00Z", 22)
    night_in_utc = [20, 21, 22, 23, 0, 1, 2, 3, 4]
    assert whole.night.parameters["beta"] == pytest.approx(np.mean(night_in_utc), abs=1e-3)
    assert 0 <= whole.classifier.score <= 1


def test_without_the_time_of_day_14_hours_are_enough():
    (summary,) = summaries([(None, 15)], Profile(age=60))
    assert (summary.hours, summary.day, summary.night) == (14, None, None)
    assert (summary.classifier.score, summary.classifier.reason) == (None, "needs_sex")


def test_a_day_without_its_night_says_so():
    (summary,) = summaries([(0, 11), (40, 1)], Profile(age=60, sex="m"))
    assert (summary.complete, summary.parameters, summary.reason) == (True, None, "too_few_hours")
    assert (summary.hours, summary.classifier.score) == (11, None)


def test_a_day_of_signal_gives_its_summary_with_flat_state_and_across_restores():
    piece = only(simulated(600, 100, rate_bpm=60), "II")
    monitor = Monitor("bed", Settings(hop_s=10, model=None, serial_model=None))
    monitor.set_profile(Profile(age=60, sex="male"))
    messages, sizes, twin = [], [], None
    for minute in range(1440):
        frame = Frame(
            session="s",
            index=6000 * minute,
            fs_hz=100,
            leads=("ECG",),
            samples_uv=piece[minute % 10 * 6000 :][:6000],
            time_us=TEN_O_CLOCK_US + minute * 60 * 10**6,
            last=minute == 1439,
        )
        if minute % 60 == 53:
            sizes.append(len(saved := monitor.save()))
            twin = Monitor.restore(saved)
        events = monitor.push(frame)
        assert minute % 60 < 53 or twin.push(frame) == events
        messages += [event for event in events if isinstance(event, Hrv | HrvSummary)]
    assert max(sizes) < 1.02 * sizes[0] < 100_000
    assert [m.start_s for m in messages if isinstance(m, Hrv) and m.parameters] == list(
        range(0, 86_400, 300)
    )
    early, whole = (message for message in messages if isinstance(message, HrvSummary))
    assert (early.end_s, whole.end_s, whole.day.hours, whole.night.hours) == (68_400, 86_400, 15, 9)
    assert whole.parameters["mean_rr_ms"] == pytest.approx(1000, abs=1)
    assert whole.classifier.experimental
    assert 0 <= whole.to_dict()["classifier"]["score"] <= 1


def test_analyze_prints_segments_with_the_given_start_and_profile(tmp_path):
    signal = only(simulated(300, FS, episode_s=(100, 999)), "V5")
    record, profile = write_wfdb(tmp_path / "r", signal, ("V5",), FS), tmp_path / "patient.json"
    assert "1 of 1 five-minute segments accepted; mean RR 857 ms" in run("analyze", record).stdout
    assert run("analyze", record, "--csv").stdout.splitlines()[-1].count("st_episode") == 1
    profile.write_text('{"muted": ["st_episode", "ischemia_pattern"], "utc_offset_min": 60}')
    output = run("analyze", record, "--json", "--profile", profile, "--start", "2026-01-05 10:00")
    (last,) = [m for m in map(json.loads, output.stdout.splitlines()) if m["type"] != "result"]
    assert (last["type"], last["time"]) == ("hrv", "2026-01-05T09:05:00Z")
    profile.write_text('{"age": "old"}')
    assert "'age'" in run("analyze", record, "--profile", profile, status=2).stderr
    assert "--start" in run("analyze", record, "--start", "noon", status=2).stderr
