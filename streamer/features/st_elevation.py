"""Whether a beat's ST level meets the limits for an infarction, without a baseline.

The limits for contiguous leads are those of the Fourth Universal Definition of myocardial
infarction. The others were chosen as docs/evidence/change-figures.md describes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.kernels.rows import interpolate
from streamer.dsp.signal import FS_HZ, Floats
from streamer.protocol.control import Profile, is_male
from streamer.protocol.leads import CHEST_LEADS, TWELVE_LEADS

# The level is read 20 ms after the J point, which keeps the end of the QRS out of it.
_LEVEL_AT = 0.02 * FS_HZ + np.arange(-1.0, 2.0)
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


@dataclass(frozen=True)
class Elevation:
    """`share` is how far the most raised pair, or lead on its own, has come towards its limit.

    `levels_uv` has each lead's level. `limits_uv` has the leads that meet their limits; a limit is
    negative in a lead that may be connected the other way round. `reciprocal` leads are depressed.
    """

    share: float
    levels_uv: dict[str, float]
    limits_uv: dict[str, float]
    reciprocal: tuple[str, ...] = ()


def judge_elevation(
    beat: Floats,
    rows: Mapping[str, int],
    waves: tuple[float, float, float],
    profile: Profile,
    errors_uv: Floats | None = None,
) -> Elevation:
    """Judge the leads `rows` of a (leads, samples) beat that is zero at the PR level.

    `waves` are its QRS onset, J point and T end, and `errors_uv` how far noise may have moved it.
    """
    sums_uv = interpolate(as_signal(beat), waves[1] + _LEVEL_AT).sum(1).tolist()
    levels = {lead: sums_uv[row] / len(_LEVEL_AT) for lead, row in rows.items()}
    if max(map(abs, levels.values()), default=0) < _NEGLIGIBLE_UV:
        return Elevation(0.0, levels, {})
    table = np.array(_measure(beat, *waves)).T.tolist()
    s_share = _WIDE_S_SHARE if waves[1] - waves[0] >= _WIDE_QRS_S * FS_HZ else _S_SHARE
    shares, limits = {}, {}
    for lead, row in rows.items():
        level, (r_wave, s_wave, t_high, t_low) = levels[lead], table[row]
        # Swapped electrodes turn an elevation into a depression, and the QRS over with it.
        sign = -1 if level < 0 and lead not in TWELVE_LEADS and s_wave > r_wave else 1
        if sign * level < _NEGLIGIBLE_UV or lead == "aVR":
            continue
        has_neighbour = any(other in rows for other in _NEIGHBOURS.get(lead, ()))
        least = _least_uv(lead, has_neighbour, profile) if sign > 0 else _INVERTED_UV
        depth, t_wave = (s_wave, t_high) if sign > 0 else (r_wave, t_low)
        limit = max(least, max(s_share, _UNKNOWN_S_SHARE * (lead not in TWELVE_LEADS)) * depth)
        if levels.get(_OPPOSITE.get(lead, ""), 0.0) > _RECIPROCAL_UV:
            limit = max(limit, min(_T_SHARE * t_wave, least + _MOST_FOR_T_UV))
        doubt_uv = 0.0 if errors_uv is None else 2 * max(0.0, errors_uv.item(row) - _QUIET_UV)
        shares[lead], limits[lead] = (sign * level - doubt_uv) / limit, sign * limit
    supported = {
        lead: min(share, max(_of_neighbours(lead, rows, shares), default=share))
        for lead, share in shares.items()
    }
    met = {lead: limits[lead] for lead, share in supported.items() if share >= 1}
    opposite = {_OPPOSITE.get(lead) for lead in met}
    return Elevation(
        max(supported.values(), default=0.0),
        levels,
        met,
        tuple(lead for lead in rows if lead in opposite and levels[lead] <= _RECIPROCAL_UV),
    )


def _of_neighbours(lead: str, usable: Mapping[str, int], shares: dict[str, float]) -> list[float]:
    return [shares.get(other, 0.0) for other in _NEIGHBOURS.get(lead, ()) if other in usable]


def _least_uv(lead: str, has_neighbour: bool, profile: Profile) -> float:
    """Return a lead's limit before the shape of the beat is allowed for."""
    if lead not in TWELVE_LEADS:
        return _UNKNOWN_UV
    if not has_neighbour:
        return _ALONE_ANTERIOR_UV if lead in _ANTERIOR else _ALONE_UV
    if lead not in ("V2", "V3"):
        return _LIMIT_UV
    male = is_male(profile.sex)
    if male is False:
        return _V2_V3_UV["woman"]
    return _V2_V3_UV["man of 40 or more" if male and (profile.age or 0) >= 40 else "other"]


def _measure(beat: Floats, onset: float, j_point: float, t_end: float) -> list[Floats]:
    """Return the height and the depth of each lead's QRS, and those of its T wave."""
    t_start = int(j_point + 0.35 * (t_end - j_point))
    qrs, t_wave = beat[:, int(onset) : int(j_point) + 1], beat[:, t_start : int(t_end) + 1]
    return [qrs.max(1), -qrs.min(1), t_wave.max(1, initial=0), -t_wave.min(1, initial=0)]
