"""What the first page and the lists say, in words, from the summary."""

from collections.abc import Mapping
from typing import NamedTuple

from streamer.reports.summary import Summary
from streamer.reports.words import (
    Clock,
    code_words,
    counted,
    kind_label,
    lasting,
    percent,
    value_words,
)
from streamer.views.alert_strength import is_ranked_by_duration

_SYMPTOMS_NAMED, _SYMPTOM_CHARACTERS = 3, 60
_SHORTEST_EPISODE_S = 30  # of ST elevation and of an ischemia pattern
_UNKNOWN = "Not judged"
_KINDS_WITH_A_ROW = (
    *("extreme_rate", "atrial_fibrillation", "ventricular_tachycardia", "ventricular_fibrillation"),
    *("pause", "no_beats", "st_episode", "st_elevation", "ischemia_pattern"),
)
_CAUSES = {"rate": "may be due to the rate", "posture": "may be due to posture"}


class Statement(NamedTuple):
    """`finding` is the gist, and `details` the rest. `is_grave` if it should catch the eye."""

    topic: str
    finding: str
    details: str = ""
    is_grave: bool = False


def statements(summary: Summary, clock: Clock) -> list[Statement]:
    """Return the rows of the first page. What could not be judged is never said to be absent."""
    has_rhythm = bool(summary["rhythm_s"])
    rows = [
        _analysed(summary),
        _heart_rate(summary, clock),
        _rate_alerts(summary, clock),
        _rhythm(summary),
        _atrial_fibrillation(summary, clock),
        _ectopy(summary, clock, "ventricular", "V"),
        _tachycardia(summary, clock),
        _episodes(summary, clock, "ventricular_fibrillation", has_rhythm)._replace(
            topic="Ventr. fibrillation, flutter"
        ),
        _ectopy(summary, clock, "supraventricular", "S"),
        _pauses(summary, clock),
        _st_episodes(summary, clock),
        _st_elevation(summary, clock),
        _score(summary),
        _symptoms(summary, clock),
        _variability(summary),
        _other_alerts(summary),
        _cautions(summary),
    ]
    return [row for row in rows if row]


def episode_row(episode: Summary, clock: Clock) -> list[str]:
    """Return an episode's onset, name, duration, extremes and remarks."""
    kind = episode["kind"]
    remarks = [
        "began before this span" * (episode["clock_s"] < clock.from_s - 1),
        "not seen to end" * episode["ongoing"],
        "found in data that came late" * episode["retrospective"],
        _CAUSES.get(episode["likely_cause"], ""),
    ]
    return [
        clock.at(episode["clock_s"]),
        f"{episode['label']} ({episode['severity']})",
        lasting(episode["duration_s"]),
        "; ".join(value_words(kind, each["value"], each["leads"]) for each in episode["extremes"]),
        "; ".join(filter(None, remarks)),
    ]


def symptom_row(symptom: Summary, clock: Clock) -> list[str]:
    """Return a symptom's time, its text, and the episodes around it."""
    near = ", ".join(map(kind_label, symptom["episodes"])) or "none"
    return [clock.at(symptom["clock_s"]), symptom["text"] or "(no text)", near]


def _of_kind(summary: Summary, kind: str) -> list[Summary]:
    return [episode for episode in summary["episodes"] if episode["kind"] == kind]


def _times(seconds: Mapping[str, float]) -> str:
    longest = sorted(seconds.items(), key=lambda pair: -pair[1])
    return ", ".join(f"{code_words(code)} {lasting(each)}" for code, each in longest if each)


def _worst(episodes: list[Summary], direction: str, clock: Clock) -> str | None:
    """Return the furthest value in one direction, and its time."""
    extremes = [e for each in episodes for e in each["extremes"] if e["direction"] == direction]
    if not extremes:
        return None
    worst = (max if direction == "higher" else min)(extremes, key=lambda each: each["value"])
    value = value_words(episodes[0]["kind"], worst["value"], worst["leads"])
    return f"{value} at {clock.at(worst['clock_s'])}"


def _longest(episodes: list[Summary], clock: Clock) -> str:
    episode = max(episodes, key=lambda each: each["duration_s"])
    text = f"{lasting(episode['duration_s'])} from {clock.at(episode['clock_s'])}"
    return "longest " * (len(episodes) > 1) + text + ", not seen to end" * episode["ongoing"]


def _join(*parts: str | None) -> str:
    return "; ".join(filter(None, parts))


