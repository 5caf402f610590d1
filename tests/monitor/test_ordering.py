import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_sim.faults import Faults
from streamer import Monitor, ProtocolError, Settings, decode_frame, encode_frame
from streamer.protocol.events import to_json
from streamer.protocol.leads import TWELVE_LEADS
from tests.support import FS, SAMPLE_DICOM, analyse, frames_of, only, push_all, simulated, split
from tests.writers import run, write_wfdb


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    signal = simulated(48.5, episode_s=(0, 99))
    header = write_wfdb(tmp_path_factory.mktemp("record") / "bed", signal)
    lines = run("analyze", header, "--json", "--features").stdout.splitlines()
    assert sum('"type":"alert"' in line for line in lines) == 1
    return signal, lines


@given(
    size=st.integers(10, 30_000) | st.integers(10, 600),
    order=st.permutations(range(12)),
    case=st.sampled_from([str.lower, str.upper, str.swapcase]),
    duplicates=st.sampled_from([0, 0.3]),
    reorder=st.sampled_from([0, 0.5]),
    seed=st.integers(0, 99),
)
@settings(max_examples=40)
def test_a_stream_equals_analyze(analysed, size, order, case, duplicates, reorder, seed):
    signal, expected = analysed
    leads = [case(TWELVE_LEADS[i]) for i in order]
    frames = frames_of(signal[:, order], size, leads=leads, session="file")
    faults = Faults(duplicates=duplicates, reorder=reorder if size <= 10 * FS else 0)
    arriving = (decode_frame(encode_frame(frame, 1)) for frame in faults.apply(frames, seed))
    events = push_all(Monitor("bed", Settings(features=True)), arriving)
    assert [to_json(event.to_dict()) for event in events] == expected


def test_ten_seconds_give_exactly_one_result():
    assert len(run("analyze", SAMPLE_DICOM, "--json").stdout.splitlines()) == 1
    assert analyse(simulated(10)[:-1]) == ([], [])


@pytest.mark.parametrize(("fs", "hop"), [(500, 5), (130.16, 1), (512.5, 2.5), (100, 10)])
def test_a_window_comes_with_the_frame_that_ends_its_look_ahead(fs, hop):
    monitor, starts = Monitor("bed", Settings(hop_s=hop)), []
    for frame in frames_of(only(simulated(33, fs), "II"), 10, fs, ["II"], last=False):
        for result in monitor.push(frame):
            assert frame.index < (result.end_s + 2) * fs < frame.end_index + 1
            starts.append(result.start_s)
    assert starts == list(np.arange(0, 21.01, hop))


def test_a_frame_3_s_late_is_put_back_and_a_later_one_is_refused():
    frames = frames_of(simulated(30))
    expected = push_all(Monitor("bed"), frames)
    assert (
        push_all(Monitor("bed"), frames[:12] + frames[13:16] + [frames[12]] + frames[16:])
        == expected
    )

    monitor = Monitor("bed")
    events = push_all(monitor, frames[:12] + frames[13:17])
    with pytest.raises(ProtocolError) as refusal:
        monitor.push(frames[12])
    assert refusal.value.code == "late"
    assert (monitor.push(frames[3]), monitor.duplicates) == ([], 1)
    results, _ = split(events + push_all(monitor, frames[17:]))
    assert [r.coverage for r in results] == [1, 0.9, 0.9, 1, 1]


def test_overlapping_frames_add_only_their_new_samples():
    signal = simulated(20)
    mixed = sorted(frames_of(signal, 700)[:-1] + frames_of(signal, 450), key=lambda f: f.end_index)
    assert push_all(Monitor("bed"), mixed) == push_all(Monitor("bed"), frames_of(signal))


@pytest.mark.parametrize("leap_s", [40, 3600, 2 * 10**12])
def test_a_long_gap_yields_no_windows(leap_s):
    frames = frames_of(simulated(40), time_us=0)
    frames[20:] = [replace(frame, index=frame.index + leap_s * FS) for frame in frames[20:]]
    results, _ = split(push_all(Monitor("bed"), frames))
    assert [r.start_s for r in results] == [0, 5, 10, 15, *(leap_s + s for s in (15, 20, 25, 30))]
    assert [r.quality.ok for r in results] == [True] * 3 + [False] * 2 + [True] * 3


def test_a_new_session_finishes_the_old_one():
    monitor, signal = Monitor("bed"), simulated(11)
    assert push_all(monitor, frames_of(signal, session="a", last=False)) == []
    results = push_all(monitor, frames_of(signal, session="b"))
    assert [(r.session, r.start_s) for r in results] == [("a", 0), ("b", 0)]
    for session in "ab":
        with pytest.raises(ProtocolError, match="has finished"):
            monitor.push(frames_of(signal, session=session)[0])


def test_a_last_frame_waits_for_those_it_overtook():
    monitor, frames = Monitor("bed"), frames_of(simulated(10))
    assert push_all(monitor, frames[:8] + frames[9:]) == []
    assert monitor.is_ending
    assert monitor.push(frames[8]) == push_all(Monitor("bed"), frames)


@pytest.mark.parametrize("change", [{"fs_hz": 250}, {"leads": [*TWELVE_LEADS[:11], "V7"]}])
def test_a_session_keeps_its_rate_and_leads(change):
    monitor, frames = Monitor("bed"), frames_of(simulated(10))
    monitor.push(frames[0])
    with pytest.raises(ProtocolError, match="new session"):
        monitor.push(replace(frames[1], **change))
    assert push_all(monitor, frames[1:])[0].quality.ok


def test_time_comes_from_the_frames():
    first, *rest = frames_of(simulated(15))
    results = push_all(Monitor("bed"), [replace(first, time_us=1767607200_000000), *rest])
    assert [r.time for r in results] == ["2026-01-05T10:00:10Z", "2026-01-05T10:00:15Z"]


def test_the_state_does_not_grow():
    monitor, sizes = Monitor("bed", Settings(model=None)), []
    for frame in frames_of(simulated(400), last=False):
        monitor.push(frame)
        if frame.index in (99 * FS, 399 * FS):
            sizes.append(len(pickle.dumps(monitor)) - len(pickle.dumps(monitor._configuration)))
    assert sizes[1] <= 1.01 * sizes[0] < 1e6


@pytest.mark.parametrize(("resend_from_s", "wait_s"), [(None, 3), (0, 15), (11, 15), (11.5, 3)])
def test_a_gap_is_waited_for_longer_only_if_the_gateway_promises_to_fill_it(resend_from_s, wait_s):
    resend_from = resend_from_s and round(resend_from_s * FS)
    frames = [replace(each, resend_from=resend_from) for each in frames_of(simulated(30), FS)]
    monitor, arriving = Monitor("bed"), frames[:11] + frames[12:]
    first = next(each for each in arriving if monitor.push(decode_frame(encode_frame(each))))
    assert first.index == (12 + wait_s) * FS


def test_signal_behind_a_promised_frame_is_analysed_when_the_device_falls_silent():
    frames = [replace(each, resend_from=0) for each in frames_of(simulated(24), FS, last=False)]
    monitor = Monitor("bed")
    assert not push_all(monitor, frames[:11] + frames[12:])
    results, alerts = split(monitor.report_silence(30))
    assert [each.end_s for each in results] == [10, 15, 20]
    assert alerts[-1].kind == "device_silent"
