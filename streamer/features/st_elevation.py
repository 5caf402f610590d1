"""Whether a beat's ST level meets the limits for an infarction, without a baseline.

The limits for contiguous leads are those of the Fourth Universal Definition of myocardial
infarction. The others were chosen as docs/evidence/change-figures.md describes.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
from msgspec import Struct

from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel, subkernel
from streamer.dsp.kernels.rows import at
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask
from streamer.protocol.control import Profile, is_male
from streamer.protocol.leads import CHEST_LEADS, TWELVE_LEADS

# The level is read 20 ms after the J point, which keeps the end of the QRS out of it.
_AFTER_J = 0.02 * FS_HZ
_CONTIGUOUS = ("I", "aVL"), ("II", "aVF"), ("III", "aVF"), *pairwise(CHEST_LEADS)
_NEIGHBOURS = {
    lead: tuple(other for pair in _CONTIGUOUS if lead in pair for other in pair if other != lead)
    for lead in TWELVE_LEADS
}
_LIMIT_UV = 100.0
_V2_V3_UV = {"woman": 150.0, "man of 40 or more": 200.0, "other": 250.0}
# A lead without a usable neighbour needs more, and so does one whose place is not known.
_ALONE_UV, _ALONE_ANTERIOR_UV, _UNKNOWN_UV = 150.0, 250.0, 200.0
_INVERTED_UV = 300.0  # lasting depression is common, so it must be deep to count as elevation
_ANTERIOR = ("V1", "V2", "V3", "V4")
# A deep S wave raises the ST segment in hypertrophy, and more so in bundle branch block.
_S_SHARE, _WIDE_S_SHARE, _WIDE_QRS_S = 0.11, 0.25, 0.12
_UNKNOWN_S_SHARE = 0.18  # so does the high-pass filter of a strap or a patch
# Early repolarisation has a tall T wave. But so has a new infarction, so the allowance is bounded.
_T_SHARE, _MOST_FOR_T_UV = 0.25, 150.0
_RECIPROCAL_UV = -70.0
_OPPOSITE = dict.fromkeys(TWELVE_LEADS, "III") | dict.fromkeys(("II", "III", "aVF"), "aVL")
_QUIET_UV = 15.0  # twice a median beat's error beyond this is taken off its level
_NEGLIGIBLE_UV = 60.0
_LEVEL, _LIMIT, _SHARE = range(3)  # the rows of an elevation's table


class Elevation(Struct, frozen=True, eq=False):
    """`share` is how far the most raised pair, or lead on its own, has come towards its limit.
    `table` has a column for each of `leads`."""

    share: float
    leads: tuple[str, ...]
    table: Floats

    @property
    def levels_uv(self) -> dict[str, float]:
        return dict(zip(self.leads, self.table[_LEVEL].tolist(), strict=True))

    @property
    def limits_uv(self) -> dict[str, float]:
        """The leads that meet their limits. A limit is negative in a lead that may be connected
        the other way round."""
        _, limits, shares = self.table.tolist()
        return {lead: limits[i] for i, lead in enumerate(self.leads) if shares[i] >= 1}

    @property
    def reciprocal(self) -> list[str]:
        """The depressed leads that lie opposite one that meets its limit."""
        opposite = {_OPPOSITE.get(lead) for lead in self.limits_uv}
        levels = self.levels_uv.items()
        return [lead for lead, uv in levels if lead in opposite and uv <= _RECIPROCAL_UV]


def judge_elevation(
    beat: Floats,
    rows: Mapping[str, int],
    waves: tuple[float, float, float],
    profile: Profile,
    scatter_uv: Floats | None = None,
    n_beats: int = 1,
) -> Elevation:
    """Judge the leads `rows` of a (leads, samples) beat that is zero at the PR level.

    `waves` are its QRS onset, J point and T end. If it is the median of `n_beats` that scatter
    around it by `scatter_uv`, noise may have moved it, and that is allowed for.
    """
    leads, layout = _lay_out(tuple(rows.items()), profile.sex, (profile.age or 0) >= 40)
    scatter_uv = np.zeros(len(beat)) if scatter_uv is None else scatter_uv
    share, table = _judge(beat, scatter_uv, n_beats, *layout, *waves)
    return Elevation(share, leads, table)


_Layout = tuple[Indices, Floats, Mask, Indices, Indices]


@lru_cache(maxsize=256)
def _lay_out(
    rows: tuple[tuple[str, int], ...], sex: str | None, is_40_or_more: bool
) -> tuple[tuple[str, ...], _Layout]:
    """Return the leads, and what `_judge` must know of them."""
    leads, male = tuple(lead for lead, _ in rows), is_male(sex)
    kind = "woman" if male is False else "man of 40 or more" if male and is_40_or_more else "other"
    places = {lead: place for place, lead in enumerate(leads)}
    least_uv: list[float] = []
    neighbours: list[int] = []
    for lead in leads:
        usable = [places[other] for other in _NEIGHBOURS.get(lead, ()) if other in places]
        least_uv.append(_least_uv(lead, bool(usable), kind))
        neighbours += (usable[0], usable[-1]) if usable else (places[lead], places[lead])
    return leads, (
        np.array([row for _, row in rows], np.intp),
        np.array(least_uv),
        np.array([lead not in TWELVE_LEADS for lead in leads], np.bool_),
        np.array([places.get(_OPPOSITE.get(lead, ""), -1) for lead in leads], np.intp),
        np.array(neighbours, np.intp),
    )


def _least_uv(lead: str, has_neighbour: bool, kind_of_patient: str) -> float:
    """Return a lead's limit before the shape of the beat is allowed for."""
    if lead not in TWELVE_LEADS:
        return _UNKNOWN_UV
    if lead == "aVR":
        return math.inf
    if not has_neighbour:
        return _ALONE_ANTERIOR_UV if lead in _ANTERIOR else _ALONE_UV
    return _V2_V3_UV[kind_of_patient] if lead in ("V2", "V3") else _LIMIT_UV


