"""What a worker stores and receipts, and whose it is."""

import json
import random
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from streamer import Frame, Monitor, ProtocolError, decode_frame, encode_frame
from streamer.archive.errors import SpanError
from streamer.archive.spans import Span
from tests.archive.bed import NOON_S, Bed, dated, marked
from tests.support import frames_of, simulated

FS = 250
SIGNAL = simulated(120, FS)[:, [1]]


def frames(signal=SIGNAL, **more):
    return frames_of(signal, FS, FS, ("II",), **{"last": False, "receipt": True} | more)


@pytest.fixture
def bed(tmp_path):
    return Bed(tmp_path)


def stored(bed):
    return bed.got("receipts")[-1]["stored"]


@pytest.mark.parametrize(
    ("form", "rows", "gains"),
    [
        ("i16", [[1, -32768], [32767, -32767]], [4.88, -0.5]),
        ("i32", [[2**31 - 1, -(2**31)], [2**24 + 1, 0]], [0.001, 0.001]),
        ("f32", [[0.1, np.nan], [1e30, -2.5]], [1.0, 1.0]),
        (None, [[0.123456789012, None], [1e-3, -32768]], [1000.0, 1.0]),
    ],
)
def test_samples_come_back_as_they_were_sent(bed, form, rows, gains):
    counts = np.array(rows, {"i16": "<i2", "i32": "<i4", "f32": "<f4", None: float}[form])
    frame = {
        "v": 1,
        "session": "s",
        "index": 0,
        "fs": 100,
        "leads": ["b", "a"],
        "uv_per_lsb": gains,
    }
    binary = frame | {"format": form, "samples": counts.tobytes()}
    payload = msgpack.packb(binary) if form else json.dumps(frame | {"samples": rows}).encode()
    bed.send("frames", payload)
    wanted = np.where(np.isnan(decode_frame(payload).samples_uv), np.nan, counts * np.array(gains))
    assert np.isnan(wanted).any()
    assert np.array_equal(bed.ecg(0, 0.02), wanted, equal_nan=True)


@pytest.mark.parametrize("seed", range(4))
def test_what_is_read_is_what_was_receipted_whatever_crashes_or_fails(bed, seed, monkeypatch):
    monkeypatch.setattr("streamer.service.worker.archiving.device_archive._FAILING_BYTES", 9000)
    monkeypatch.setattr("streamer.service.worker.archiving.archiver._SAVE_EVERY_S", 1e9)
    chance, sent = random.Random(seed), frames()
    for position, frame in enumerate(sent):
        late = marked([sent[chance.randrange(position + 1)]])
        bed.stream([frame] if chance.random() < 0.8 else late)
        match chance.randrange(20):
            case 0:
                bed.crash()
            case 1 | 2:
                bed.work(
                    closing=chance.choice(["all", None]), wants_checkpoint=chance.random() < 0.7
                )
        bed.is_failing = 20 < position < 90
    receipted = np.zeros(len(SIGNAL), bool)
    for first, end in (pair for receipt in bed.got("receipts") for pair in receipt["stored"]):
        receipted[first:end] = True
    bed.crash()
    assert 0.3 < receipted.mean() < 0.9
    assert np.array_equal(bed.ecg(0, 120), np.where(receipted[:, None], SIGNAL, np.nan), True)

    bed.upload(marked(sent))
    assert stored(bed) == [[0, len(SIGNAL)]]
    assert np.array_equal(bed.ecg(0, 120), SIGNAL)


def test_a_failing_archive_stops_receipts_but_not_monitoring(bed, monkeypatch):
    monkeypatch.setattr("streamer.service.worker.archiving.device_archive._FAILING_BYTES", 1000)
    bed.is_failing = True
    bed.stream(frames()[:20])
    bed.work(wants_checkpoint=True)
    bed.stream(frames()[20:60])
    assert (stored(bed), bed.result.archive.dropped_s) == ([[0, 20 * FS]], 1.0)
    assert bed.got("results")[-1]["end_s"] == 55
    bed.upload(marked(frames()[20:21]))
    assert bed.refusals == ["overload"]


