"""Writing a window's measurements in the form of a result."""

import math
from functools import lru_cache

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.kernels.compiler import Table, Values, kernel
from streamer.dsp.signal import FS_HZ, Mask
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S
from streamer.features.catalog import CDG_INDICES
from streamer.monitor.observation import Observation
from streamer.monitor.rhythm.scan_clock import Span
from streamer.monitor.scoring import WindowScore
from streamer.monitor.session import Session
from streamer.protocol.events import Beats, Quality, Result
from streamer.protocol.leads import lead_order

ST_SAFE_HIGHPASS_HZ = 0.05

_GOOD = Quality(ok=True)
_CDG_KEYS = {name.removeprefix("cdg_"): name for name in CDG_INDICES}


def make_result(
    device: str, session: Session, observation: Observation, every_feature: bool
) -> Result:
    """Return the window's result. The detectors must have seen it: they measure part of it."""
    analysis, scored, measured = observation.analysis, observation.scored, observation.measurements
    rate, end_s, pauses = analysis.heart_rate_bpm, observation.end_s, observation.rhythm.pauses
    model, score = (scored.model, scored.score) if scored else (None, None)
    values = {
        "device": device,
        "session": session.name,
        "start_s": round(end_s - WINDOW_S, 6),
        "end_s": end_s,
        "time": session.time_at(end_s),
        "quality": _describe_quality(observation, session.highpass_hz),
        "heart_rate_bpm": None if rate is None else round(rate, 1),
        "rhythm": observation.rhythm.name,
        "beats": describe_beats(analysis),
        "pauses_s": _describe_pauses(pauses) if pauses else (),
        "st_uv": _describe_st(analysis),
        "st_change_uv": measured.st_change_uv,
        "score": score,
        "positive": None if model is None or score is None else score >= model.threshold,
        "model": model.name if model else None,
        "explanation": scored.explanation if scored else (),
        "cdg": _describe_cdg(scored),
        "serial_score": measured.serial_score,
        "features": _describe_features(scored) if every_feature else None,
        "paper_scores": measured.paper_scores,
        "coverage": observation.window.coverage,
    }
    # A frozen dataclass's constructor is slow, because it sets each field by a call of its own.
    result = object.__new__(Result)
    object.__setattr__(result, "__dict__", values)
    return result


def _describe_quality(observation: Observation, highpass_hz: float) -> Quality:
    """The quality is `ok` if the signal could be measured, even if no model can score it."""
    analysis, scored = observation.analysis, observation.scored
    warnings = ["reversed_arms"] if "reversed_arms" in analysis.reasons else []
    if highpass_hz and round(highpass_hz, 6) > ST_SAFE_HIGHPASS_HZ:
        warnings.append("highpass_may_distort_st")
    if observation.measurements.is_baseline_abnormal:
        warnings.append("abnormal_baseline")
    reasons = (scored.reason,) if scored and scored.reason else analysis.reasons
    if not (reasons or warnings or analysis.faults):
        return _GOOD
    bad = list(analysis.faults)
    return Quality(
        ok=not analysis.reasons,
        reasons=reasons,
        bad_leads=tuple(bad[i] for i in lead_order(bad)),
        warnings=tuple(warnings),
    )


def _describe_pauses(pauses: list[Span]) -> tuple[tuple[float, float], ...]:
    return tuple((round(each.start_s, 3), round(each.stop_s, 3)) for each in pauses)


def describe_beats(analysis: WindowAnalysis) -> Beats:
    """Place the median beat's boundaries on each beat of the dominant shape."""
    labels = tuple(analysis.labels)
    if analysis.beat is None:
        nothing = (None,) * len(labels)
        r_s = tuple([round(r, 3) for r in analysis.r_s.tolist()])
        return Beats(r_s, nothing, nothing, nothing, labels)
    waves = analysis.beat.waves
    table, is_whole = _place(
        analysis.r_s, analysis.measured, waves.j_point, waves.t_end, waves.qrs_onset
    )
    rows = table.tolist()
    if not is_whole:
        rows[1:] = [[t if t >= 0 else None for t in row] for row in rows[1:]]
    r_s, j_s, t_end_s, qrs_onset_s = map(tuple, rows)
    return Beats(r_s, j_s, t_end_s, qrs_onset_s, labels)


@kernel
def _place(
    r_s: Values, measured: Mask, j_point: float, t_end: float, qrs_onset: float
) -> tuple[Table, bool]:
    """Return the times of the R peaks and of these boundaries, as (4, beats) and to the
    millisecond, and whether all are known. A time that is not known is negative."""
    table, is_whole = np.empty((4, len(r_s))), True
    places = float(R_INDEX), j_point, t_end, qrs_onset
    for row in range(4):
        after_s = (places[row] - R_INDEX) / FS_HZ
        for i in range(len(r_s)):
            time_s = np.rint(1000 * (r_s[i] + after_s)) / 1000
            next_s = r_s[i + 1] if i + 1 < len(r_s) else math.inf
            if row and not (measured[i] and 0 <= time_s < next_s):
                time_s, is_whole = -1.0, False
            table[row, i] = time_s
    return table, is_whole


def _describe_st(analysis: WindowAnalysis) -> dict[str, float]:
    """Return the ST level of each usable lead, in the standard order."""
    shape = analysis.morphology
    if shape is None:
        return {}
    levels = shape.beat.st_level_uv().tolist()
    return {lead: levels[row] for lead, row in _in_order(shape.leads, *analysis.faults)}


@lru_cache(maxsize=256)
def _in_order(leads: tuple[str, ...], *faulty: str) -> list[tuple[str, int]]:
    return [(leads[row], row) for row in lead_order(leads) if leads[row] not in faulty]


def _describe_features(scored: WindowScore | None) -> dict[str, float]:
    return scored.features.to_dict() if scored and scored.features else {}


def _describe_cdg(scored: WindowScore | None) -> dict[str, float] | None:
    """Return the cardiodynamicsgram's indices if the leads give one, and the model's CDG value."""
    if scored is None or scored.features is None or not scored.features.series.lead_set.to_vcg:
        return None
    indices = {key: round(scored.features[name], 4) for key, name in _CDG_KEYS.items()}
    if scored.cdg_value is not None:
        indices["value"] = round(scored.cdg_value, 4)
    return indices