@subkernel
def _height_and_depth(row: Row, first: float, last: float) -> tuple[float, float]:
    high, low = -math.inf, math.inf
    for i in range(int(first), min(int(last) + 1, len(row))):
        high, low = max(high, row[i]), min(low, row[i])
    return high, -low


@kernel
def _judge(
    beat: Signal,
    scatter_uv: Values,
    n_beats: int,
    rows: Indices,
    least_uv: Values,
    is_unknown: Mask,
    opposites: Indices,
    neighbours: Indices,
    onset: float,
    j_point: float,
    t_end: float,
) -> tuple[float, Table]:
    """Return the largest share of a limit, and an elevation's table.

    `opposites` is -1 for a lead that has none. `neighbours` has two for each lead, which may be the
    same. A lead on its own is its own neighbour.
    """
    table, shares = np.zeros((3, len(rows))), np.zeros(len(rows))
    for lead in range(len(rows)):
        for i in range(-1, 2):
            table[_LEVEL, lead] += at(beat, rows[lead], j_point + _AFTER_J + i) / 3
    s_share = _WIDE_S_SHARE if j_point - onset >= _WIDE_QRS_S * FS_HZ else _S_SHARE
    for lead in range(len(rows)):
        level, row, opposite = table[_LEVEL, lead], beat[rows[lead]], opposites[lead]
        if abs(level) < _NEGLIGIBLE_UV:
            continue
        r_wave, s_wave = _height_and_depth(row, onset, j_point)
        t_high, t_low = _height_and_depth(row, j_point + 0.35 * (t_end - j_point), t_end)
        if level > 0:
            least, depth, t_wave = least_uv[lead], s_wave, t_high
        elif is_unknown[lead] and s_wave > r_wave:
            # Swapped electrodes turn an elevation into a depression, and the QRS over with it.
            least, depth, t_wave = _INVERTED_UV, r_wave, t_low
        else:
            continue
        limit = max(least, max(s_share, _UNKNOWN_S_SHARE * is_unknown[lead]) * depth)
        if opposite < 0 or table[_LEVEL, opposite] > _RECIPROCAL_UV:
            limit = max(limit, min(_T_SHARE * t_wave, least + _MOST_FOR_T_UV))
        doubt_uv = 2 * max(0.0, scatter_uv[rows[lead]] / math.sqrt(n_beats) - _QUIET_UV)
        shares[lead] = (abs(level) - doubt_uv) / limit
        table[_LIMIT, lead] = limit if level > 0 else -limit
    largest = 0.0
    for lead in range(len(rows)):
        support = max(shares[neighbours[2 * lead]], shares[neighbours[2 * lead + 1]])
        table[_SHARE, lead] = min(shares[lead], support)
        largest = max(largest, table[_SHARE, lead])
    return largest, table
