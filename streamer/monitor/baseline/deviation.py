"""How far a beat's ST level is from a reference's, and how much of that its QRS explains.

The constants were tuned as docs/evidence/change-figures.md describes. Positions are in samples.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel
from streamer.dsp.kernels.medians import median
from streamer.dsp.kernels.rows import at, mean
from streamer.dsp.signal import Floats, Indices, samples

QRS_TAIL = samples(0.024)  # a late wave beyond the J point is a change of conduction

_BEFORE_ONSET, _AT_ONSET = (-6, -1), (-1, 4)  # two spans near the QRS onset: isoelectric levels
_ST = (samples(0.06), samples(0.1))  # after the J point

_USUAL_QRS_SHARE = 0.15  # breathing changes the QRS by up to this much
_USUAL_QRS_SPREADS = 3.5  # or by this multiple of the lead's own usual change
_NEW_QRS_SHARE, _NEW_QRS_UV = 0.7, 200.0  # beyond both, conduction or the electrodes have changed
_ST_PER_QRS, _ST_PER_NEW_QRS = 0.5, 1.0  # the ST shift that a microvolt of QRS change explains


@dataclass(frozen=True, eq=False, kw_only=True)
class Deviation:
    """How one beat differs from a reference, in the `leads` that are the reference's `rows`.

    `change_uv` is the ST change. `shift_uv` is the part of it that a change of the QRS explains,
    as posture and conduction cause. `suspect_uv` is the part that may be ischemia: what is left
    after that, the heart rate and a recovery are allowed for. `is_recovery` if the change
    leads back to the usual range. `levels_uv` and `signal` are the beat's own, aligned with the
    reference.
    """

    leads: tuple[str, ...]
    rows: Indices
    change_uv: Floats
    suspect_uv: Floats
    shift_uv: Floats
    is_recovery: bool
    rate_change_bpm: float
    qrs_change_uv: Floats
    levels_uv: Floats
    signal: Floats


@kernel
def st_levels(beat: Signal, onset: int, j_point: int, warp: float) -> Table:
    """Return (leads, 2): the ST level above each of the two isoelectric levels."""
    levels = np.empty((len(beat), 2))
    for lead in range(len(beat)):
        st_uv = 0.0
        for i in range(_ST[0], _ST[1]):
            st_uv += at(beat, lead, j_point + warp * i) / (_ST[1] - _ST[0])
        for column, (start, stop) in enumerate((_BEFORE_ONSET, _AT_ONSET)):
            levels[lead, column] = st_uv - mean(beat[lead], onset + start, onset + stop)
    return levels


@kernel
def compare_qrs(
    beat: Signal, reference: Signal, st_changes_uv: Table, onset: int, j_point: int
) -> tuple[Values, Values, Values]:
    """Return three values for each lead.

    The first is the sure ST change: the part on which both isoelectric levels agree. The second
    is the RMS change of the QRS, without what an injury would add to its end. The third is the
    RMS size of the reference's QRS.
    """
    sure, changes, sizes = np.empty(len(beat)), np.empty(len(beat)), np.empty(len(beat))
    count, middle = j_point + QRS_TAIL - onset, (onset + j_point) / 2
    for lead in range(len(beat)):
        # A P wave that moves into the PR segment changes only one of the two levels.
        first, second = st_changes_uv[lead, 0], st_changes_uv[lead, 1]
        sure[lead] = min(max(0.0, min(first, second)), max(first, second))
        level = power = change = change_power = 0.0
        for i in range(onset, j_point + QRS_TAIL):
            injury = 1.0 if i >= j_point else max(0.0, (i - middle) / (j_point - middle))
            known = float(reference[lead, i])
            apart = beat[lead, i] - known - injury * sure[lead]
            level, power = level + known / count, power + known**2 / count
            change, change_power = change + apart / count, change_power + apart**2 / count
        changes[lead] = math.sqrt(max(0.0, change_power - change**2))
        sizes[lead] = math.sqrt(max(0.0, power - level**2))
    return sure, changes, sizes


@kernel
def explained_uv(sure_uv: Values, qrs_change_uv: Values, size_uv: Values, spread_uv: Row) -> Values:
    """Return the ST change that a change of the QRS explains.

    The reference follows the QRS within minutes, so only a sudden change explains anything.
    """
    sudden, power, size_power = np.empty(len(sure_uv)), 0.0, 0.0
    for lead in range(len(sudden)):
        usual = max(_USUAL_QRS_SHARE * size_uv[lead], _USUAL_QRS_SPREADS * spread_uv[lead])
        sudden[lead] = math.sqrt(max(0.0, qrs_change_uv[lead] ** 2 - usual**2))
        power += sudden[lead] ** 2 / len(sudden)
        size_power += size_uv[lead] ** 2 / len(sudden)
    is_new = power > max(_NEW_QRS_SHARE**2 * size_power, _NEW_QRS_UV**2)
    # When the heart turns, a lead's ST can move although its own QRS hardly does.
    least, shift = median(sudden), np.empty(len(sudden))
    for lead in range(len(sudden)):
        reach = (_ST_PER_NEW_QRS if is_new else _ST_PER_QRS) * max(sudden[lead], least)
        shift[lead] = min(max(sure_uv[lead], -reach), reach)
    return shift
