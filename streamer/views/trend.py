"""Rate, score and ST change over time, in bounded memory."""

import math

import numpy as np

from streamer.dsp.signal import Floats
from streamer.protocol.events import Result
from streamer.protocol.leads import lead_order
from streamer.views.encoding import View

RECENT_S = 1800.0
DAY_S = 86_400.0

_STEP_S = 300.0
_MOST_LEADS = 20  # a frame's 16, and the limb leads that two of them imply
_SPARE_ROWS = 24
_FIXED = 2  # the columns of the rate and the score, ahead of each lead's


class Trend:
    """Every window of the last half hour, and the range within each `step_s` for `span_s`.

    Values are float16, which is exact to a microvolt up to 2 mV, and ends at 65 mV.
    """

    def __init__(self, step_s: float = _STEP_S, span_s: float = DAY_S) -> None:
        self.span_s = span_s
        self._step_s = min(step_s, RECENT_S)
        self._leads: tuple[str, ...] = ()
        self._count = 0  # of the rows that are in use
        self._times_s: Floats = np.empty(0)
        self._steps_s: Floats = np.empty(0)
        self._values = np.empty((0, _FIXED), np.float16)
        self._ranges = np.empty((0, 2, _FIXED), np.float16)

    def add(self, clock_s: float, result: Result) -> None:
        changes, step_s = result.st_change_uv, self._step_s
        if changes.keys() - self._leads:
            self._add_columns(tuple(changes))
        if self._count and clock_s // step_s != self._times_s.item(self._count - 1) // step_s:
            steps_s, ranges = self._with_open_step()
            is_kept = steps_s > clock_s - self.span_s - step_s
            self._steps_s, self._ranges = steps_s[is_kept], ranges[is_kept]
        if self._count == len(self._times_s):
            self._add_rows()
        self._times_s[self._count] = clock_s
        row = [result.heart_rate_bpm, result.score, *map(changes.get, self._leads)]
        self._values[self._count] = row
        self._count += 1

    def view(self) -> View:
        steps_s, ranges = self._with_open_step()
        times_s, values = self._recent()
        return {
            "recent": {"clock_s": times_s.tolist(), **self._columns(values)},
            "long": {
                "step_s": self._step_s,
                "clock_s": steps_s.tolist(),
                "low": self._columns(ranges[:, 0]),
                "high": self._columns(ranges[:, 1]),
            },
        }

    def _recent(self) -> tuple[Floats, Floats]:
        times_s = self._times_s[: self._count]
        first = times_s.searchsorted(times_s[-1] - RECENT_S) if self._count else 0
        return times_s[first:], self._values[first : self._count]

    def _with_open_step(self) -> tuple[Floats, Floats]:
        if not self._count:
            return self._steps_s, self._ranges
        times_s, values = self._recent()
        numbers = times_s // self._step_s
        values = values[numbers == numbers[-1]]
        span = [[np.fmin.reduce(values), np.fmax.reduce(values)]]
        steps_s = np.append(self._steps_s, numbers[-1] * self._step_s)
        return steps_s, np.concatenate([self._ranges, span])

    def _add_rows(self) -> None:
        times_s, values = self._recent()
        self._count = len(times_s)
        self._times_s = np.append(times_s, np.zeros(_SPARE_ROWS))
        self._values = np.concatenate(
            [values, np.zeros((_SPARE_ROWS, values.shape[1]), np.float16)]
        )

    def _add_columns(self, present: tuple[str, ...]) -> None:
        """Give the present leads a column. Those that were added longest ago give way."""
        leads = (*(lead for lead in self._leads if lead not in present), *present)[-_MOST_LEADS:]
        known = [_FIXED + self._leads.index(n) if n in self._leads else -1 for n in leads]

        def widen(table: Floats) -> Floats:
            blank = np.full((*table.shape[:-1], 1), np.nan, np.float16)
            return np.concatenate([table, blank], axis=-1)[..., [*range(_FIXED), *known]]

        self._leads, self._values, self._ranges = leads, widen(self._values), widen(self._ranges)

    def _columns(self, table: Floats) -> View:
        columns = table.T.astype(np.float64)
        return {
            "heart_rate_bpm": _listed(columns[0].round(1)),
            "score": _listed(columns[1].round(3)),
            "st_change_uv": {
                self._leads[i]: _listed(columns[_FIXED + i].round())
                for i in lead_order(self._leads)
            },
        }


def _listed(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
