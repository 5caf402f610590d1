"""How far a beat's ST level is from a reference's, and how much of that its QRS explains.

The constants were tuned as docs/evidence/change-figures.md describes. Positions are in samples.
"""

import math
from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from streamer.dsp.kernels.compiler import Row, Signal, Table, kernel, subkernel
from streamer.dsp.kernels.medians import median
from streamer.dsp.kernels.rows import at, mean
from streamer.dsp.signal import Floats, Indices, samples
from streamer.protocol.leads import lead_order

QRS_TAIL = samples(0.024)  # a late wave beyond the J point is a change of conduction

_BEFORE_ONSET, _AT_ONSET = (-6, -1), (-1, 4)  # two spans near the QRS onset: isoelectric levels
_ST = (samples(0.06), samples(0.1))  # after the J point

_USUAL_QRS_SHARE = 0.15  # breathing changes the QRS by up to this much
_USUAL_QRS_SPREADS = 3.5  # or by this multiple of the lead's own usual change
_NEW_QRS_SHARE, _NEW_QRS_UV = 0.7, 200.0  # beyond both, conduction or the electrodes have changed
_ST_PER_QRS, _ST_PER_NEW_QRS = 0.5, 1.0  # the ST shift that a microvolt of QRS change explains

# The rows of the table that `measure_deviation` returns.
CHANGE, SUSPECT, SHIFT, LEVEL, SECOND_LEVEL, QRS_CHANGE = range(6)

_ByLead = dict[str, float]


class Deviation(Struct, frozen=True, eq=False):
    """How one beat differs from a reference, in the `leads` that are the reference's `rows`.

    `change_uv` is the ST change. `shift_uv` is the part of it that a change of the QRS explains,
    as posture and conduction cause. `suspect_uv` is the part that may be ischemia: what is left
    after that, the heart rate and a recovery are allowed for. `is_recovery` if the change
    leads back to the usual range. `levels_uv` and `signal` are the beat's own, aligned with the
    reference. `table` is what `measure_deviation` gave.
    """

    leads: tuple[str, ...]
    rows: Indices
    change_uv: list[float]
    suspect_uv: list[float]
    shift_uv: list[float]
    levels_uv: list[float]
    is_recovery: bool
    rate_change_bpm: float
    signal: Floats
    table: Floats


def by_lead(deviations: Iterable[Deviation]) -> tuple[_ByLead, _ByLead, _ByLead]:
    """Return the ST change, that rounded, and its suspect part, in the standard order of leads."""
    leads: tuple[str, ...] = ()
    changes, suspects = [], []
    for each in deviations:
        leads += each.leads
        changes += each.change_uv
        suspects += each.suspect_uv
    changes_uv, rounded_uv, suspect_uv = {}, {}, {}
    for i in lead_order(leads):
        lead, uv = leads[i], changes[i]
        changes_uv[lead], rounded_uv[lead], suspect_uv[lead] = uv, round(10 * uv) / 10, suspects[i]
    return changes_uv, rounded_uv, suspect_uv


@subkernel
def _st_level(
    beat: Signal, lead: int, onset: int, j_point: int, warp: float
) -> tuple[float, float]:
    """Return a lead's ST level above each of the two isoelectric levels."""
    st_uv = 0.0
    for i in range(_ST[0], _ST[1]):
        st_uv += at(beat, lead, j_point + warp * i)
    st_uv /= _ST[1] - _ST[0]
    return (
        st_uv - mean(beat[lead], onset + _BEFORE_ONSET[0], onset + _BEFORE_ONSET[1]),
        st_uv - mean(beat[lead], onset + _AT_ONSET[0], onset + _AT_ONSET[1]),
    )


@kernel
def st_levels(beat: Signal, onset: int, j_point: int, warp: float) -> Table:
    """Return (leads, 2): the ST level above each of the two isoelectric levels."""
    levels = np.empty((len(beat), 2))
    for lead in range(len(beat)):
        levels[lead, 0], levels[lead, 1] = _st_level(beat, lead, onset, j_point, warp)
    return levels


@subkernel
def _compare_qrs(
    beat: Row, reference: Row, st_change_uv: float, onset: int, j_point: int
) -> tuple[float, float]:
    """Return the RMS change of one lead's QRS, without what an injury would add to its end, and the
    RMS size of the reference's QRS."""
    count, middle = j_point + QRS_TAIL - onset, (onset + j_point) / 2
    level = power = change = change_power = 0.0
    for i in range(onset, j_point + QRS_TAIL):
        injury = 1.0 if i >= j_point else max(0.0, (i - middle) / (j_point - middle))
        known = float(reference[i])
        apart = beat[i] - known - injury * st_change_uv
        level, power = level + known, power + known * known
        change, change_power = change + apart, change_power + apart * apart
    return (
        math.sqrt(max(0.0, (change_power - change * change / count) / count)),
        math.sqrt(max(0.0, (power - level * level / count) / count)),
    )


@kernel
def measure_deviation(
    beat: Signal,
    reference: Signal,
    known_uv: Table,
    spread_uv: Row,
    rows: Indices,
    onset: int,
    j_point: int,
    warp: float,
) -> Table:
    """Compare an aligned beat with some `rows` of a reference, whose ST levels are `known_uv` and
    whose QRS usually varies by `spread_uv`. Return a table with a column for each lead."""
    count = len(rows)
    table, sudden = np.empty((QRS_CHANGE + 1, count)), np.empty(count)
    power = size_power = 0.0
    for lead in range(count):
        row = rows[lead]
        level, second_level = _st_level(beat, lead, onset, j_point, warp)
        # A P wave that moves into the PR segment changes only one of the two levels. So only the
        # part on which they agree is sure.
        first, second = level - known_uv[row, 0], second_level - known_uv[row, 1]
        sure = min(max(0.0, min(first, second)), max(first, second))
        qrs_change, size = _compare_qrs(beat[lead], reference[row], sure, onset, j_point)
        table[LEVEL, lead], table[SECOND_LEVEL, lead] = level, second_level
        table[CHANGE, lead], table[SUSPECT, lead], table[QRS_CHANGE, lead] = first, sure, qrs_change
        # The reference follows the QRS within minutes, so only a sudden change explains anything.
        usual = max(_USUAL_QRS_SHARE * size, _USUAL_QRS_SPREADS * spread_uv[row])
        sudden[lead] = math.sqrt(max(0.0, qrs_change * qrs_change - usual * usual))
        power, size_power = power + sudden[lead] * sudden[lead], size_power + size * size
    is_new = power > max(_NEW_QRS_SHARE**2 * size_power, _NEW_QRS_UV**2 * count)
    # When the heart turns, a lead's ST can move although its own QRS hardly does.
    least = median(sudden)
    for lead in range(count):
        reach = (_ST_PER_NEW_QRS if is_new else _ST_PER_QRS) * max(sudden[lead], least)
        table[SHIFT, lead] = min(max(table[SUSPECT, lead], -reach), reach)
        table[SUSPECT, lead] -= table[SHIFT, lead]
    return table
