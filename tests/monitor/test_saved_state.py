import re
from dataclasses import replace
from functools import cache

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import (
    Alert,
    Command,
    Frame,
    Hrv,
    Monitor,
    Profile,
    Result,
    Settings,
    StateError,
    state,
)
from streamer.monitor.state import envelope, saving
from streamer.state import LaterFormatError
from tests.brokers import ROOT
from tests.support import changes, frames_of, only, push_all, simulated, split

FIXTURES = ROOT / "tests" / "fixtures"
"""`monitor-format-N.msgpack` is `fixture_monitor(N).save()` as format N was written, of a simulated
patient. Each must open in every later version."""


@cache
def story():
    """Everything that can happen to a monitor, as one step after another."""
    signal = simulated(330, 360, episode_s=(80, 160))
    signal[250 * 360 : 252 * 360, 7] = np.nan
    frames = frames_of(signal, 700, 360, time_us=10**15)
    frames[20:23] = frames[22], frames[20], frames[21]
    del frames[140]
    again = frames_of(only(simulated(100, 130, rate_bpm=165), "II"), 333, 130, ("é\ud800",), "t")
    return [
        Profile(patient="a", age=60, sex="f", st_threshold_uv=110),
        *frames[:70],
        30.0,
        frames[69],
        *frames[70:],
        *again[:20],
        Command("reset_baseline"),
        *again[20:25],
        Profile(patient="b", muted=("poor_signal",)),
        *again[25:-1],
        replace(again[-1], index=10**17),
    ]


def apply(monitor, step):
    kinds = {Frame: "push", Profile: "set_profile", Command: "execute", float: "report_silence"}
    return getattr(monitor, kinds[type(step)])(step)


@cache
def undisturbed():
    monitor = Monitor("bed", Settings(hop_s=4))
    return [(monitor.save(), apply(monitor, step)) for step in story()]


def test_the_story_has_every_kind_of_event():
    events = [event for _, events in undisturbed() for event in events]
    assert {type(event) for event in events} == {Result, Alert, Hrv}
    kinds = {"st_episode", "serial_change", "ischemia_pattern", "extreme_rate", "device_silent"}
    assert {event.kind for event in events if isinstance(event, Alert)} >= kinds


def test_restoring_at_every_step_changes_no_output():
    monitor = Monitor("bed", Settings(hop_s=4))
    for step, (_, expected) in zip(story(), undisturbed(), strict=True):
        monitor = Monitor.restore(monitor.save())
        assert apply(monitor, step) == expected


def test_new_settings_apply_and_the_hop_waits_for_the_next_session():
    monitor, frames = Monitor("bed"), frames_of(simulated(30))
    push_all(monitor, frames[:14])
    monitor = Monitor.restore(monitor.save(), Settings(hop_s=10, max_rate_bpm=60))
    results, alerts = split(push_all(monitor, frames[14:] + frames_of(simulated(20), session="t")))
    assert [result.start_s for result in results] == [5, 10, 15, 20, 0, 10]
    assert changes(alerts) == [("extreme_rate", "raised")]


@settings(max_examples=60)
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_damage_is_refused(place, change, is_cut):
    saved = bytearray(undisturbed()[3][0])
    position = int(place**4 * len(saved))
    saved[position] ^= change
    with pytest.raises(StateError):
        Monitor.restore(bytes(saved[:position] if is_cut else saved))


def test_a_later_format_or_a_later_version_of_a_component_is_refused_as_such():
    with pytest.raises(LaterFormatError, match="format 99"):
        Monitor.restore(msgpack.packb({"format": 99}))
    body = msgpack.unpackb(undisturbed()[30][0])["body"]
    for tag in (b"resampler/", b"st_elevation/", b"sessions/"):
        with pytest.raises(LaterFormatError, match=f"{tag.decode()}7"):
            Monitor.restore(envelope.wrap(saving.FORMAT, body.replace(tag + b"1", tag + b"7")))