def test_backfill_neither_starts_nor_ends_the_live_session(bed):
    bed.upload(marked(frames(session="old", last=True)[-30:]))
    assert (bed.status["online"], bed.got("results")) == (False, [])
    bed.stream(frames()[:15])
    bed.upload(marked(frames(SIGNAL[: 40 * FS], last=True)[30:] + frames(session="older")[:5]))
    bed.stream(frames()[15:22])
    assert [result["end_s"] for result in bed.got("results")] == [10, 15, 20]
    assert (bed.refusals, bed.got("alerts")) == ([], [])


def test_a_monitor_refuses_backfill():
    (frame,) = marked(frames()[:1])
    assert decode_frame(encode_frame(frame)).backfill
    with pytest.raises(ProtocolError, match="archive"):
        Monitor("bed").push(frame)
    with pytest.raises(ProtocolError, match="'backfill' must be true or false"):
        replace(frame, backfill="yes")


def test_other_samples_never_overwrite_the_archive(bed):
    bed.stream(frames()[:30])
    bed.upload(marked(frames(SIGNAL + 500)[:30]))
    assert bed.got("alerts") == []
    bed.upload(frames(SIGNAL + 500)[5:8])
    assert [alert["kind"] for alert in bed.got("alerts")] == ["gateway_fault"]
    assert np.array_equal(bed.ecg(0, 30), SIGNAL[: 30 * FS])


def test_a_second_sender_is_not_taken_for_backfill(bed):
    first, second = frames(), frames(SIGNAL + 500, session="other")
    bed.stream(first[:15])
    for older, newer in zip(first[15:60], second, strict=False):
        bed.stream([newer])
        bed.upload([older])
    assert bed.got("alerts")[0]["evidence"]["reasons"] == ["two_senders"]
    assert np.isnan(bed.ecg(25, 60)).all()
    assert "finished_session" in bed.refusals


def test_a_restart_under_an_old_name_is_kept_apart(bed):
    bed.stream(frames()[:30] + frames(SIGNAL + 500)[:40])
    assert np.array_equal(bed.ecg(0, 30), SIGNAL[: 30 * FS])
    assert np.array_equal(bed.ecg(0, 40, "s~1"), SIGNAL[: 40 * FS] + 500)


def test_joined_short_sessions_are_one_in_the_archive_and_each_has_its_receipt(bed):
    for number in range(5):
        part = SIGNAL[number * 4 * FS :][: 4 * FS]
        bed.stream(dated(frames(part, session=f"p{number}"), NOON_S + 4 * number))
        assert stored(bed) == [[0, 4 * FS]]
    assert np.array_equal(bed.ecg(0, 20, "p0"), SIGNAL[: 20 * FS])


def test_a_span_by_the_clock_loses_no_sample_to_jitter_and_crosses_sessions(bed):
    chance = random.Random(0)
    jittered = [
        replace(f, time_us=f.time_us + chance.randrange(-9000, 9000)) for f in dated(frames())
    ]
    bed.stream(
        dated(frames()[:1]) + jittered[1:] + dated(frames(session="next")[:10], NOON_S + 125)
    )
    found = bed.stay(Span(NOON_S - 1, NOON_S + 135)).excerpt().load()
    wanted = np.vstack(
        [np.full((FS, 1), np.nan), SIGNAL, np.full((5 * FS, 1), np.nan), SIGNAL[:2500]]
    )
    assert np.array_equal(found, wanted, equal_nan=True)

    faster = Frame(session="fast", index=0, fs_hz=500, leads=("II",), samples_uv=SIGNAL[:500])
    bed.stream(dated([faster], NOON_S + 140))
    with pytest.raises(SpanError, match="rate or the leads change at 2027-01-15T12:02:20Z"):
        bed.stay(Span(NOON_S, NOON_S + 150)).excerpt()


