"""A worker's decisions, without a broker, a disk or a clock."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Settings, encode_frame
from streamer.service.messages import Entry
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.work import Count, WorkItem
from tests.support import frames_of, simulated

FRAMES = [
    ("frames", encode_frame(f)) for f in frames_of(simulated(40, 250, episode_s=(0, 99)), 250, 250)
]
DISCHARGE = ("commands", b'{"command": "discharge"}')
PROFILE = ("profile", b'{"patient": "a", "muted": ["ischemia_pattern"]}')


def log_of(*steps):
    return [Entry(seq, "a", kind, 0.0, *rest) for seq, (kind, *rest) in enumerate(steps, 1)]


def process(entries, processor=None, **more):
    item = WorkItem(device="a", entries=entries, **more)
    return (processor or BatchProcessor(Settings())).process(item)


def on(channel, work):
    return [json.loads(r.payload) for r in work.messages if r.channel == channel]


@settings(max_examples=10)
@given(st.integers(1, 39), st.integers(0, 20))
def test_a_replay_from_any_checkpoint_repeats_no_result_and_misses_none(saved, more):
    entries, processor, done = log_of(*FRAMES), BatchProcessor(Settings()), min(saved + more, 39)
    first = process(entries[:saved], processor, wants_checkpoint=True)
    second = process(entries[saved:done], processor, done=saved)
    replayed = process(entries[saved:], checkpoint=first.checkpoint, done=done)
    whole = process(entries)
    results = [result for each in (first, second, replayed) for result in on("results", each)]
    assert (results, replayed.summary) == (on("results", whole), whole.summary)
    assert replayed.counts.count(Count("frames", "accepted")) == 40 - done


def test_an_alert_always_comes_with_a_checkpoint():
    assert process(log_of(*FRAMES[:20])).checkpoint is None
    work = process(log_of(*FRAMES))
    assert on("alerts", work) and work.checkpoint


def test_silence_counts_unless_a_frame_or_a_discharge_came_first():
    silence = "silence", b"[1, 30]"
    work = process(log_of(FRAMES[0], silence))
    assert [alert["kind"] for alert in on("alerts", work)] == ["device_silent"]
    assert json.loads(work.status)["online"] is False and not work.is_loaded
    for between in (FRAMES[1], DISCHARGE):
        assert on("alerts", process(log_of(FRAMES[0], between, silence))) == []


def test_a_session_whose_last_frame_came_ends_without_the_lost_one():
    steps = FRAMES[:38] + FRAMES[39:]
    assert process(log_of(*steps)).summary.is_ending
    work = process(log_of(*steps, ("timeout", b"[39, 3]")))
    assert on("results", work)[-1]["coverage"] == 0.9


def test_what_the_broker_retains_is_not_carried_out_again():
    work = process(log_of(PROFILE, DISCHARGE, (*PROFILE, True), *FRAMES, (*DISCHARGE, True)))
    assert [code for code, _ in work.refusals] == ["retained_command"]
    assert work.summary.open_kinds == ("ischemia_pattern",)
    assert process(log_of(PROFILE, *FRAMES)).summary.open_kinds == ()


def test_only_a_device_with_nothing_about_a_patient_is_evictable():
    assert process(log_of(*FRAMES, DISCHARGE)).summary.is_evictable
    assert process(log_of(FRAMES[0], ("silence", b"[1, 30]"))).summary.is_evictable
    for steps in ([FRAMES[0]], [PROFILE], [*FRAMES[:12], ("silence", b"[12, 30]")]):
        assert not process(log_of(*steps)).summary.is_evictable


def test_an_api_command_for_one_patient_never_reaches_the_next():
    def command(stay):
        return "order", json.dumps({"command": "discharge", "stay": stay}).encode()

    assert process(log_of(PROFILE, command(0))).summary.patient is None
    next_patient = "profile", b'{"patient": "b"}'
    assert process(log_of(PROFILE, next_patient, command(0))).summary.patient == "b"


def test_a_view_of_a_silent_device_stores_nothing_and_holds_no_memory():
    saved = process(log_of(*FRAMES[:12], ("silence", b"[12, 30]"))).checkpoint
    work = process([], checkpoint=saved, done=13, wants_view=True)
    assert json.loads(work.view)["strips"]["latest"]["end_s"] == 10
    assert not (work.must_be_stored or work.is_loaded)


def test_a_profile_from_before_the_log_never_undoes_a_newer_one():
    earlier = "first_profile", b'{"patient": "earlier"}'
    assert process(log_of(FRAMES[0], earlier)).summary.patient == "earlier"
    assert process(log_of(PROFILE, earlier)).summary.patient == "a"