def _run(run: Summary, clock: Clock) -> str:
    return f"{run['beats']:,} beats at {run['bpm']:.0f} bpm, at {clock.at(run['clock_s'])}"


def _analysed(summary: Summary) -> Statement:
    span_s, analysed_s = summary["duration_s"], summary["analysed_s"]
    share = f" ({percent(min(1.0, analysed_s / span_s))})" if span_s > 0 else ""
    causes = _times({"no data": summary["no_signal_s"], **summary["unusable_s"]})
    rest = f"not analysed {lasting(summary['not_analysed_s'])}: {causes}" if causes else ""
    return Statement("Time analysed", lasting(analysed_s) + share, rest, analysed_s < span_s / 2)


def _heart_rate(summary: Summary, clock: Clock) -> Statement:
    rate = summary["heart_rate"]
    if rate["mean_bpm"] is None:
        return Statement("Heart rate", _UNKNOWN)
    extremes = (
        f"{name} {each['bpm']:.0f} at {clock.at(each['clock_s'])}"
        for name, each in (("minimum", rate["min"]), ("maximum", rate["max"]))
        if each
    )
    return Statement("Heart rate", f"Mean {rate['mean_bpm']:.0f} bpm", _join(*extremes))


def _rate_alerts(summary: Summary, clock: Clock) -> Statement | None:
    if not (episodes := _of_kind(summary, "extreme_rate")):
        return None
    fast, slow = (_worst(episodes, direction, clock) for direction in ("higher", "lower"))
    details = _join(fast and f"up to {fast}", slow and f"down to {slow}")
    return Statement("Extreme rate", counted(len(episodes), "episode"), details, True)


def _rhythm(summary: Summary) -> Statement:
    seconds = dict(summary["rhythm_s"])
    if not (total_s := sum(seconds.values())):
        return Statement("Rhythm", _UNKNOWN)
    main = max(seconds, key=seconds.__getitem__)
    finding = f"{code_words(main).capitalize()} {percent(seconds.pop(main) / total_s)}"
    return Statement("Rhythm", finding, _times(seconds))


def _atrial_fibrillation(summary: Summary, clock: Clock) -> Statement:
    af_s, episodes = (
        summary["rhythm_s"].get("atrial_fibrillation"),
        _of_kind(summary, "atrial_fibrillation"),
    )
    if summary["af_burden"] is None:
        return Statement("AF burden", _UNKNOWN)
    if not af_s:
        return Statement("AF burden", "0%")
    found = "no episode of 30 s"
    if episodes:
        found = f"{counted(len(episodes), 'episode')}, {_longest(episodes, clock)}"
    share = percent(af_s / sum(summary["rhythm_s"].values()))
    return Statement("AF burden", share, _join(f"{lasting(af_s)} in all", found), bool(episodes))


def _ectopy(summary: Summary, clock: Clock, name: str, label: str) -> Statement:
    topic, found = f"{name.capitalize()} ectopy", summary[name]
    count, total = summary["beats"][label], sum(summary["beats"].values())
    if not count:
        return Statement(topic, f"None in {counted(total, 'beat')}" if total else _UNKNOWN)
    groups = ", ".join(counted(found[f"{noun}s"], noun) for noun in ("single", "couplet", "run"))
    longest = found["longest_run"] and f"longest {_run(found['longest_run'], clock)}"
    finding = f"{count:,} of {counted(total, 'beat')} ({percent(count / total)})"
    return Statement(topic, finding, _join(groups, longest))


def _episodes(summary: Summary, clock: Clock, kind: str, is_judged: bool) -> Statement:
    if not (episodes := _of_kind(summary, kind)):
        return Statement(kind_label(kind), "No episode" if is_judged else _UNKNOWN)
    worst = _worst(episodes, "higher", clock) or _worst(episodes, "lower", clock)
    parts = [_longest(episodes, clock), worst and f"up to {worst}"]
    details = _join(*(parts if is_ranked_by_duration(kind) else reversed(parts)))
    return Statement(kind_label(kind), counted(len(episodes), "episode"), details, True)


def _tachycardia(summary: Summary, clock: Clock) -> Statement:
    """An episode can hold several runs, so the longest run is given too."""
    row = _episodes(summary, clock, "ventricular_tachycardia", bool(summary["rhythm_s"]))
    run = summary["ventricular"]["longest_fast_run"]
    longest = run and f"longest run above 100 bpm: {_run(run, clock)}"
    return row._replace(details=_join(row.details, longest))


