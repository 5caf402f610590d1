"""Gateways that restart, repeat themselves, fall behind or change hands. All are simulated."""

import json
from contextlib import suppress
from dataclasses import replace

import pytest

from streamer import Command, Monitor, Profile, ProtocolError, decode_frame, encode_frame
from streamer.protocol.control import read_profile
from streamer.protocol.frames import read_frame
from tests.support import FS, changes, frames_of, only, push_all, simulated, split, with_asystole

NOON_S = 1_767_614_400
SLOW, FAST = (only(simulated(150, rate_bpm=r, seed=r), "II") for r in (60, 100))
RAISED, CLEARED = ("gateway_fault", "raised"), ("gateway_fault", "cleared")


def strap(signal, session="s", start_s=None, last=False):
    frames = frames_of(signal, leads=("ECG",), session=session, last=last)
    if start_s is None:
        return frames
    return [replace(f, time_us=round((start_s + f.index / FS) * 1e6)) for f in frames]


def in_parts(signal, break_s=0.0, last=False, is_dated=True):
    frames = []
    for n in range(len(signal) // (8 * FS)):
        start_s = NOON_S + n * (8 + break_s) if is_dated else None
        frames += strap(signal[8 * n * FS : 8 * (n + 1) * FS], f"s{n}", start_s, last)
    return frames


def send(frames, monitor=None, restoring=False):
    monitor, events = monitor or Monitor("bed"), []
    for frame in frames:
        with suppress(ProtocolError):
            events += monitor.push(frame)
        monitor = Monitor.restore(monitor.save()) if restoring else monitor
    return split(events)


def rates(results):
    return [round(result.heart_rate_bpm, -1) for result in results]


@pytest.mark.parametrize("last", [False, True])
def test_short_sessions_that_are_continuous_give_what_one_would(last):
    signal = with_asystole(SLOW[: 64 * FS], 36)
    expected = send(strap(signal, "s0", NOON_S))
    assert send(in_parts(signal, last=last), restoring=True) == expected
    assert ("no_beats", "raised") in changes(expected[1])


def test_a_short_break_between_them_is_a_hole_and_silence_finishes_them():
    monitor = Monitor("bed")
    results, alerts = send(in_parts(SLOW[: 32 * FS], break_s=1, last=True), monitor)
    assert (alerts, rates(results), results[0].coverage) == ([], [60] * 5, 0.9)
    assert [result.end_s for result in split(monitor.report_silence(30))[0]] == [35]


@pytest.mark.parametrize("how", [{"break_s": 5}, {"break_s": -3}, {"is_dated": False}])
def test_short_sessions_that_cannot_be_joined_are_a_fault_until_results_come(how):
    results, alerts = send(in_parts(SLOW[: 40 * FS], **how) + strap(SLOW[: 45 * FS], "long"))
    assert changes(alerts) == [RAISED, CLEARED] and {r.session for r in results} == {"long"}
    assert (alerts[0].session, alerts[0].evidence) == ("s3", {"reasons": ["short_sessions"]})


def test_long_sessions_stay_apart_even_if_they_are_continuous():
    frames = strap(SLOW[: 15 * FS], "a", NOON_S) + strap(SLOW[15 * FS : 30 * FS], "b", NOON_S + 15)
    assert [(r.session, r.start_s) for r in send(frames)[0]] == [("a", 0), ("a", 5), ("b", 0)]


def test_a_repeat_in_any_size_or_encoding_is_only_a_duplicate():
    again = [decode_frame(encode_frame(f, 4.88)) for f in frames_of(SLOW, 333, leads=("ECG",))]
    assert send(strap(SLOW) + again[:-1])[1] == []


@pytest.mark.parametrize("at_s", [0, 50, 97])
def test_different_samples_at_an_old_index_are_a_fault_and_change_no_result(at_s):
    frames = strap(SLOW)
    results, alerts = send(frames[:100] + strap(FAST)[at_s : at_s + 3] + frames[100:])
    assert (results, changes(alerts)) == (send(frames)[0], [RAISED, CLEARED])


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("size", [FS // 10, FS])
def test_a_gateway_that_restarts_under_its_old_name_is_analysed_anew(last, size):
    again = frames_of(FAST[: 30 * FS], size, leads=("ECG",))
    results, alerts = send(strap(SLOW[: 60 * FS], last=last) + again, restoring=size == FS)
    assert alerts[0].evidence == {"reasons": ["reused_positions"]}
    assert rates(results) == [60] * 11 + [100] * 5
    assert [r.session for r in results] == ["s"] * 11 + ["s~1"] * 5


def interleaved(first, second):
    return [frame for pair in zip(first, second, strict=False) for frame in pair]


def test_two_senders_are_a_fault_until_one_stops():
    old, new = strap(SLOW, "old"), strap(FAST, "new")
    results, alerts = send(old[:20] + interleaved(new[:60], old[20:]) + new[60:])
    assert changes(alerts) == [RAISED, CLEARED] and alerts[0].at_s <= 10 < 80 <= alerts[1].at_s
    assert alerts[0].evidence == {"reasons": ["two_senders"]}
    assert set(rates(r for r in results if r.session == "new")) == {100}


def test_the_backlog_or_the_repeats_of_a_finished_session_are_no_second_sender():
    old, new = strap(SLOW, "old"), strap(FAST, "new")
    backlog = [f for n in range(20) for f in (new[n], *old[20 + 6 * n : 26 + 6 * n])]
    assert send(old[:20] + backlog)[1] == send(old[:40] + interleaved(new, old[:40]))[1] == []


def test_a_patient_who_is_named_after_a_discharge_starts_afresh():
    monitor, frames = Monitor("bed"), frames_of(simulated(150, episode_s=(0, 110)), last=False)
    monitor.set_profile(Profile(patient="first"))
    push_all(monitor, frames[:10])
    monitor.execute(Command("discharge"))
    assert split(push_all(monitor, frames[10:110]))[0][-1].st_change_uv and monitor.open_alerts
    monitor = Monitor.restore(monitor.save())
    monitor.set_profile(Profile(patient="second"))
    results, alerts = split(push_all(monitor, frames[110:]))
    assert (results[0].start_s, results[0].st_change_uv) == (110, {})
    assert alerts == [] and monitor.open_alerts == ()


@pytest.mark.parametrize(("seconds", "kinds"), [(20, []), (330, ["device_silent"])])
def test_after_a_discharge_silence_counts_only_once_someone_wears_the_device(seconds, kinds):
    monitor = Monitor("bed")
    monitor.execute(Command("discharge"))
    send(
        [replace(f, battery_pc=50 * bool(kinds)) for f in strap(only(simulated(seconds), "II"))],
        monitor,
    )
    monitor.report_silence(30)
    assert [alert.kind for alert in monitor.open_alerts] == kinds


def test_a_low_battery_is_one_alert_until_it_is_charged():
    charges = [16, 15, 14, 16, None, 13, 19, 90]
    _, alerts = send(
        [replace(f, battery_pc=pc) for f, pc in zip(strap(SLOW), charges, strict=False)]
    )
    assert [(a.kind, a.at_s) for a in alerts] == [("low_battery", 3), ("low_battery", 8)]
    assert alerts[1].evidence["extreme"] == 13


@pytest.mark.parametrize("start_s", [None, NOON_S, NOON_S + 3600, 0])
def test_an_alert_from_a_buffer_says_how_old_it_is_whatever_the_gateway_s_clock(start_s):
    monitor, alerts = Monitor("bed"), []
    for n, frame in enumerate(strap(with_asystole(SLOW, 40, 50), start_s=start_s)):
        arrived_s = NOON_S + (n + 1 if n < 20 else max(n + 1, 120 + n / 10))
        alerts += split(monitor.push(frame, arrived_s=arrived_s))[1]
    raised = next(alert for alert in alerts if alert.kind == "no_beats")
    assert raised.evidence["lag_s"] == pytest.approx(73, abs=6)
    assert raised.message.endswith(f"is {raised.evidence['lag_s']} s old.")
    assert monitor.lag_s == pytest.approx(0, abs=0.1)


def test_a_session_that_begins_with_its_buffer_is_old_by_its_time():
    monitor = Monitor("bed")
    monitor.push(strap(SLOW, start_s=NOON_S)[0], arrived_s=NOON_S + 181)
    assert monitor.lag_s == pytest.approx(180)


@pytest.mark.parametrize(("pace", "expected"), [(1.008, []), (0.01, []), (8, ["gateway_fault"])])
def test_a_slow_clock_or_a_replay_is_no_lag_but_a_trickle_is_a_fault(pace, expected):
    monitor = Monitor("bed")
    for n, frame in enumerate(strap(SLOW)[: 9 if expected else None]):
        monitor.push(frame, arrived_s=NOON_S + pace * n)
    assert [alert.kind for alert in monitor.open_alerts] == expected
    assert (monitor.lag_s > 0.1) == bool(expected)


def test_a_profile_takes_numbers_as_text_and_names_what_it_leaves_out():
    given = {"patient": 7.0, "age": " 54 ", "lvef": "", "st_threshold_uv": "high", "bed": 4}
    profile, invalid, unknown = read_profile(json.dumps(given | {"muted": ["noise"]}).encode())
    assert profile == Profile(patient="7", age=54, muted=("noise",))
    assert ["st_threshold_uv" in error.message for error in invalid] == [True]
    assert [error.message.split()[-1] for error in unknown] == ["'noise'", "'bed'"]
    names = {read_profile(json.dumps({"patient": "x" * 300 + n}).encode())[0].patient for n in "ab"}
    assert [len(name) for name in names] == [256, 256]


FRAME = {"v": 1, "session": "s", "index": 0, "fs": 250, "leads": ["II"], "uv_per_lsb": 1}


def read(**more):
    sent = read_frame(json.dumps(FRAME | {"samples": [[1]]} | more).encode())
    return sent.frame, sent.errors


def test_in_a_frame_only_the_time_may_be_a_fraction_and_no_number_may_be_text():
    assert read(time_us=1767614400000000.75)[0].time_us == 1767614400000001
    for wrong in ({"index": 0.5}, {"fs": "250"}, {"time_us": "1"}, {"time_us": float("nan")}):
        with pytest.raises(ProtocolError, match=next(iter(wrong))):
            read(**wrong)


@pytest.mark.parametrize("wrong", [{"battery_pc": -1}, {"battery_pc": "9"}, {"lead_off": ["RA"]}])
def test_a_wrong_battery_or_lead_off_is_reported_and_costs_no_ecg(wrong):
    frame, (error,) = read(**wrong)
    assert (frame.battery_pc, frame.lead_off, len(frame.samples_uv)) == (None, (), 1)
    assert next(iter(wrong)) in error.message
