"""Counting beats, runs, pauses and the time in each rhythm, from results that overlap."""

from collections import Counter
from typing import NamedTuple

from streamer.protocol.events import Result
from streamer.state import State, Stateful
from streamer.views.encoding import View

_SAME_BEAT_S = 0.15
RUN_BEATS = 3
LONGEST_RUN_RR_S = 2.0


def new_beats(result: Result, after_s: float) -> list[tuple[float, str]]:
    """Return the time and the label of each beat that is later than the last one taken."""
    beats = zip(result.beats.r_s, result.beats.label, strict=True)
    return [beat for beat in beats if beat[0] > after_s + _SAME_BEAT_S]


class Counted(NamedTuple):
    """What was new in a result: its last `step_s` seconds, and these beats with their labels."""

    step_s: float
    beats: list[tuple[float, str]]


class RhythmTallyState(State, tag="rhythm_tally/1", kw_only=True):
    """`seconds` is keyed by rhythm, and `beats` by label. `run` is the number of ventricular beats
    up to the last. The other times say how far `session` has been counted."""

    seconds: dict[str, float] = {}
    unjudged_s: float = 0.0
    beats: dict[str, int] = {}
    runs: int = 0
    longest_run: int = 0
    pauses: int = 0
    longest_pause_s: float = 0.0
    run: int = 0
    session: str | None = None
    end_s: float = 0.0
    last_beat_s: float = -1.0
    last_pause_s: float = -1.0


class RhythmTally(Stateful[RhythmTallyState]):
    """Beats count only in windows whose rhythm was judged, and not in fibrillation. A run is three
    or more ventricular beats in a row, at any rate."""

    def __init__(self) -> None:
        self._state = RhythmTallyState()

    def add(self, result: Result, share: float = 1.0) -> Counted:
        """Count what is new in a result. Only `share` of its new seconds is added to the times."""
        state, rhythm = self._state, result.rhythm
        if result.session != state.session:
            state.session, state.end_s, state.run = result.session, 0.0, 0
            state.last_beat_s = state.last_pause_s = -1.0
        step_s, state.end_s = result.end_s - max(state.end_s, result.start_s), result.end_s
        if rhythm is None:
            state.unjudged_s += share * step_s
        else:
            state.seconds[rhythm] = state.seconds.get(rhythm, 0.0) + share * step_s
        for start_s, stop_s in result.pauses_s:
            state.pauses += start_s > state.last_pause_s - 1
            state.longest_pause_s = max(state.longest_pause_s, stop_s - start_s)
            state.last_pause_s = max(state.last_pause_s, stop_s)
        has_beats = rhythm not in (None, "ventricular_fibrillation")
        beats = new_beats(result, state.last_beat_s) if has_beats else []
        self._count_beats(beats)
        return Counted(step_s, beats)

    def merge(self, other: "RhythmTally") -> None:
        """Add the counts of other signal, which this tally has not seen."""
        state, added = self._state, other._state
        state.seconds = dict(Counter(state.seconds) + Counter(added.seconds))
        state.beats = dict(Counter(state.beats) + Counter(added.beats))
        state.unjudged_s += added.unjudged_s
        state.runs, state.pauses = state.runs + added.runs, state.pauses + added.pauses
        state.longest_run = max(state.longest_run, added.longest_run)
        state.longest_pause_s = max(state.longest_pause_s, added.longest_pause_s)

    def view(self) -> View:
        """`af_burden` is the share of the judged time that was in atrial fibrillation."""
        state, judged_s = self._state, sum(self._state.seconds.values())
        af_s = state.seconds.get("atrial_fibrillation", 0.0)
        return {
            "seconds": {name: round(seconds, 1) for name, seconds in state.seconds.items()},
            "unjudged_s": round(state.unjudged_s, 1),
            "af_burden": round(af_s / judged_s, 4) if judged_s else None,
            "beats": {label: state.beats.get(label, 0) for label in "NSVQ"},
            "runs": state.runs,
            "longest_run": state.longest_run,
            "pauses": state.pauses,
            "longest_pause_s": round(state.longest_pause_s, 1),
        }

    def _count_beats(self, beats: list[tuple[float, str]]) -> None:
        state = self._state
        for r_s, label in beats:
            state.beats[label] = state.beats.get(label, 0) + 1
            is_joined = r_s - state.last_beat_s < LONGEST_RUN_RR_S
            state.run = state.run * is_joined + 1 if label == "V" else 0
            state.runs += state.run == RUN_BEATS
            state.longest_run = max(state.longest_run, state.run * (state.run >= RUN_BEATS))
            state.last_beat_s = r_s
