"""The `st_elevation` alert: an ST level that meets the infarction limits by itself."""

from functools import partial
from typing import Any

from msgspec import field

from streamer.features.st_elevation import Elevation, judge_elevation
from streamer.features.territory import find_territory
from streamer.monitor.baseline.window_beat import window_beat
from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Description, Finding, Recovery, Report
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.alert_kinds import ST_ELEVATION
from streamer.protocol.events import Alert
from streamer.protocol.leads import lead_order
from streamer.state import State

_DEBOUNCER = Debouncer(raise_s=30.0, clear_s=60.0, clear_share=0.8)
_WORSE_UV = 200.0  # the level must grow by half, and by this much, to be clearly worse


class StElevationState(State, tag="st_elevation/1", kw_only=True):
    """`leads` met their limits last, and is empty once the condition is over. `peaks_uv` has the
    peak of each of the last two windows that met them."""

    debouncer: DebouncerState = field(default_factory=DebouncerState)
    leads: tuple[str, ...] = ()
    peaks_uv: tuple[float, ...] = ()


class StElevation(Detector[StElevationState]):
    """Raises when windows that meet the limits span 30 s, and clears after 60 s well below them.
    It needs no baseline, so a reset leaves it alone."""

    kind = ST_ELEVATION
    state_type = StElevationState

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if two windows in a row are much higher, or if only other leads show it now."""
        before: Any = alert.evidence
        old_uv, steady_uv = abs(before.get("peak_uv", 0)), min(map(abs, self._state.peaks_uv))
        has_moved = (
            set(self._state.leads).isdisjoint(before.get("leads", ())) and steady_uv > old_uv
        )
        return bool(has_moved or steady_uv >= max(1.5 * old_uv, old_uv + _WORSE_UV))

    def observe(self, observation: Observation) -> Report:
        state, found = self._state, _judge(observation)
        is_met = found is not None and found.share >= 1
        # A lead that cannot be seen has not recovered.
        if found is None or (
            state.leads and not is_met and set(state.leads).isdisjoint(found.leads)
        ):
            _DEBOUNCER.update(state.debouncer, observation, None, 1.0)
            return None
        holds = _DEBOUNCER.update(state.debouncer, observation, found.share, 1.0)
        if is_met:
            state.leads = tuple(found.limits_uv)
            peak_uv = max(map(found.levels_uv.__getitem__, state.leads), key=abs)
            state.peaks_uv = (*state.peaks_uv[-1:], peak_uv)
        if holds is None:
            return None
        if not holds:
            state.leads, state.peaks_uv = (), ()
            return Recovery("The ST level is below the infarction limits again.")
        whole_uv, age_s = round(state.peaks_uv[-1]), state.debouncer.age_s
        return Finding(
            age_s,
            values=(whole_uv,),
            worse="higher" if whole_uv > 0 else "lower",
            describe=partial(_describe, found, whole_uv, age_s),
        )


def _judge(observation: Observation) -> Elevation | None:
    seen = window_beat(observation.analysis)
    if seen is None or 60 / seen.beat.rr_s > MAX_SCORED_RATE_BPM:
        return None
    beat, waves = seen.beat, seen.beat.waves
    boundaries = waves.qrs_onset, waves.j_point, waves.t_end
    return judge_elevation(
        beat.signal, seen.rows, boundaries, observation.profile, beat.scatter_uv, len(beat.members)
    )


def _describe(found: Elevation, peak_uv: int, duration_s: float) -> Description:
    def in_order(leads: list[str]) -> list[str]:
        return [leads[i] for i in lead_order(leads)]

    levels_uv, limits_uv, reciprocal = found.levels_uv, found.limits_uv, found.reciprocal
    leads = in_order([*limits_uv])
    # A raised level that stays within its limit is usual, above all in V2 and V3.
    shifts_uv = {lead: uv if lead in leads else 0.0 for lead, uv in levels_uv.items()}
    name = "ST elevation" if peak_uv > 0 else "ST deviation"
    message = f"{name} of {peak_uv} uV in {', '.join(leads)} for {duration_s:.0f} s"
    if reciprocal:
        message += f", with reciprocal depression in {', '.join(reciprocal)}"
    limits = "It meets" if peak_uv > 0 else "If the electrodes are swapped, it meets"
    evidence = {
        "leads": leads,
        "peak_uv": peak_uv,
        "st_uv": {lead: round(levels_uv[lead]) for lead in in_order([*levels_uv])},
        "limits_uv": {lead: round(limits_uv[lead]) for lead in leads},
        "reciprocal_leads": reciprocal,
        "territory": find_territory(shifts_uv),
    }
    return f"{message}. {limits} the limits for an infarction. Check the patient now.", evidence
