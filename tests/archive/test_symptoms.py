"""A wearer's symptom: its alert, its place and its strips."""

from dataclasses import replace

import pytest

from streamer.views.encoding import unpack
from tests.archive.bed import NOON_S, Bed, dated, marked
from tests.support import frames_of, simulated

FS = 250
FRAMES = dated(frames_of(simulated(120, FS)[:, [1]], FS, FS, ("II",), last=False))


@pytest.fixture
def bed(tmp_path):
    return Bed(tmp_path)


def mark(bed, **place):
    bed.send("events", {"event": "symptom", "text": "chest <b>pain</b>", **place})


def strips(bed, alert):
    return {
        name: each["start_s"] for name, each in unpack(bed.evidence[alert["id"]])["strips"].items()
    }


@pytest.mark.parametrize(
    ("place", "at_s"),
    [({}, 81), ({"time_us": (NOON_S + 41) * 1e6}, 41), ({"session": "s", "index": 31 * FS}, 31)],
)
def test_it_is_placed_and_keeps_the_strips_around_it(bed, place, at_s):
    bed.stream(FRAMES[:81])
    mark(bed, **place)
    (alert,) = bed.raised()
    assert (alert["kind"], alert["severity"], alert["onset_s"]) == ("symptom", "warning", at_s)
    assert alert["evidence"] == {"text": "chest <b>pain</b>"}
    assert strips(bed, alert) == ({} if place else {"before": 65})
    bed.stream(FRAMES[81:])
    bed.settle()
    assert strips(bed, alert) == {"before": at_s - 16, "onset": at_s - 6, "raised": at_s + 4}


def test_one_just_after_the_last_frame_lies_at_the_end_of_that_session(bed):
    bed.now += 1e6
    bed.stream([*FRAMES[:39], replace(FRAMES[39], last=True)])
    mark(bed)
    bed.settle()
    (alert,) = bed.raised()
    assert (alert["session"], alert["at_s"], alert["time"]) == ("s", 40, "2027-01-15T12:00:40Z")
    assert strips(bed, alert) == {"before": 25, "onset": 30}


def test_one_in_an_outage_gets_its_strips_when_the_signal_comes(bed):
    bed.stream(FRAMES[:20] + FRAMES[100:])
    mark(bed, session="s", index=60 * FS)
    bed.settle()
    (alert,) = bed.raised()
    assert strips(bed, alert) == {}
    bed.crash()
    bed.upload(marked(FRAMES[20:100]))
    bed.settle()
    assert strips(bed, alert)["onset"] == 55


def test_it_stays_open_until_it_is_seen_and_a_repeat_is_no_second_one(bed):
    bed.stream(FRAMES[:30])
    for index in (1000, 1000, 2000):
        mark(bed, session="s", index=index)
    bed.stream(FRAMES[30:])
    (latest,) = bed.status["alerts"]
    bed.send("commands", {"command": "acknowledge", "alert": latest["id"], "by": "Ana"})
    changes = [(each["at_s"], each["state"]) for each in bed.got("alerts")]
    assert changes == [
        (4, "raised"),
        (8, "raised"),
        (4, "cleared"),
        (8, "acknowledged"),
        (8, "cleared"),
    ]


def test_an_earlier_wearers_symptom_is_not_the_next_ones(bed):
    bed.send("profile", {"patient": "First"})
    bed.stream(FRAMES[:60])
    bed.send("profile", {"patient": "Next"})
    mark(bed, time_us=(NOON_S + 30) * 1e6)
    assert [each["state"] for each in bed.got("alerts", stay=0)] == ["raised", "cleared"]
    assert bed.status["alerts"] == []


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"[]",
        {},
        {"event": "fall"},
        {"event": "symptom", "index": 5},
        {"event": "symptom", "text": 5},
    ],
)
def test_a_bad_event_is_refused(bed, payload):
    bed.send("events", payload)
    assert (bed.refusals[0] in ("malformed", "invalid_field"), bed.raised()) == (True, [])


def test_muting_clears_it_and_raises_no_more(bed):
    mark(bed)
    bed.send("profile", {"muted": ["symptom"]})
    mark(bed, time_us=NOON_S * 1e6)
    assert [each["state"] for each in bed.got("alerts")] == ["raised", "cleared"]
