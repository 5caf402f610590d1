"""The reference beat of leads that were learned together, and how far a later beat is from it.

A later beat is aligned with the reference and measured at the reference's boundaries. The beat's
own boundaries move with noise and with the leads that are present, which would move the ST level.
"""

from functools import lru_cache

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel
from streamer.dsp.kernels.row_alignment import align_rows
from streamer.dsp.signal import Floats, Indices
from streamer.monitor.baseline.deviation import (
    CHANGE,
    LEVEL,
    QRS_CHANGE,
    SECOND_LEVEL,
    SHIFT,
    Deviation,
    measure_deviation,
)
from streamer.monitor.baseline.normal_st import is_recovery
from streamer.monitor.baseline.window_beat import WindowBeat
from streamer.state import State

# The constants were tuned as docs/evidence/change-figures.md describes.
# The ST segment shrinks as this power of the RR interval, within these limits.
_WARP, _WARP_RANGE = 0.5, (0.6, 1.25)
# Each beat a minute beyond this rise in rate explains this much ST change, in microvolts.
_USUAL_RISE_BPM, _ST_PER_BPM = 30.0, 1.0
# The time constants with which the reference follows the QRS, and the QRS's usual variation.
_QRS_FOLLOWS_S, _SPREAD_FOLLOWS_S, _LEAST_SPREAD_UV = 90.0, 300.0, 5.0
# The time constant, the top speed and the limits with which it follows a drifting ST level.
_DRIFT_FOLLOWS_S, _DRIFT_UV_PER_S, _MAX_FALL_UV, _MAX_RISE_UV = 600.0, 4 / 60, 250.0, 150.0


class Reference(State, tag="reference/1", kw_only=True, eq=False):
    """A reference beat. Each array has a row for each of `leads`.

    `onset` and `j_point` are samples of `signal`. `levels_uv` is the ST level above each of the
    two isoelectric levels, and `drift_uv` how far that has followed a slow drift. `qrs_spread_uv`
    is how much the QRS usually varies between windows.
    """

    leads: tuple[str, ...]
    signal: Floats
    onset: int
    j_point: int
    rate_bpm: float
    levels_uv: Floats
    drift_uv: Floats
    qrs_spread_uv: Floats

    @property
    def beat(self) -> Floats:
        """(leads, samples). It follows the patient's beat while there is no episode."""
        return self.signal

    def compare(self, seen: WindowBeat) -> Deviation | None:
        """Return how a beat differs from the reference, or None if they share no lead."""
        leads, rows, seen_rows = _shared_leads(self.leads, tuple(seen.rows.items()))
        if not leads:
            return None
        signal, _ = align_rows(seen.beat.signal, seen_rows, self.signal, rows, R_INDEX)
        rr_s = seen.beat.rr_s
        rise_bpm = 60 / rr_s - self.rate_bpm
        warp = min(max((rr_s * self.rate_bpm / 60) ** _WARP, _WARP_RANGE[0]), _WARP_RANGE[1])
        known = self.signal, self.levels_uv, self.qrs_spread_uv, rows
        table = measure_deviation(signal, *known, self.onset, self.j_point, warp)
        change, suspect, shift, levels, _, _ = table.tolist()
        if has_recovered := is_recovery(leads, levels, change):
            suspect = [0.0] * len(leads)
        elif (by_rate := _ST_PER_BPM * (rise_bpm - _USUAL_RISE_BPM)) > 0:
            suspect = [uv - min(max(uv, -by_rate), by_rate) for uv in suspect]
        return Deviation(
            leads, rows, change, suspect, shift, levels, has_recovered, rise_bpm, signal, table
        )

    def follow(self, deviation: Deviation, share: float, beyond_uv: float, step_s: float) -> None:
        """Adapt to a beat: quickly to its QRS and to the harmless part of its ST change, and slowly
        to the rest. Harmless is what the QRS explains, and a `share` of the remainder that lies
        `beyond_uv`."""
        self.rate_bpm += step_s / _DRIFT_FOLLOWS_S * deviation.rate_change_bpm
        known = self.signal, self.qrs_spread_uv, self.levels_uv, self.drift_uv, deviation.rows
        _follow(*known, deviation.signal, deviation.table, share, beyond_uv, step_s)


@lru_cache(maxsize=256)
def _shared_leads(
    leads: tuple[str, ...], seen: tuple[tuple[str, int], ...]
) -> tuple[tuple[str, ...], Indices, Indices]:
    """Return those of a reference's leads that a beat has, their rows, and the beat's rows."""
    seen_rows = dict(seen)
    shared = tuple(lead for lead in leads if lead in seen_rows)
    rows = [leads.index(lead) for lead in shared]
    return shared, np.array(rows), np.array([seen_rows[lead] for lead in shared])


@kernel
def _follow(
    known: Signal,
    spread_uv: Row,
    known_uv: Table,
    drift_uv: Values,
    rows: Indices,
    seen: Signal,
    table: Table,
    share: float,
    beyond_uv: float,
    step_s: float,
) -> None:
    quickly, slowly = step_s / _QRS_FOLLOWS_S, step_s / _DRIFT_FOLLOWS_S
    limit = _DRIFT_UV_PER_S * step_s
    for lead in range(len(rows)):
        row = rows[lead]
        old, new = known[row], seen[lead]
        for i in range(len(old)):
            old[i] += np.float32(quickly) * (new[i] - old[i])
        # The spread can only grow slowly, so that a sudden change does not come to look usual.
        excess = min(table[QRS_CHANGE, lead] - spread_uv[row], spread_uv[row] + _LEAST_SPREAD_UV)
        spread_uv[row] += step_s / _SPREAD_FOLLOWS_S * excess

        left = table[CHANGE, lead] - table[SHIFT, lead]
        harmless = table[SHIFT, lead] + share * (left - min(max(left, -beyond_uv), beyond_uv))
        step = min(max(slowly * (table[CHANGE, lead] - harmless), -limit), limit)
        drift = min(max(drift_uv[row] + step, -_MAX_FALL_UV), _MAX_RISE_UV)
        apart = known_uv[row, 1] - known_uv[row, 0]
        apart += slowly * (table[SECOND_LEVEL, lead] - table[LEVEL, lead] - apart)
        known_uv[row, 0] += quickly * harmless + drift - drift_uv[row]
        known_uv[row, 1], drift_uv[row] = known_uv[row, 0] + apart, drift
