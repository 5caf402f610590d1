from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Result
from streamer.protocol.events import Quality
from streamer.views.trend import Trend

CHANGES = st.dictionaries(st.sampled_from(["V5", "I", "chest"]), st.integers(-2000, 2000))
STEPS = st.lists(st.tuples(st.sampled_from([5, 5, 5, 70, 2000]), CHANGES), min_size=1, max_size=60)


def result(changes):
    place = {"device": "a", "session": "s", "start_s": 0, "end_s": 10, "time": None}
    return Result(**place, quality=Quality(True), heart_rate_bpm=71.5, st_change_uv=changes)


@settings(max_examples=40)
@given(STEPS)
def test_it_has_each_recent_value_and_the_range_of_each_step(steps):
    trend, seen, clock_s = Trend(60, 10**6), {}, 0
    for step_s, changes in steps:
        seen[clock_s := clock_s + step_s] = changes
        trend.add(clock_s, result(changes))
    recent, long = trend.view().values()
    assert recent["clock_s"] == [at for at in seen if at >= clock_s - 1800]
    assert long["clock_s"] == sorted({at // 60 * 60 for at in seen})
    assert set(recent["heart_rate_bpm"]) == {71.5} and set(recent["score"]) == {None}
    for lead in {lead for changes in seen.values() for lead in changes}:
        assert recent["st_change_uv"][lead] == [seen[at].get(lead) for at in recent["clock_s"]]
        for side, pick in (("low", min), ("high", max)):
            assert long[side]["st_change_uv"][lead] == [
                pick(
                    (c[lead] for at, c in seen.items() if start <= at < start + 60 and lead in c),
                    default=None,
                )
                for start in long["clock_s"]
            ]


def test_it_stays_bounded_over_days_and_ever_new_leads():
    trend = Trend()
    for clock_s in range(0, 3 * 86_400, 150):
        trend.add(clock_s, result({f"lead {clock_s // 3000}": 60_000}))
    recent, long = trend.view().values()
    assert (len(recent["clock_s"]), len(long["clock_s"])) == (13, 289)
    assert len(recent["st_change_uv"]) == 20 and recent["st_change_uv"]["lead 86"][-1] == 60_000
