"""The message and the evidence of an ST episode: its direction, territory and likely cause."""

from collections.abc import Collection

from streamer.features.territory import find_territory
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.thresholds import Thresholds, pooled_uv
from streamer.monitor.reports import Description

MAIN_SHARE = 2 / 3
"""Of the largest change: a lead that has this much is one of the main leads."""

_RISE_BPM = 20.0  # a rise in rate counts from this size on
_UV_PER_BPM = 5.0  # and may be the cause of this much depression
_POSTURE_SHARE = 0.5  # of the ST change: this much must be explained by a step of the QRS


def main_leads(changes_uv: dict[str, int]) -> tuple[str, ...]:
    largest_uv = max(map(abs, changes_uv.values()))
    return tuple(lead for lead, uv in changes_uv.items() if abs(uv) >= MAIN_SHARE * largest_uv)


def find_peak_uv(changes_uv: dict[str, int]) -> int:
    """Report elevation first: it locates the injury, and depression elsewhere is its mirror image.
    Only in aVR is elevation itself the mirror image."""
    raised_uv = [changes_uv[n] for n in main_leads(changes_uv) if changes_uv[n] > 0 and n != "aVR"]
    return max(raised_uv or changes_uv.values(), key=abs)


def describe_episode(
    changes_uv: dict[str, int],
    all_uv: dict[str, float],
    duration_s: float,
    thresholds: Thresholds,
    deviations: Collection[Deviation],
    repeats: int,
) -> Description:
    """`changes_uv` has the leads to be named, and `all_uv` every lead."""
    rise_bpm, peak_uv = next(iter(deviations)).rate_change_bpm, find_peak_uv(changes_uv)
    direction, other = ("elevation", "depression") if peak_uv > 0 else ("depression", "elevation")
    leads = [lead for lead, uv in changes_uv.items() if uv * peak_uv > 0]
    message = f"ST {direction} of {abs(peak_uv)} uV in {', '.join(leads)} for {duration_s:.0f} s"
    if opposite := [lead for lead in changes_uv if lead not in leads]:
        message += f", with {other} in {', '.join(opposite)}"
    if rise_bpm >= _RISE_BPM:
        message += f". The heart rate has risen by {rise_bpm:.0f} bpm"
    if (cause := _likely_cause(peak_uv, rise_bpm, deviations)) == "posture":
        message += ". The QRS has changed too, as it does with posture"
    evidence = {
        "direction": direction,
        "leads": leads,
        "peak_uv": peak_uv,
        "st_change_uv": changes_uv,
        "threshold_uv": thresholds.elevation_uv if peak_uv > 0 else thresholds.depression_uv,
        "rate_change_bpm": round(rise_bpm),
        "pooled_uv": round(pooled_uv(all_uv)),
        "territory": find_territory(all_uv),
        "likely_cause": cause,
        "repeats": repeats,
    }
    return f"{message}. Check the patient now.", evidence


def _likely_cause(peak_uv: float, rise_bpm: float, deviations: Collection[Deviation]) -> str:
    """This is a hint for the reader, and never makes the alert less urgent."""
    if rise_bpm >= _RISE_BPM and 0 < -peak_uv <= _UV_PER_BPM * rise_bpm:
        return "rate"
    explained_uv = sum(abs(uv) for each in deviations for uv in each.shift_uv)
    whole_uv = sum(abs(uv) for each in deviations for uv in each.change_uv)
    return "posture" if explained_uv >= _POSTURE_SHARE * whole_uv else "ischemia"