@pytest.mark.parametrize(
    ("version", "content"),
    [
        (2, [{}, ["function", "os.system"]]),
        (2, [{}, {"_alerts": ["array", "|O", "C", [1], b"12345678"]}]),
        (2, [{}, {}]),
        (1, 7),
        (3, {"tag": "monitor/1", "device": 5}),
        (3, [msgpack.ExtType(99, b"")]),
    ],
)
def test_a_right_checksum_over_the_wrong_content_is_refused_as_damage(version, content):
    with pytest.raises(StateError) as refusal:
        Monitor.restore(envelope.wrap(version, msgpack.packb(content)))
    assert type(refusal.value) is StateError


def test_no_class_or_module_name_is_stored():
    saved = undisturbed()[100][0]
    assert b"st_episode/2" in saved
    assert not re.search(rb"State|Cutter|Reference|streamer", saved)


def test_a_component_of_an_older_version_is_upgraded_step_by_step(monkeypatch):
    monkeypatch.setattr(state, "_UPGRADES", {})
    state.upgrades("rate/1")(lambda old: {"tag": "rate/2", "calm_ms": old["calm"]})
    state.upgrades("rate/2")(
        lambda old: {"tag": "extreme_rate/1", "normal_s": old["calm_ms"] / 1000}
    )
    stored = saving.from_bytes(Monitor("bed").save())
    stored.patient.detectors["extreme_rate"] = {"tag": "rate/1", "calm": 7500}
    restored = Monitor.restore(saving.to_bytes(stored))
    assert saving.from_bytes(restored.save()).patient.detectors["extreme_rate"]["normal_s"] == 7.5


@cache
def fixture_frames(version):
    """Format 1 has leads without a model. Later ones have one, and so its findings."""
    whole = simulated(310, 125, episode_s=(80, 200))
    if version >= 2:
        return frames_of(only(whole, "II"), 125, 125, ("II",))
    signal = only(whole, "V5", "aVF", "V2")
    late = np.where(np.arange(len(signal)) < 55 * 125, np.nan, signal[:, 0])
    return frames_of(np.column_stack([signal, late]), 125, 125, ("X", "Y", "Z", "late"))


def fixture_monitor(version):
    monitor, frames = Monitor("bed"), fixture_frames(version)
    monitor.set_profile(Profile(patient="simulated", age=50))
    push_all(monitor, [*frames[:160], frames[161]])
    return monitor


def stored_monitor(version):
    saved = (FIXTURES / f"monitor-format-{version}.msgpack").read_bytes()
    assert msgpack.unpackb(saved)["format"] == version
    return Monitor.restore(saved)


@pytest.mark.parametrize("version", range(1, saving.FORMAT + 1))
def test_a_state_of_each_format_opens_and_goes_on(version):
    old, new = stored_monitor(version), fixture_monitor(version)
    assert (old.patient, [a.id for a in old.open_alerts]) == (
        "simulated",
        [a.id for a in new.open_alerts],
    )
    (results, alerts), (expected, due) = (
        split(push_all(m, fixture_frames(version)[160:])) for m in (old, new)
    )
    assert ("st_episode", "cleared") in changes(alerts) == changes(due)
    assert results[0].st_change_uv == pytest.approx(expected[0].st_change_uv, abs=2)


@pytest.mark.parametrize("version", range(1, saving.FORMAT + 1))
def test_a_state_of_each_format_gains_the_rhythm_detectors(version):
    frames = fixture_frames(version)[160:190]
    fibrillation = simulated(190, 125, rhythm="ventricular_fibrillation")[:, : len(frames[0].leads)]
    frames[10:] = [
        replace(f, samples_uv=fibrillation[f.index : f.index + 125]) for f in frames[10:]
    ]
    results, alerts = split(push_all(stored_monitor(version), frames))
    assert (results[0].rhythm, set(results[0].beats.label)) == ("sinus", {"N"})
    assert changes(alerts) == [("ventricular_fibrillation", "raised")]
