"""Admission and erasure in a worker, without a broker."""

import json
from dataclasses import replace

import pytest

from streamer import Command, Monitor, Profile
from streamer.service.messages import HistoryRow
from streamer.service.stay_list import StayRecord, _fold, find_stay, forgotten_row
from streamer.service.worker.naming import patient_digest
from tests.archive.bed import Bed, dated, marked
from tests.clinic.staff import signal

ANN, BEN = "Ann-4711", "Ben-0815"


@pytest.fixture
def bed(tmp_path):
    return Bed(tmp_path)


def admit(bed, patient, **keys):
    return bed.send("commands", {"command": "admit", "patient": patient, **keys})


def erase(bed, patient, erasure="first"):
    return bed.send("erase", [erasure, patient_digest("bed", patient), []])


def profile_of(bed):
    return json.loads(bed.work(wants_view=True).view)["profile"]


def test_a_monitor_admits_and_keeps_only_the_time_zone_of_the_last_patient():
    monitor = Monitor("bed")
    monitor.set_profile(Profile(patient=ANN, age=70, utc_offset_min=60, muted=("pause",)))
    monitor.execute(Command("admit", patient=ANN, sex="f"))
    assert (monitor.profile.age, monitor.profile.sex, monitor.profile.muted) == (
        70,
        "f",
        ("pause",),
    )
    monitor.execute(Command("admit", patient=BEN))
    assert monitor.profile == Profile(patient=BEN, utc_offset_min=60)


def test_after_an_admission_only_a_profile_with_another_patient_changes_the_patient(bed):
    old = {"patient": ANN, "age": 70, "muted": ["pause"]}
    bed.send("profile", old)
    stay = admit(bed, BEN, age="55", ward="CCU").summary.stay
    for profile in (old, old | {"age": 71}, {"lvef": 40}, old, {"patient": BEN, "age": 20}):
        summary = bed.send("profile", profile).summary
        assert (summary.patient, summary.stay, summary.ward) == (BEN, stay, "CCU")
        assert (profile_of(bed)["age"], profile_of(bed)["muted"]) == (55, [])
        bed.crash()
    summary = bed.send("profile", old).summary
    assert (summary.patient, summary.ward, profile_of(bed)["age"]) == (ANN, "CCU", 70)


def test_a_transfer_keeps_the_stay_and_each_change_is_listed_once(bed):
    results = [admit(bed, ANN, ward="CCU"), admit(bed, ANN), admit(bed, ANN, ward="East")]
    results.append(bed.send("commands", {"command": "discharge"}))
    rows = [
        json.loads(row.message) for each in results for row in each.rows if row.table == "stays"
    ]
    listed = [(row["stay"], row["patient"], row["ward"]) for row in rows]
    assert listed == [(0, ANN, "CCU"), (0, ANN, "East"), (4, None, "East")]


@pytest.mark.parametrize("keys", [{}, {"patient": " "}, {"patient": ANN, "age": "old"}])
def test_an_invalid_admission_changes_nothing(bed, keys):
    result = bed.send("commands", {"command": "admit", **keys})
    assert (bed.refusals, result.summary.patient, result.rows) == (["invalid_field"], None, [])


def test_an_erased_stay_leaves_the_checkpoint_and_its_late_signal_is_discarded(bed):
    frames, bed.is_failing = dated(signal(60, "s")), True  # so that the files stay in the state
    bed.send("profile", {"patient": ANN})
    bed.stream(frames[:3] + frames[6:])
    bed.upload(marked(frames[3:4]))
    admit(bed, BEN)
    assert ANN.encode() in bed.checkpoint and bed.result.archive.waiting_s

    result = erase(bed, ANN)
    assert (result.erased_stays, result.summary.patient) == ({0}, BEN)
    assert ANN.encode() not in result.checkpoint and result.archive.waiting_s == 0
    bed.upload([replace(frame, receipt=True) for frame in marked(frames[4:6])])
    bed.send("events", {"event": "symptom", "session": "s", "index": 500})
    assert bed.got("receipts")[-1]["stored"] == [[0, 60 * 250]]
    assert bed.work(wants_snapshot=True).snapshot.snapshot.unwritten == {}
    assert bed.result.archive.job_due_at is None and bed.raised() == []


def test_a_job_that_was_running_during_an_erasure_gives_nothing(bed):
    frames = dated(signal(90, "s"))
    bed.send("profile", {"patient": ANN})
    bed.stream(frames[:3] + frames[9:])
    bed.send("commands", {"command": "discharge"})
    bed.upload(marked(frames[3:9]))
    bed.now += 60
    assert bed.run_job(meanwhile=lambda: erase(bed, ANN))
    assert bed.got("late_results") == [] and not bed.result.archive.files


def test_only_the_staff_bring_an_erased_patient_back(bed):
    bed.send("profile", {"patient": ANN})
    assert erase(bed, ANN).summary.has_stale_profile
    assert not bed.send("profile", b"").summary.has_stale_profile
    result = bed.send("profile", {"patient": ANN, "age": 71})
    assert (result.summary.patient, result.summary.needs_erasure) == (None, True)
    assert bed.refusals == ["erased_patient"] and ANN.encode() not in result.checkpoint

    admit(bed, ANN)
    assert erase(bed, ANN).summary.patient == ANN  # the first erasure's entry, repeated
    assert erase(bed, ANN, "second").summary.patient is None


def test_the_staff_hear_if_a_gateway_changes_over_to_an_erased_patient(bed):
    for patient in (ANN, BEN):
        bed.send("profile", {"patient": patient})
    assert not erase(bed, ANN).summary.has_stale_profile
    summary = bed.send("profile", {"patient": ANN}).summary
    assert (summary.patient, summary.open_kinds) == (BEN, ("gateway_fault",))


def test_a_stay_number_that_a_forgotten_device_uses_again_is_another_stay():
    first = StayRecord(device="bed", stay=0, patient=ANN, ward="East")
    second = StayRecord(device="bed", stay=0, patient=BEN, ward="West")
    new = [
        first.to_row(),
        forgotten_row("bed", 100.0),
        forgotten_row("bed", 100.0),
        second.to_row(),
    ]

    def fold():
        return _fold("bed", [HistoryRow(n, 0.0, 0, row.message) for n, row in enumerate(new)])

    assert [find_stay(fold(), 0, at).patient for at in (50, 200, None)] == [ANN, BEN, BEN]
    new.append(fold()[0].erased().to_row())
    found = [(each.patient, each.since, each.until, each.named_rows) for each in fold()]
    assert found == [(None, 0.0, 100.0, (0,)), (BEN, 100.0, None, (3,))]
