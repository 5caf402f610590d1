"""The report as data. The PDF's first page and its lists are written from the same dictionary."""

from collections.abc import Mapping
from typing import Any

from streamer.protocol.events import format_time
from streamer.protocol.frames import VERSION
from streamer.reports.ectopy import Ectopy
from streamer.reports.episodes import Episode, Symptom
from streamer.reports.survey import Survey
from streamer.reports.windows import Window
from streamer.reports.words import DISCLAIMER, kind_label
from streamer.views.alert_strength import HIGHER
from streamer.views.stay import StayRecords

Summary = dict[str, Any]

_NEAR_SYMPTOM_S = 60.0  # an episode this close to a symptom is named beside it


def json_report(records: StayRecords) -> Summary:
    """Return the summary of a span, as plain JSON data. `docs/guides/reports.md` has its keys."""
    return summarise(Survey(records))


def summarise(survey: Survey) -> Summary:
    records, rhythm = survey.records, survey.rhythm.view()
    pause, segments = survey.longest_pause, survey.hrv_segments
    return {
        "v": VERSION,
        "type": "report",
        "notice": DISCLAIMER,
        "device": records.device,
        "patient": records.patient,
        "utc_offset_min": records.utc_offset_min,
        "from": _when(survey, records.from_s),
        "to": _when(survey, records.to_s),
        **_times(survey),
        "heart_rate": _heart_rate(survey),
        "rhythm_s": rhythm["seconds"],
        "af_burden": rhythm["af_burden"],
        "beats": rhythm["beats"],
        "ventricular": {
            **_ectopy(survey, survey.ectopy["V"]),
            "longest_fast_run": _longest_run(survey, survey.ectopy["fast V"]),
        },
        "supraventricular": _ectopy(survey, survey.ectopy["S"]),
        "pauses": {
            "count": rhythm["pauses"],
            "longest": pause
            and {"duration_s": round(pause.duration_s, 1), **_when(survey, pause.start.clock_s)},
        },
        "st": _st(survey),
        "score": {
            "scored_s": round(survey.seconds["scored"], 1),
            "positive_s": round(survey.seconds["positive"], 1),
            "unscored_s": _by_reason(survey.unscored_s),
        },
        "hrv": {
            "segments": segments,
            **{k: round(v / segments, 1) if segments else None for k, v in survey.hrv_sums.items()},
        },
        "warnings": sorted(survey.warnings),
        "episodes": [_episode(survey, episode) for episode in survey.episodes],
        "symptoms": [_symptom(survey, symptom) for symptom in survey.symptoms],
        "trend": survey.trend.view(),
    }


def episodes_near(survey: Survey, symptom: Symptom) -> list[Episode]:
    """Return the clinical episodes that held within a minute of a symptom."""
    at_s = symptom.marked.clock_s
    return [
        episode
        for episode in survey.episodes
        if episode.severity != "technical"
        and episode.onset.clock_s - _NEAR_SYMPTOM_S <= at_s
        and at_s <= survey.end_s(episode) + _NEAR_SYMPTOM_S
    ]


def _when(survey: Survey, clock_s: float) -> Summary:
    time = format_time(1e6 * clock_s) if survey.records.is_dated else None
    return {"clock_s": round(clock_s, 3), "time": time}


def _times(survey: Survey) -> Summary:
    span_s, analysed_s = survey.records.to_s - survey.records.from_s, survey.seconds["analysed"]
    rest_s = max(0.0, span_s - analysed_s)
    return {
        "duration_s": round(span_s, 1),
        "analysed_s": round(analysed_s, 1),
        "not_analysed_s": round(rest_s, 1),
        "unusable_s": _by_reason(survey.unusable_s),
        "no_signal_s": round(max(0.0, rest_s - sum(survey.unusable_s.values())), 1),
    }


def _by_reason(seconds: Mapping[str, float]) -> dict[str, float]:
    """Return the seconds of each reason, the commonest first."""
    rounded = ((reason, round(each, 1)) for reason, each in seconds.items())
    return dict(sorted((pair for pair in rounded if pair[1]), key=lambda pair: -pair[1]))


def _heart_rate(survey: Survey) -> Summary:
    def rate_of(window: Window | None) -> Summary | None:
        if window is None:
            return None
        return {"bpm": window.result.heart_rate_bpm, **_when(survey, window.middle.clock_s)}

    rated_s = survey.seconds["rated"]
    return {
        "min": rate_of(survey.notable.get("slowest")),
        "mean_bpm": round(survey.rate_sum / rated_s, 1) if rated_s else None,
        "max": rate_of(survey.notable.get("fastest")),
    }


def _ectopy(survey: Survey, ectopy: Ectopy) -> Summary:
    return {
        "singles": ectopy.singles,
        "couplets": ectopy.couplets,
        "runs": ectopy.runs,
        "longest_run": _longest_run(survey, ectopy),
    }


def _longest_run(survey: Survey, ectopy: Ectopy) -> Summary | None:
    if not (ectopy.runs and (run := ectopy.longest)):
        return None
    return {
        "beats": run.beats,
        "duration_s": round(run.duration_s, 1),
        "bpm": round(run.rate_bpm or 0.0, 1),
        **_when(survey, run.first.clock_s),
    }


def _st(survey: Survey) -> Summary:
    measured_s, inside_s = survey.seconds["st_measured"], survey.follower.st_s
    return {
        "measured_s": round(measured_s, 1),
        "episodes": sum(episode.kind == "st_episode" for episode in survey.episodes),
        "episodes_s": round(inside_s["st_episode"], 1),
        "burden": round(inside_s["st_episode"] / measured_s, 4) if measured_s else None,
        "elevation_s": round(inside_s["st_elevation"], 1),
    }


def _episode(survey: Survey, episode: Episode) -> Summary:
    return {
        "kind": episode.kind,
        "label": kind_label(episode.kind),
        "severity": episode.severity,
        "alerts": episode.alert_ids,
        **_when(survey, episode.onset.clock_s),
        "duration_s": round(survey.duration_s(episode), 1),
        "ongoing": episode.end_s is None,
        "retrospective": episode.is_retrospective,
        "likely_cause": episode.likely_cause,
        "extremes": [
            {
                "direction": "higher" if peak.direction == HIGHER else "lower",
                "value": round(peak.value, 2),
                "leads": peak.leads,
                **_when(survey, (peak.window.middle if peak.window else episode.onset).clock_s),
            }
            for peak in episode.peaks.values()
            if peak.value is not None
        ],
    }


def _symptom(survey: Survey, symptom: Symptom) -> Summary:
    return {
        "alert": symptom.id,
        **_when(survey, symptom.marked.clock_s),
        "text": symptom.text,
        "episodes": list(dict.fromkeys(each.kind for each in episodes_near(survey, symptom))),
    }
