"""Choosing the ECG that a report shows: the worst example of each finding, and the symptoms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from streamer.reports.ectopy import Run
from streamer.reports.episodes import Episode, Peak
from streamer.reports.summary import episodes_near
from streamer.reports.survey import Survey
from streamer.reports.windows import Moment, Window
from streamer.reports.words import Clock, code_words, lasting, value_words
from streamer.views.alert_strength import HIGHER, LOWER
from streamer.views.rhythm_tally import RUN_BEATS

STRIP_S = 10.0
MOST_SYMPTOMS = 10
"""So many symptoms are shown with their ECG."""

_MOST_STRIPS = 3  # for one finding
_LEAD_IN_S = 2.0  # the least ECG ahead of a finding, and half of that after it
_BEFORE_SYMPTOM_S = 15.0  # the button is pressed some time after the symptom begins

# Each is the kind, the direction of its extreme, and the title of its worst episode.
_RATE_EXTREMES = (
    ("extreme_rate", HIGHER, "Fastest episode of extreme rate"),
    ("extreme_rate", LOWER, "Slowest episode of extreme rate"),
)
_SHAPE_EXTREMES = (
    ("st_elevation", HIGHER, "Highest ST elevation"),
    ("st_elevation", LOWER, "ST level that is an elevation if electrodes are swapped"),
    ("st_episode", LOWER, "ST episode with the deepest depression"),
    ("st_episode", HIGHER, "ST episode with the highest elevation"),
    ("ischemia_pattern", HIGHER, "Strongest ischemia pattern"),
    ("serial_change", HIGHER, "Strongest serial change"),
)


@dataclass(frozen=True, kw_only=True)
class Example:
    """`n_strips` of 10 s from `start`, which show each of `findings`: a title and its details.

    `marked_s` is the part to point out, in the session's time. With `has_all_leads` the shape
    matters more than the rhythm. `leads` are those that show it best, and `window` has ST levels.
    """

    findings: tuple[tuple[str, str], ...]
    start: Moment
    n_strips: int = 1
    marked_s: tuple[float, float] | None = None
    has_all_leads: bool = False
    is_symptom: bool = False
    leads: tuple[str, ...] = ()
    window: Window | None = None

    @property
    def end_s(self) -> float:
        return self.start.at_s + self.n_strips * STRIP_S


def choose_examples(survey: Survey, clock: Clock) -> list[Example]:
    """Return the examples, the gravest first. Findings that lie in the same ECG share it."""
    chosen: list[Example] = []
    for example in (
        *_longest_ventricular(survey, clock),
        *_fastest_tachycardia(survey, clock),
        *_pauses(survey, clock),
        *_shapes(survey, clock),
        *_rates(survey, clock),
        *_other_rhythms(survey, clock),
        *_opening(survey),
    ):
        for number, other in enumerate(chosen):
            if shared := _shared(other, example):
                chosen[number] = shared
                break
        else:
            chosen.append(example)
    return chosen + list(_symptoms(survey, clock))


def _shared(first: Example, second: Example) -> Example | None:
    """Return the first example with the second's finding too, if its ECG shows that as well."""
    from_s, to_s = second.marked_s or (second.start.at_s, second.end_s)
    to_s = min(to_s, from_s + (_MOST_STRIPS - 1) * STRIP_S)  # the second would not show more
    is_inside = first.start.at_s - 1e-3 <= from_s and to_s <= first.end_s + 1e-3
    if first.start.session != second.start.session or not is_inside:
        return None
    if first.marked_s and second.has_all_leads:  # all leads leave no room for a long rhythm
        return None
    return replace(
        first,
        findings=tuple(dict.fromkeys(first.findings + second.findings)),
        marked_s=first.marked_s or second.marked_s,
        has_all_leads=first.has_all_leads or second.has_all_leads,
        window=first.window or (second.window if second.has_all_leads else None),
    )


def _of_window(title: str, details: str, window: Window) -> Example:
    return Example(findings=((title, details),), start=window.moment(window.result.start_s))


def _of_shape(title: str, details: str, window: Window, leads: list[str]) -> Example:
    example = _of_window(title, details, window)
    return replace(example, has_all_leads=True, leads=tuple(leads), window=window)


def _of_stretch(title: str, details: str, start: Moment, duration_s: float) -> Example:
    """Show a stretch with some ECG on both sides, or its beginning if it is too long for that."""
    n_strips = min(_MOST_STRIPS, math.ceil((duration_s + 1.5 * _LEAD_IN_S) / STRIP_S))
    ahead_s = min(max(_LEAD_IN_S, (n_strips * STRIP_S - duration_s) / 2), 2.5 * _LEAD_IN_S)
    return Example(
        findings=((title, details),),
        start=start.after(-min(ahead_s, start.at_s)),
        n_strips=n_strips,
        marked_s=(start.at_s, start.at_s + duration_s),
    )


def _course(survey: Survey, episode: Episode, clock: Clock) -> str:
    text = f"{lasting(survey.duration_s(episode))} from {clock.at(episode.onset.clock_s)}"
    return text + ", not seen to end" * (episode.end_s is None)


def _longest(survey: Survey, kind: str) -> Episode | None:
    episodes = (episode for episode in survey.episodes if episode.kind == kind)
    return max(episodes, key=survey.duration_s, default=None)


def _worst(survey: Survey, kind: str, direction: int) -> tuple[Episode, Peak, float] | None:
    found = (
        (episode, peak, peak.value)
        for episode in survey.episodes
        if episode.kind == kind and (peak := episode.peaks.get(direction))
        if peak.value is not None
    )
    return max(found, key=lambda each: direction * each[2], default=None)


