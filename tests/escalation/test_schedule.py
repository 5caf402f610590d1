"""Which steps are due when, given a device's history. Times are seconds on a made-up clock."""

import asyncio
import json

import pytest

from streamer.config.escalation import parse_steps
from streamer.protocol.alert_kinds import severity_of
from streamer.service.escalation.alert_records import read_records
from streamer.service.escalation.message import compose
from streamer.service.escalation.schedule import pending_steps
from streamer.service.escalation.unattended import find_unattended
from streamer.service.messages import HistoryRow
from streamer.service.summary import DeviceSummary

STEPS = parse_steps("60=http://first 300=http://second")


class Device:
    def __init__(self):
        self.rows, self.alerts = {"alerts": [], "notes": []}, {}
        self.stay, self.unseen, self.paused, self.is_evictable = 0, None, [], False

    def add(self, table, at, message):
        rows = self.rows[table]
        rows.insert(0, HistoryRow(len(rows), at, self.stay, json.dumps(message)))

    def raises(self, at, name, kind="extreme_rate", severity=None, late=False, **evidence):
        alert = {"id": name, "kind": kind, "severity": severity or severity_of(kind)}
        self.alerts[name] = alert | {"evidence": {}, "retrospective": late}
        self.changes(at, name, "raised", **evidence)
        if older := evidence.get("supersedes"):
            self.changes(at, older, "cleared", superseded_by=name)

    def changes(self, at, name, state, **evidence):
        alert = self.alerts[name]
        alert.update(state=state, evidence=alert["evidence"] | evidence)
        self.add("alerts", at, alert)

    def acknowledges(self, at, name):
        self.changes(at, name, "acknowledged", acknowledged_by="Ada")

    def ends_unseen(self, at, name):
        self.changes(at, name, "cleared")
        self.unseen = {"id": name}

    def sends(self, at, step, outcome="delivered"):
        (pending,) = (each for each in self.pending() if each.step.number == step)
        note = {"type": "escalation", "step": step, "outcome": outcome, "due_at": pending.due_at}
        self.add("notes", at, note | {"alert": pending.record.alert["id"]})

    def pending(self, unmonitored_s=600):
        async def read(table, before, limit, *_):
            return [row for row in self.rows[table] if row.id < before][:limit]

        still_open = [each for each in self.alerts.values() if each["state"] != "cleared"]
        status = json.dumps({"alerts": still_open, "paused": self.paused})
        summary = DeviceSummary(
            device="bed", status=status, unseen=self.unseen, is_evictable=self.is_evictable
        )
        records = asyncio.run(read_records(read, "bed", {}))
        return pending_steps(find_unattended(summary), records, STEPS, unmonitored_s)

    def due(self):
        return [(each.record.alert["id"], each.step.number, each.due_at) for each in self.pending()]


@pytest.fixture
def bed():
    return Device()


def test_a_failed_step_stays_due_and_an_acknowledgement_ends_all(bed):
    bed.raises(1000, "a")
    bed.raises(1000, "mild", "pause")
    bed.sends(1060, 1, "failed")
    assert bed.due() == [("a", 1, 1060), ("a", 2, 1300)]
    assert [each.has_failed for each in bed.pending()] == [True, False]
    bed.sends(1300, 2)
    assert bed.due() == [("a", 1, 1060)]
    bed.acknowledges(1301, "a")
    assert bed.due() == []


def test_worsening_restarts_the_clock_only_after_a_warning_or_an_acknowledgement(bed):
    bed.raises(900, "warning", "ventricular_tachycardia", "warning")
    bed.raises(1000, "a", "ventricular_tachycardia", supersedes="warning")
    bed.sends(1060, 1)
    bed.raises(1100, "b", "ventricular_tachycardia", supersedes="a")
    bed.raises(1200, "c", "ventricular_tachycardia", supersedes="b")
    assert bed.due() == [("c", 2, 1300)]
    bed.acknowledges(1210, "c")
    bed.raises(1250, "d", "ventricular_tachycardia", supersedes="c")
    assert bed.due() == [("d", 1, 1310), ("d", 2, 1550)]


def test_short_episodes_that_nobody_sees_add_up(bed):
    for at, name in ((1000, "a"), (1030, "b")):
        bed.raises(at, name)
        bed.ends_unseen(at + 20, name)
    assert bed.due() == [("b", 1, 1060), ("b", 2, 1300)]
    bed.sends(1060, 1)
    bed.raises(1100, "c")
    bed.ends_unseen(1120, "c")
    assert bed.due() == [("c", 1, 1160), ("c", 2, 1300)]
    bed.add("notes", 1130, {"type": "seen", "alert": "c"})
    bed.raises(1200, "d")
    bed.ends_unseen(1220, "d")
    assert bed.due() == [("d", 1, 1260), ("d", 2, 1500)]
    bed.stay = 7
    bed.raises(2000, "e")
    bed.ends_unseen(2020, "e")
    assert bed.due() == [("e", 1, 2060), ("e", 2, 2300)]


def test_each_urgent_retrospective_alert_has_its_own_clock(bed):
    for at, name, kind in ((1000, "a", "no_beats"), (1010, "b", "no_beats"), (1020, "c", "pause")):
        bed.raises(at, name, kind, late=True)
        bed.changes(at, name, "cleared")
    bed.unseen = {"id": "b", "severity": "urgent", "others": ["a", "c", "erased"]}
    assert bed.due() == [("b", 1, 1070), ("b", 2, 1310), ("a", 1, 1060), ("a", 2, 1300)]
    assert compose(bed.pending()[1], "bed", "CCU", 1310).text == (
        "No beats on bed, ward CCU. Nobody has acknowledged it for 5 min. "
        "It was found in signal that came late. It has ended."
    )


def test_being_unmonitored_goes_on_through_other_causes_and_short_recoveries(bed):
    bed.raises(100, "earlier", "poor_signal")
    bed.changes(900, "earlier", "cleared")
    bed.raises(1000, "silent", "device_silent")
    bed.sends(1660, 1)
    bed.changes(1700, "silent", "cleared")
    assert bed.due() == []
    bed.raises(1730, "poor", "poor_signal")
    bed.raises(1800, "fault", "gateway_fault", reasons=["too_slow"])
    assert bed.due() == [("fault", 2, 1900)]


def test_each_acknowledgement_of_an_unmonitored_patient_starts_the_wait_again(bed):
    bed.raises(1000, "a", "device_silent")
    bed.acknowledges(1665, "a")
    bed.add("notes", 1666, {"type": "escalation", "alert": "a", "step": 1, "due_at": 1660})
    assert bed.due() == [("a", 1, 2325), ("a", 2, 2565)]
    bed.sends(2325, 1)
    assert bed.due() == [("a", 2, 2565)]
    bed.add("notes", 2400, {"type": "seen", "alert": "a"})
    assert bed.due() == [("a", 1, 3060), ("a", 2, 3300)]


def test_what_does_not_count_as_unmonitored(bed):
    bed.raises(1000, "battery", "low_battery")
    bed.raises(1000, "state", "state_lost")
    bed.raises(1000, "profile", "gateway_fault", reasons=["refused_profile"])
    assert bed.due() == []
    bed.raises(1100, "silent", "device_silent")
    assert bed.due()[0] == ("silent", 1, 1760) and bed.pending(unmonitored_s=0) == []
    bed.paused = ["device_silent"]
    assert bed.due() == []
    bed.paused, bed.is_evictable = [], True
    assert bed.due() == []
