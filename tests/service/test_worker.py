"""A worker's decisions, without a broker, a disk or a clock."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Settings, encode_frame
from streamer.service.messages import Entry
from streamer.service.worker.batch import Ward
from streamer.service.worker.work import Turn
from tests.support import frames_of, simulated

FRAMES = [
    ("frames", encode_frame(f)) for f in frames_of(simulated(40, 250, episode_s=(0, 99)), 250, 250)
]
DISCHARGE = ("commands", b'{"command": "discharge"}')
PROFILE = ("profile", b'{"patient": "a", "muted": ["ischemia_pattern"]}')


def journal(*steps):
    return [Entry(seq, "a", kind, 0.0, *rest) for seq, (kind, *rest) in enumerate(steps, 1)]


def take(entries, ward=None, **more):
    return (ward or Ward(Settings())).take(Turn(device="a", entries=entries, **more))


def on(channel, outcome):
    return [json.loads(r.payload) for r, _ in outcome.reports if r.channel == channel]


@settings(max_examples=10)
@given(st.integers(1, 39), st.integers(0, 20))
def test_a_replay_from_any_checkpoint_repeats_no_result_and_misses_none(saved, more):
    entries, ward, done = journal(*FRAMES), Ward(Settings()), min(saved + more, 39)
    first = take(entries[:saved], ward, save=True)
    second = take(entries[saved:done], ward, done=saved)
    replayed = take(entries[saved:], checkpoint=first.checkpoint, done=done)
    whole = take(entries)
    results = [result for each in (first, second, replayed) for result in on("results", each)]
    assert (results, replayed.standing) == (on("results", whole), whole.standing)
    assert replayed.counts.count(("frames", "accepted")) == 40 - done


def test_an_alert_always_comes_with_a_checkpoint():
    assert take(journal(*FRAMES[:20])).checkpoint is None
    outcome = take(journal(*FRAMES))
    assert on("alerts", outcome) and outcome.checkpoint


def test_silence_counts_unless_a_frame_or_a_discharge_came_first():
    silence = "silence", b"[1, 30]"
    outcome = take(journal(FRAMES[0], silence))
    assert [alert["kind"] for alert in on("alerts", outcome)] == ["device_silent"]
    assert json.loads(outcome.status)["online"] is False and not outcome.is_held
    for between in (FRAMES[1], DISCHARGE):
        assert on("alerts", take(journal(FRAMES[0], between, silence))) == []


def test_a_session_whose_last_frame_came_ends_without_the_lost_one():
    steps = FRAMES[:38] + FRAMES[39:]
    assert take(journal(*steps)).standing.is_ending
    outcome = take(journal(*steps, ("timeout", b"[39, 3]")))
    assert on("results", outcome)[-1]["quality"]["reasons"] == ["gap"]


def test_what_the_broker_retains_is_not_carried_out_again():
    outcome = take(journal(PROFILE, DISCHARGE, (*PROFILE, True), *FRAMES, (*DISCHARGE, True)))
    assert [code for code, _ in outcome.refusals] == ["retained_command"]
    assert outcome.standing.open_kinds == ("ischemia_pattern",)
    assert take(journal(PROFILE, *FRAMES)).standing.open_kinds == ()


def test_only_a_device_with_nothing_about_a_patient_is_spare():
    assert take(journal(*FRAMES, DISCHARGE)).standing.is_spare
    assert take(journal(FRAMES[0], ("silence", b"[1, 30]"))).standing.is_spare
    for steps in ([FRAMES[0]], [PROFILE], [*FRAMES[:12], ("silence", b"[12, 30]")]):
        assert not take(journal(*steps)).standing.is_spare


def test_an_order_for_one_patient_never_reaches_the_next():
    def order(stay):
        return "order", json.dumps({"command": "discharge", "stay": stay}).encode()

    assert take(journal(PROFILE, order(0))).standing.patient is None
    newcomer = "profile", b'{"patient": "b"}'
    assert take(journal(PROFILE, newcomer, order(0))).standing.patient == "b"


def test_a_look_at_a_silent_device_stores_nothing_and_holds_no_memory():
    saved = take(journal(*FRAMES[:12], ("silence", b"[12, 30]"))).checkpoint
    outcome = take([], checkpoint=saved, done=13, show=True)
    assert json.loads(outcome.view)["strips"]["latest"]["end_s"] == 10
    assert not (outcome.must_be_stored or outcome.is_held)


def test_a_profile_from_before_the_log_never_undoes_a_newer_one():
    earlier = "first_profile", b'{"patient": "earlier"}'
    assert take(journal(FRAMES[0], earlier)).standing.patient == "earlier"
    assert take(journal(PROFILE, earlier)).standing.patient == "a"
