"""Writing a window's measurements in the form of a result."""

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.signal import FS_HZ
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S
from streamer.features.catalog import CDG_INDICES
from streamer.monitor.rules import Observation
from streamer.monitor.scoring import Verdict
from streamer.monitor.session import Session
from streamer.protocol.events import Beats, Quality, Result
from streamer.protocol.leads import lead_order

ST_SAFE_HIGHPASS_HZ = 0.05


def describe(
    device: str,
    session: Session,
    seen: Observation,
    st_change_uv: dict[str, float],
    serial_score: float | None,
    every_feature: bool,
) -> Result:
    analysis, verdict, rate = seen.analysis, seen.verdict, seen.analysis.heart_rate_bpm
    model, score = (verdict.model, verdict.score) if verdict else (None, None)
    return Result(
        device=device,
        session=session.name,
        start_s=round(seen.end_s - WINDOW_S, 6),
        end_s=seen.end_s,
        time=session.time_at(seen.end_s),
        quality=_describe_quality(analysis, verdict, session.highpass_hz),
        heart_rate_bpm=None if rate is None else round(rate, 1),
        beats=describe_beats(analysis),
        st_uv=_describe_st(analysis),
        st_change_uv=st_change_uv,
        score=score,
        positive=None if model is None or score is None else score >= model.threshold,
        model=model.name if model else None,
        explanation=verdict.explanation if verdict else (),
        cdg=_describe_cdg(verdict),
        serial_score=serial_score,
        features=_describe_features(verdict) if every_feature else None,
    )


def _describe_quality(
    analysis: WindowAnalysis, verdict: Verdict | None, highpass_hz: float
) -> Quality:
    """The signal is `ok` if it could be measured, even where no model can score it."""
    warnings = ["reversed_arms"] if "reversed_arms" in analysis.reasons else []
    if round(highpass_hz, 6) > ST_SAFE_HIGHPASS_HZ:
        warnings.append("highpass_may_distort_st")
    bad = list(analysis.faults)
    return Quality(
        ok=not analysis.reasons,
        reasons=(verdict.reason,) if verdict and verdict.reason else analysis.reasons,
        bad_leads=tuple(bad[i] for i in lead_order(bad)),
        warnings=tuple(warnings),
    )


def describe_beats(analysis: WindowAnalysis) -> Beats:
    """Place the median beat's boundaries on each beat of the dominant shape."""
    r_s = analysis.r_s.tolist()
    if analysis.beat is None:
        nothing = (None,) * len(r_s)
        return Beats(tuple(round(r, 3) for r in r_s), nothing, nothing, nothing)
    waves = analysis.beat.waves
    places = np.array([[R_INDEX], [waves.j_point], [waves.t_end], [waves.qrs_onset]])
    rounded_s, *boundaries = (analysis.r_s + (places - R_INDEX) / FS_HZ).round(3).tolist()
    beats = list(zip(analysis.measured.tolist(), [*r_s[1:], np.inf], strict=False))
    known = (
        tuple(
            [
                t if ok and 0 <= t < next_s else None
                for t, (ok, next_s) in zip(row, beats, strict=True)
            ]
        )
        for row in boundaries
    )
    return Beats(tuple(rounded_s), *known)


def _describe_st(analysis: WindowAnalysis) -> dict[str, float]:
    """Return the ST level of each usable lead, in the standard order."""
    if analysis.morphology is None:
        return {}
    leads, levels = analysis.morphology.leads, analysis.morphology.beat.st_level_uv().tolist()
    return {
        leads[i]: round(10 * levels[i]) / 10
        for i in lead_order(leads)
        if leads[i] not in analysis.faults
    }


def _describe_features(verdict: Verdict | None) -> dict[str, float]:
    return verdict.features.to_dict() if verdict and verdict.features else {}


def _describe_cdg(verdict: Verdict | None) -> dict[str, float] | None:
    """Return the cardiodynamicsgram's indices if the leads give one, and the model's CDG value."""
    if verdict is None or not verdict.features:
        return None
    indices = {name.removeprefix("cdg_"): verdict.features[name] for name in CDG_INDICES}
    if verdict.cdg_value is not None:
        indices["value"] = verdict.cdg_value
    return {name: round(value, 4) for name, value in indices.items()}