def _of_peak(survey: Survey, clock: Clock, kind: str, direction: int, title: str) -> Example | None:
    if not (worst := _worst(survey, kind, direction)):
        return None
    episode, peak, value = worst
    measured = "change of " * (kind == "st_episode") + value_words(kind, value, peak.leads)
    details = f"{measured}; the episode: {_course(survey, episode, clock)}"
    if peak.window is None:
        return Example(findings=((title, details),), start=episode.onset)
    return replace(
        _of_window(title, details, peak.window), window=peak.window, leads=(*peak.leads,)
    )


def _longest_ventricular(survey: Survey, clock: Clock) -> Iterator[Example]:
    for kind in ("ventricular_fibrillation", "ventricular_tachycardia"):
        if episode := _longest(survey, kind):
            start = episode.onset.after(max(0.0, survey.records.from_s - episode.onset.clock_s))
            title, details = f"Longest {code_words(kind)}", _course(survey, episode, clock)
            yield _of_stretch(title, details, start, survey.duration_s(episode))
    fast = survey.ectopy["fast V"]
    if fast.runs and (run := fast.longest) and run != survey.ectopy["V"].longest:
        title, details = _describe_run(run, "ventricular", clock)
        yield _of_stretch(f"{title} above 100 bpm", details, run.first, run.duration_s)


def _fastest_tachycardia(survey: Survey, clock: Clock) -> Iterator[Example]:
    kind, title = "ventricular_tachycardia", "Fastest ventricular tachycardia"
    if (fastest := _worst(survey, kind, HIGHER)) and fastest[0] is not _longest(survey, kind):
        episode, _, rate_bpm = fastest
        details = f"{rate_bpm:.0f} bpm; {_course(survey, episode, clock)}"
        duration_s = survey.duration_s(episode)
        if duration_s > STRIP_S and (window := fastest[1].window):
            yield _of_window(title, details, window)
        else:
            yield _of_stretch(title, details, episode.onset, duration_s)


def _pauses(survey: Survey, clock: Clock) -> Iterator[Example]:
    if pause := survey.longest_pause:
        details = f"{pause.duration_s:.1f} s from {clock.at(pause.start.clock_s)}"
        yield _of_stretch("Longest pause", details, *pause)
    elif worst := _worst(survey, "pause", HIGHER) or _worst(survey, "no_beats", HIGHER):
        yield _of_stretch("Longest pause", f"{worst[2]:.1f} s", worst[0].onset, worst[2])


def _shapes(survey: Survey, clock: Clock) -> Iterator[Example]:
    for kind, direction, title in _SHAPE_EXTREMES:
        if example := _of_peak(survey, clock, kind, direction, title):
            yield replace(example, has_all_leads=True)
        if (worst := _worst(survey, kind, direction)) and (before := worst[0].before):
            title = f"Before the ST episode of {clock.at(worst[0].onset.clock_s)}"
            yield _of_shape(title, "for comparison", before, worst[1].leads)


def _rates(survey: Survey, clock: Clock) -> Iterator[Example]:
    for extreme, name in zip(_RATE_EXTREMES, ("fastest", "slowest"), strict=True):
        if window := survey.notable.get(name):
            when = clock.at(window.middle.clock_s)
            details = f"{window.result.heart_rate_bpm:.0f} bpm, the mean of 10 s around {when}"
            yield _of_window(f"{name.capitalize()} rate", details, window)
        if example := _of_peak(survey, clock, *extreme):
            yield replace(example, window=None)


def _other_rhythms(survey: Survey, clock: Clock) -> Iterator[Example]:
    for kind in ("atrial_fibrillation", "ventricular_rhythm"):
        if (episode := _longest(survey, kind)) and (window := episode.peaks[HIGHER].window):
            details = f"{_course(survey, episode, clock)}; shown at its fastest"
            yield _of_window(f"Longest {code_words(kind)}", details, window)
        elif kind == "atrial_fibrillation" and (window := survey.notable.get("fastest_af")):
            yield _of_window("Atrial fibrillation", "too brief for an episode", window)
    for label, name in (("V", "ventricular"), ("S", "supraventricular")):
        if run := survey.ectopy[label].longest:
            yield _of_stretch(*_describe_run(run, name, clock), run.first, run.duration_s)


def _describe_run(run: Run, name: str, clock: Clock) -> tuple[str, str]:
    when = f"at {clock.at(run.first.clock_s)}"
    if run.beats >= RUN_BEATS:
        return f"Longest {name} run", f"{run.beats} beats at {run.rate_bpm:.0f} bpm, {when}"
    return f"{name.capitalize()} {'couplet' if run.beats > 1 else 'ectopic beat'}", when


def _opening(survey: Survey) -> Iterator[Example]:
    if window := survey.notable.get("opening"):
        yield _of_shape("Opening ECG", "", window, [])


def _symptoms(survey: Survey, clock: Clock) -> Iterator[Example]:
    """If there are too many, those near an episode come first, and then the earliest."""
    shown = sorted(survey.symptoms, key=lambda each: not episodes_near(survey, each))
    for symptom in sorted(shown[:MOST_SYMPTOMS], key=lambda each: each.marked.clock_s):
        marked = symptom.marked
        ahead_s = min(_BEFORE_SYMPTOM_S, max(0.0, marked.at_s))
        yield Example(
            findings=((f"Symptom marked at {clock.at(marked.clock_s)}", symptom.text or ""),),
            start=marked.after(-ahead_s),
            n_strips=1 + int(ahead_s // STRIP_S),
            has_all_leads=True,
            is_symptom=True,
            marked_s=(marked.at_s, marked.at_s),
        )