def _pauses(summary: Summary, clock: Clock) -> Statement:
    topic, pauses = "Pauses of 3 s or more", summary["pauses"]
    if longest := pauses["longest"]:
        details = f"longest {longest['duration_s']:.1f} s at {clock.at(longest['clock_s'])}"
        return Statement(topic, f"{pauses['count']:,}", details, True)
    # Results of earlier versions list no pauses, but their alerts do.
    if episodes := _of_kind(summary, "pause") or _of_kind(summary, "no_beats"):
        worst = _worst(episodes, "higher", clock)
        return Statement(
            topic, counted(len(episodes), "alert"), f"longest {worst}" * bool(worst), True
        )
    return Statement(topic, "None" if summary["rhythm_s"] else _UNKNOWN)


def _st_episodes(summary: Summary, clock: Clock) -> Statement:
    st, episodes = summary["st"], _of_kind(summary, "st_episode")
    measured = f"{lasting(st['measured_s'])} with an ST level"
    if not episodes:
        if any(each is not None for each in summary["trend"]["max_st_change_uv"]):
            return Statement("ST episodes", "None", f"burden 0% of the {measured}")
        why = "there was no baseline to compare with" * bool(st["measured_s"])
        return Statement("ST episodes", _UNKNOWN, why)
    down, up = (_worst(episodes, direction, clock) for direction in ("lower", "higher"))
    burden = "" if st["burden"] is None else f", burden {percent(st['burden'])}"
    details = _join(
        f"{lasting(st['episodes_s'])} of the {measured}",
        down and f"deepest change {down}",
        up and f"highest change {up}",
    )
    return Statement("ST episodes", f"{len(episodes):,}{burden}", details, True)


def _st_elevation(summary: Summary, clock: Clock) -> Statement:
    is_judged = summary["st"]["measured_s"] >= _SHORTEST_EPISODE_S
    row = _episodes(summary, clock, "st_elevation", is_judged)
    why = f"it takes {_SHORTEST_EPISODE_S} s with an ST level"
    return row._replace(details=why) if row.finding == _UNKNOWN else row


def _score(summary: Summary) -> Statement:
    score, episodes = summary["score"], _of_kind(summary, "ischemia_pattern")
    unscored = _times(score["unscored_s"])
    if not score["scored_s"]:
        return Statement("Ischemia pattern", "Not scored", unscored)
    positive = f"score positive in {percent(score['positive_s'] / score['scored_s'])}"
    details = _join(
        f"{positive} of {lasting(score['scored_s'])}", unscored and f"not scored: {unscored}"
    )
    if not episodes and score["scored_s"] < _SHORTEST_EPISODE_S:
        finding = "Too short for an episode"
        return Statement("Ischemia pattern", finding, details, bool(score["positive_s"]))
    finding = counted(len(episodes), "episode") if episodes else "No episode"
    return Statement("Ischemia pattern", finding, details, bool(episodes))


def _symptoms(summary: Summary, clock: Clock) -> Statement:
    if not (symptoms := summary["symptoms"]):
        return Statement("Symptoms", "None marked")
    named = []
    for when, text, _ in (symptom_row(each, clock) for each in symptoms[:_SYMPTOMS_NAMED]):
        is_long = len(text) > _SYMPTOM_CHARACTERS
        named.append(f"{when} {text[:_SYMPTOM_CHARACTERS]}{'…' * is_long}")
    more = len(symptoms) - len(named)
    with_episode = sum(bool(each["episodes"]) for each in symptoms)
    finding = f"{len(symptoms):,} marked, {with_episode or 'none'} near an episode"
    return Statement("Symptoms", finding, _join(*named, f"{more:,} more" * bool(more)), True)


def _variability(summary: Summary) -> Statement | None:
    if not (hrv := summary["hrv"])["segments"]:
        return None
    finding = f"SDRR {hrv['sdrr_ms']:.0f} ms, RMSSD {hrv['rmssd_ms']:.0f} ms"
    return Statement(
        "Variability", finding, f"mean of {hrv['segments']:,} \N{MULTIPLICATION SIGN} 5 min"
    )


def _other_alerts(summary: Summary) -> Statement | None:
    labels = [
        each["label"] for each in summary["episodes"] if each["kind"] not in _KINDS_WITH_A_ROW
    ]
    counts = ", ".join(f"{label} ({labels.count(label):,})" for label in dict.fromkeys(labels))
    return Statement("Other alerts", "", counts) if counts else None


def _cautions(summary: Summary) -> Statement | None:
    words = _join(*map(code_words, summary["warnings"]))
    return Statement("Caution", "", words[0].upper() + words[1:]) if words else None
