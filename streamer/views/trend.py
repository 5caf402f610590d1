"""Rate, score and ST change over time, in bounded memory."""

import math

import numpy as np

from streamer.dsp.signal import Floats
from streamer.protocol.events import DAY_S, PAPER_MODELS, Result
from streamer.protocol.leads import MOST_ANALYSED_LEADS, lead_order
from streamer.state import Document, State, Stateful, upgrades
from streamer.views.encoding import View

RECENT_S = 1800.0

_STEP_S = 300.0
_NEW_ROWS = 24
_FIXED = 2 + len(PAPER_MODELS)  # the columns of the rate and the scores, ahead of each lead's


class TrendState(State, tag="trend/2", kw_only=True):
    """The columns are the rate, the three scores, and the ST change of each of `leads`.

    `times_s` and `values` have a row for each recent window; only the first `count` are in use.
    `steps_s` and `ranges` have the start, and the lowest and highest values, of each finished step.
    """

    step_s: float
    span_s: float
    leads: tuple[str, ...]
    count: int
    times_s: Floats
    values: Floats
    steps_s: Floats
    ranges: Floats


@upgrades("trend/1")
def _add_paper_scores(old: Document) -> Document:
    widened = {name: np.insert(old[name], [2, 2], np.nan, axis=-1) for name in ("values", "ranges")}
    return old | widened | {"tag": "trend/2"}


class Trend(Stateful[TrendState]):
    """Every window of the last half hour, and the range within each `step_s` for `span_s`.

    Values are float16, which is exact to a microvolt up to 2 mV, and ends at 65 mV.
    """

    def __init__(self, step_s: float = _STEP_S, span_s: float = DAY_S) -> None:
        self._state = TrendState(
            step_s=min(step_s, RECENT_S),
            span_s=span_s,
            leads=(),
            count=0,
            times_s=np.empty(0),
            values=np.empty((0, _FIXED), np.float16),
            steps_s=np.empty(0),
            ranges=np.empty((0, 2, _FIXED), np.float16),
        )

    def add(self, clock_s: float, result: Result) -> None:
        state, changes, step_s = self._state, result.st_change_uv, self._state.step_s
        by_lead = [*map(changes.get, state.leads)]
        if len(by_lead) - by_lead.count(None) < len(changes):  # some lead has no column yet
            self._add_columns(tuple(changes))
            by_lead = [*map(changes.get, state.leads)]
        papers = map(result.paper_scores.get, PAPER_MODELS)
        row = [result.heart_rate_bpm, result.score, *papers, *by_lead]
        if state.count and clock_s <= state.times_s.item(state.count - 1):
            return self._insert(clock_s, np.array(row, np.float16))
        if state.count and clock_s // step_s != state.times_s.item(state.count - 1) // step_s:
            steps_s, ranges = self._with_open_step()
            is_kept = steps_s > clock_s - state.span_s - step_s
            state.steps_s, state.ranges = steps_s[is_kept], ranges[is_kept]
        if state.count == len(state.times_s):
            self._add_rows()
        state.times_s[state.count] = clock_s
        state.values[state.count] = row
        state.count += 1

    def view(self) -> View:
        state = self._state
        steps_s, ranges = self._with_open_step()
        times_s, values = self._recent()
        return {
            "recent": {"clock_s": times_s.tolist(), **self._columns(values)},
            "long": {
                "step_s": state.step_s,
                "clock_s": steps_s.tolist(),
                "low": self._columns(ranges[:, 0]),
                "high": self._columns(ranges[:, 1]),
            },
        }

    def _insert(self, clock_s: float, row: Floats) -> None:
        """Add a window that comes out of order, in place of any other at its time."""
        state, last_s = self._state, self._state.times_s.item(self._state.count - 1)
        if clock_s >= last_s - RECENT_S:
            at = int(state.times_s[: state.count].searchsorted(clock_s))
            if state.times_s[at] != clock_s:
                state.times_s = np.insert(state.times_s, at, clock_s)
                state.values, state.count = np.insert(state.values, at, row, 0), state.count + 1
            state.values[at] = row
        start_s = clock_s // state.step_s * state.step_s
        if last_s - state.span_s - state.step_s < start_s <= last_s - state.step_s:
            at = int(state.steps_s.searchsorted(start_s))
            if at == len(state.steps_s) or state.steps_s[at] != start_s:
                state.steps_s = np.insert(state.steps_s, at, start_s)
                state.ranges = np.insert(state.ranges, at, row, 0)
            state.ranges[at] = np.fmin(state.ranges[at, 0], row), np.fmax(state.ranges[at, 1], row)

    def _recent(self) -> tuple[Floats, Floats]:
        state = self._state
        times_s = state.times_s[: state.count]
        first = times_s.searchsorted(times_s[-1] - RECENT_S) if state.count else 0
        return times_s[first:], state.values[first : state.count]

    def _with_open_step(self) -> tuple[Floats, Floats]:
        """Return the steps and their ranges, including the step that is not finished yet."""
        state = self._state
        if not state.count:
            return state.steps_s, state.ranges
        times_s, values = self._recent()
        numbers = times_s // state.step_s
        values = values[numbers == numbers[-1]]
        span = [[np.fmin.reduce(values), np.fmax.reduce(values)]]
        steps_s = np.append(state.steps_s, numbers[-1] * state.step_s)
        return steps_s, np.concatenate([state.ranges, span])

    def _add_rows(self) -> None:
        """Drop the rows that are no longer recent, and make room for new ones."""
        state = self._state
        times_s, values = self._recent()
        state.count = len(times_s)
        state.times_s = np.append(times_s, np.zeros(_NEW_ROWS))
        state.values = np.concatenate([values, np.zeros((_NEW_ROWS, values.shape[1]), np.float16)])

    def _add_columns(self, present: tuple[str, ...]) -> None:
        """Give the present leads a column. If there are too many, drop the oldest columns."""
        state = self._state
        absent = (lead for lead in state.leads if lead not in present)
        leads = (*absent, *present)[-MOST_ANALYSED_LEADS:]
        known = [_FIXED + state.leads.index(n) if n in state.leads else -1 for n in leads]

        def widen(table: Floats) -> Floats:
            blank = np.full((*table.shape[:-1], 1), np.nan, np.float16)
            return np.concatenate([table, blank], axis=-1)[..., [*range(_FIXED), *known]]

        state.leads, state.values, state.ranges = leads, widen(state.values), widen(state.ranges)

    def _columns(self, table: Floats) -> View:
        state = self._state
        columns = table.T.astype(np.float64)
        return {
            "heart_rate_bpm": _listed(columns[0].round(1)),
            "score": _listed(columns[1].round(3)),
            "paper_scores": {
                name: _listed(columns[2 + i].round(3)) for i, name in enumerate(PAPER_MODELS)
            },
            "st_change_uv": {
                state.leads[i]: _listed(columns[_FIXED + i].round())
                for i in lead_order(state.leads)
            },
        }


def _listed(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
