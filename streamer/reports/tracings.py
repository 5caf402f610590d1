"""Fetching the ECG and the beat labels of a report's examples."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamer.protocol.leads import canonical_lead, lead_order
from streamer.reports.examples import STRIP_S, Example
from streamer.reports.filtering import MARGIN_S, without_wander
from streamer.reports.windows import read_window
from streamer.views.rhythm_tally import new_beats
from streamer.views.stay import StayRecords

FEW_LEADS = 3
"""A rhythm is shown in at most this many leads."""

_RHYTHM_LEADS = ("II", "V1", "V5")
_CLOCK_SLACK_S = 60.0  # a session's place on the clock can move between its windows


@dataclass
class Tracing:
    """An example's ECG. `signals_uv` has the leads to show, filtered, from the example's start.
    It is empty if none of that ECG is kept. `beats` has times in the session, with labels."""

    example: Example
    fs_hz: float = 0.0
    signals_uv: dict[str, NDArray[np.float32]] = field(default_factory=dict)
    rhythm_lead: str = ""
    beats: list[tuple[float, str]] = field(default_factory=list)
    bad_leads: set[str] = field(default_factory=set)


def fetch_tracings(records: StayRecords, examples: Sequence[Example]) -> list[Tracing]:
    """Return each example's tracing. The ECG is read in order of time, as a file is read best."""
    tracings = [Tracing(example) for example in examples]
    _add_beats(records, tracings)
    for tracing in sorted(tracings, key=lambda each: each.example.start.clock_s):
        _add_signals(records, tracing)
    return tracings


def _add_beats(records: StayRecords, tracings: Sequence[Tracing]) -> None:
    """Label the beats as they were counted: each by the first judged window that has it."""
    if not tracings:
        return
    last_s = max(t.example.start.clock_s + STRIP_S * (t.example.n_strips + 1) for t in tracings)
    for timed in records.results():
        message = timed.message
        if message["type"] != "result":
            continue
        if timed.clock_s > last_s + _CLOCK_SLACK_S:
            break
        for tracing in tracings:
            start, end_s = tracing.example.start, tracing.example.end_s
            overlaps = message["end_s"] > start.at_s and message["start_s"] < end_s
            if overlaps and message["session"] == start.session:
                result = read_window(timed).result
                tracing.bad_leads.update(result.quality.bad_leads)
                if result.rhythm not in (None, "ventricular_fibrillation"):
                    tracing.beats += new_beats(
                        result, tracing.beats[-1][0] if tracing.beats else -1
                    )


def _add_signals(records: StayRecords, tracing: Tracing) -> None:
    example = tracing.example
    from_s = max(0.0, example.start.at_s - MARGIN_S)
    excerpt = records.ecg(example.start.session, from_s, example.end_s + MARGIN_S)
    if excerpt is None:
        return
    samples_uv, fs_hz = excerpt.load(), excerpt.fs_hz
    first, end = (round((at_s - from_s) * fs_hz) for at_s in (example.start.at_s, example.end_s))
    is_present = [np.isfinite(lead_uv).any() for lead_uv in samples_uv[first:end].T]
    if not any(is_present):
        return
    names = [canonical_lead(name) for name in excerpt.leads]
    absent = {name for name, has_any in zip(names, is_present, strict=True) if not has_any}
    in_order = [names[i] for i in lead_order(names)] if len(names) > FEW_LEADS else names
    wanted = [name for name in (*example.leads[:1], *_RHYTHM_LEADS, *in_order) if name in names]
    ranked = sorted(dict.fromkeys(wanted), key=lambda n: (n in absent, n in tracing.bad_leads))
    tracing.fs_hz, tracing.rhythm_lead = fs_hz, ranked[0]
    for name in in_order:
        if example.has_all_leads or name in ranked[:FEW_LEADS]:
            shown_uv = without_wander(samples_uv[:, names.index(name)], fs_hz)[first:end]
            level_uv = 0.0 if name in absent else np.nanmedian(shown_uv)
            tracing.signals_uv[name] = (shown_uv - level_uv).clip(-1e6, 1e6).astype(np.float32)