def change_patient(bed):
    bed.send("commands", {"command": "discharge"})
    bed.send("profile", {"patient": "Next"})


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("is_marked", [True, False])
def test_an_outage_across_a_change_of_patient_is_split_by_time(bed, is_dated, is_marked):
    sent = dated(frames()) if is_dated else frames()
    bed.send("profile", {"patient": "First"})
    bed.stream(sent[:20])
    bed.fall_silent(40.5)
    change_patient(bed)
    bed.now += 29.5
    bed.stream(sent[90:])
    bed.upload(marked(sent[20:90]) if is_marked else sent[20:90])
    bed.settle()
    is_first = np.arange(len(SIGNAL))[:, None] < 60.5 * FS
    assert np.array_equal(bed.ecg(0, 120, stay=0), np.where(is_first, SIGNAL, np.nan), True)
    assert np.array_equal(bed.ecg(0, 120), np.where(is_first, np.nan, SIGNAL), True)
    earlier = bed.got("late_results", stay=0)
    assert {each["earlier_stay"] for each in earlier} == {0}
    assert max(each["end_s"] for each in earlier) == 60
    assert [bed.stay(number=0).patient, bed.stay().patient] == ["First", "Next"]


def test_the_last_wearers_backlog_is_not_analysed_as_the_next_ones(bed):
    sent = dated(frames())
    bed.send("profile", {"patient": "First"})
    bed.stream(sent[:20])
    bed.fall_silent(100)
    change_patient(bed)
    bed.upload(sent[20:100])
    assert [result["end_s"] for result in bed.got("results")] == [10, 15]
    assert np.array_equal(bed.ecg(0, 100, stay=0), SIGNAL[: 100 * FS])


@pytest.mark.parametrize("clock_error_s", [-3e8, 3600])
def test_a_wrong_clock_gives_nothing_to_the_next_wearer(bed, clock_error_s):
    origin_s = NOON_S + clock_error_s
    bed.send("profile", {"patient": "First"})
    bed.stream(dated(frames(), origin_s)[:20])
    bed.fall_silent(100)
    change_patient(bed)
    bed.stream(dated(frames(session="next"), origin_s + 125)[:15])
    bed.upload(marked(dated(frames(), origin_s)[20:]))
    assert np.array_equal(bed.ecg(0, 120, stay=0), SIGNAL)
    assert not bed.ecg(0, 120).size


def test_sessions_that_follow_each_other_closely_save_no_monitor(bed):
    for number in range(4):
        bed.stream(frames(session=str(number))[:15])
    assert not [key for key, _ in bed.storage.sizes() if key.endswith(".monitor")]
    bed.fall_silent()
    bed.stream(frames(session="after an outage")[:1])
    assert len([key for key, _ in bed.storage.sizes() if key.endswith(".monitor")]) == 1


@pytest.mark.parametrize("seed", range(8))
def test_no_mix_of_messages_fails_or_leaves_work_for_ever(bed, seed):
    chance, positions = random.Random(seed), dict.fromkeys("abc", 0)
    times_us = [None, 0, -(2**62), 2**62, round(NOON_S * 1e6)]
    for _ in range(80):
        session = chance.choice("aaaabbc")
        index = chance.choice([positions[session]] * 6 + [chance.randrange(20_000), 2**62])
        rows = SIGNAL[index % 20_000 :][: chance.choice([0, 1, FS, 8 * FS, 8 * FS])]
        positions[session] = index + len(rows)
        flags = {
            flag: chance.random() < share for flag, share in (("last", 0.03), ("backfill", 0.4))
        }
        frame = Frame(
            session=session, index=index, fs_hz=FS, leads=("II",), samples_uv=rows, **flags
        )
        bed.stream([replace(frame, time_us=chance.choice(times_us[: 1 + seed % 2 * 4]))])
        match chance.randrange(25):
            case 0:
                bed.crash()
            case 1:
                change_patient(bed)
            case 2:
                bed.fall_silent()
            case 3 | 4:
                place = [{}, {"session": session, "index": index}, {"time_us": NOON_S * 1e6}]
                bed.send("events", {"event": "symptom"} | chance.choice(place))
            case 5 | 6:
                bed.run_job()
    bed.settle()
    assert bed.result.archive.waiting_s == 0
    assert all(each.message["device"] == "bed" for each in bed.stay().results())
    assert bed.jobs > 0
