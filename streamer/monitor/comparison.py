"""Comparing two recordings of one patient, as the monitor compares a window with its baseline."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from streamer.dsp.signal import Floats
from streamer.dsp.timing import untimed
from streamer.dsp.window_analysis import WindowAnalyser, WindowAnalysis
from streamer.features.leiden import SPATIAL_SETS, measure_leiden, serial_differences
from streamer.inference.catalog import find_rhythm_models
from streamer.inference.network import Network
from streamer.inference.rhythm import SCAN, RhythmModels
from streamer.monitor.baseline.learning import LEARNING_S, SAMPLE_S, learn_reference
from streamer.monitor.baseline.window_beat import WindowBeat, window_beat
from streamer.monitor.detectors.serial_change import is_comparable, name_differences
from streamer.monitor.observation import Observation
from streamer.monitor.rhythm.analyser import RhythmAnalyser
from streamer.monitor.session import Session
from streamer.protocol.control import Limits, Profile
from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_order
from streamer.records.recording import RecordError


@dataclass(frozen=True)
class Excerpt:
    """The median beats of a recording's first good minute, and its serial features by lead set."""

    beats: list[WindowBeat]
    features: dict[str, Floats]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Differences are new minus old. Without `score` and `changed`, `reason` says why."""

    st_change_uv: dict[str, float]
    differences: dict[str, float] | None
    score: float | None
    changed: bool | None
    reason: str | None


def observations(
    frames: Iterable[Frame], hop_s: float = SAMPLE_S, models: RhythmModels | None = None
) -> Iterator[Observation]:
    """Analyse the windows of one session as a monitor does, but without scoring them."""
    analyser = RhythmAnalyser(models or find_rhythm_models(SCAN), WindowAnalyser())
    session, profile = None, Profile()
    for frame in frames:
        session = session or Session.start(frame, hop_s, untimed)
        session.add(frame)
        for window in session.windows(final=False):
            analysis, rhythm = analyser.analyse(window, session.has_had_window)
            yield session.observe(window, analysis, rhythm, profile, None, Limits())


def read_excerpt(frames: Iterable[Frame]) -> Excerpt:
    """Measure a recording's first minute of good signal. Raises `RecordError` if it has none."""
    good: list[WindowAnalysis] = []
    reasons: Counter[str] = Counter()
    for observation in observations(frames):
        reasons.update(observation.analysis.reasons)
        good += [observation.analysis] * bool(observation.analysis.morphology)
        if len(good) * SAMPLE_S >= LEARNING_S:
            break
    if not good:
        raise RecordError(f"no window of it can be measured ({', '.join(reasons) or 'too short'})")
    measured = [measure_leiden(each.morphology) for each in good if each.morphology]
    rows = {s.name: [each[s.name] for each in measured if s.name in each] for s in SPATIAL_SETS}
    return Excerpt(
        [beat for each in good if (beat := window_beat(each))],
        {name: np.median(values, axis=0) for name, values in rows.items() if values},
    )


def differences_between(old: Excerpt, new: Excerpt) -> Floats | None:
    """Return the 13 serial features, if both recordings have the same spatial leads."""
    source = next((name for name in old.features if name in new.features), None)
    return serial_differences(old.features[source], new.features[source]) if source else None


def compare(old: Excerpt, new: Excerpt, network: Network) -> Comparison:
    """Compare two excerpts. Raises `RecordError` if they have no usable lead in common."""
    reference = learn_reference(old.beats)
    changes: dict[str, list[float]] = {}
    for deviation in filter(None, map(reference.compare, new.beats)):
        for lead, change_uv in zip(deviation.leads, deviation.change_uv, strict=True):
            changes.setdefault(lead, []).append(change_uv)
    if not changes:
        raise RecordError("the two recordings have no usable lead in common")
    differences, score = differences_between(old, new), None
    reason: str | None
    if differences is None:
        reason = "no_vectorcardiogram"
    elif not is_comparable(differences):
        reason = "rate_differs"
    else:
        score = network.score(differences)
        reason = "model_failed" if score is None else None
    leads = [list(changes)[i] for i in lead_order(list(changes))]
    return Comparison(
        st_change_uv={lead: round(float(np.median(changes[lead])), 1) + 0.0 for lead in leads},
        differences=None if differences is None else name_differences(differences),
        score=score,
        changed=None if score is None else score >= network.threshold,
        reason=reason,
    )
