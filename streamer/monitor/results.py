"""Writing a window's measurements in the form of a result."""

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.signal import FS_HZ
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S
from streamer.features.catalog import CDG_INDICES
from streamer.monitor.observation import Observation
from streamer.monitor.scoring import WindowScore
from streamer.monitor.session import Session
from streamer.protocol.events import Beats, Quality, Result
from streamer.protocol.leads import lead_order

ST_SAFE_HIGHPASS_HZ = 0.05


def make_result(
    device: str, session: Session, observation: Observation, every_feature: bool
) -> Result:
    """Return the window's result. The detectors must have seen it: they measure part of it."""
    analysis, scored, measured = observation.analysis, observation.scored, observation.measurements
    rate = analysis.heart_rate_bpm
    model, score = (scored.model, scored.score) if scored else (None, None)
    return Result(
        device=device,
        session=session.name,
        start_s=round(observation.end_s - WINDOW_S, 6),
        end_s=observation.end_s,
        time=session.time_at(observation.end_s),
        quality=_describe_quality(observation, session.highpass_hz),
        heart_rate_bpm=None if rate is None else round(rate, 1),
        rhythm=observation.rhythm.name,
        beats=describe_beats(analysis),
        pauses_s=tuple(
            (round(p.start_s, 3), round(p.stop_s, 3)) for p in observation.rhythm.pauses
        ),
        st_uv=_describe_st(analysis),
        st_change_uv=measured.st_change_uv,
        score=score,
        positive=None if model is None or score is None else score >= model.threshold,
        model=model.name if model else None,
        explanation=scored.explanation if scored else (),
        cdg=_describe_cdg(scored),
        serial_score=measured.serial_score,
        features=_describe_features(scored) if every_feature else None,
        paper_scores=measured.paper_scores,
        coverage=observation.window.coverage,
    )


def _describe_quality(observation: Observation, highpass_hz: float) -> Quality:
    """The quality is `ok` if the signal could be measured, even if no model can score it."""
    analysis, scored = observation.analysis, observation.scored
    warnings = ["reversed_arms"] if "reversed_arms" in analysis.reasons else []
    if round(highpass_hz, 6) > ST_SAFE_HIGHPASS_HZ:
        warnings.append("highpass_may_distort_st")
    if observation.measurements.is_baseline_abnormal:
        warnings.append("abnormal_baseline")
    bad = list(analysis.faults)
    return Quality(
        ok=not analysis.reasons,
        reasons=(scored.reason,) if scored and scored.reason else analysis.reasons,
        bad_leads=tuple(bad[i] for i in lead_order(bad)),
        warnings=tuple(warnings),
    )


def describe_beats(analysis: WindowAnalysis) -> Beats:
    """Place the median beat's boundaries on each beat of the dominant shape."""
    r_s, labels = analysis.r_s.tolist(), tuple(analysis.labels)
    if analysis.beat is None:
        nothing = (None,) * len(r_s)
        return Beats(tuple(round(r, 3) for r in r_s), nothing, nothing, nothing, labels)
    waves = analysis.beat.waves
    places = np.array([[R_INDEX], [waves.j_point], [waves.t_end], [waves.qrs_onset]])
    rounded_s, *boundaries = (analysis.r_s + (places - R_INDEX) / FS_HZ).round(3).tolist()
    beats = list(zip(analysis.measured.tolist(), [*r_s[1:], np.inf], strict=False))
    j_s, t_end_s, qrs_onset_s = (
        tuple(
            [
                t if ok and 0 <= t < next_s else None
                for t, (ok, next_s) in zip(row, beats, strict=True)
            ]
        )
        for row in boundaries
    )
    return Beats(tuple(rounded_s), j_s, t_end_s, qrs_onset_s, labels)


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


def _describe_features(scored: WindowScore | None) -> dict[str, float]:
    return scored.features.to_dict() if scored and scored.features else {}


def _describe_cdg(scored: WindowScore | None) -> dict[str, float] | None:
    """Return the cardiodynamicsgram's indices if the leads give one, and the model's CDG value."""
    if scored is None or not scored.features or not scored.features.series.lead_set.to_vcg:
        return None
    indices = {name.removeprefix("cdg_"): scored.features[name] for name in CDG_INDICES}
    if scored.cdg_value is not None:
        indices["value"] = scored.cdg_value
    return {name: round(value, 4) for name, value in indices.items()}
