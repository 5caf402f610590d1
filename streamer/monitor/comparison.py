"""Comparing two recordings of one patient, as the monitor compares a window with its baseline."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from streamer.dsp.signal import Floats
from streamer.dsp.timing import untimed
from streamer.dsp.window_analysis import WindowAnalyser, WindowAnalysis
from streamer.features.leiden import SPATIAL_SETS, measure_leiden, serial_differences
from streamer.inference.network import Network
from streamer.monitor.baseline.learning import LEARNING_S, SAMPLE_S, sample_of
from streamer.monitor.baseline.reference import Reference, Sample
from streamer.monitor.detectors.serial_change import is_comparable, name_differences
from streamer.monitor.rules import Observation
from streamer.monitor.session import Session
from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_order
from streamer.records.recording import RecordError


@dataclass(frozen=True)
class Excerpt:
    """A recording's first minute of good signal, and its median features by spatial lead set."""

    samples: list[Sample]
    features: dict[str, Floats]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """New minus old. Either `score` and `changed` are set, or `reason` says why not."""

    st_change_uv: dict[str, float]
    differences: dict[str, float] | None
    score: float | None
    changed: bool | None
    reason: str | None


def observations(frames: Iterable[Frame], hop_s: float = SAMPLE_S) -> Iterator[Observation]:
    """Read the windows of one session as a monitor does, without scoring them."""
    session, reader = None, WindowAnalyser()
    for frame in frames:
        session = session or Session(frame, hop_s, untimed)
        session.add(frame)
        for window in session.windows(final=False):
            yield Observation(
                window.end_s, hop_s, *session.step_to(window), reader.analyse(window), None
            )


def read_excerpt(frames: Iterable[Frame]) -> Excerpt:
    """Raises `RecordError` if no window can be measured."""
    good: list[WindowAnalysis] = []
    reasons: Counter[str] = Counter()
    for seen in observations(frames):
        reasons.update(seen.analysis.reasons)
        good += [seen.analysis] * bool(seen.analysis.morphology)
        if len(good) * SAMPLE_S >= LEARNING_S:
            break
    if not good:
        raise RecordError(f"no window of it can be measured ({', '.join(reasons) or 'too short'})")
    measured = [measure_leiden(each.morphology) for each in good if each.morphology]
    rows = {s.name: [each[s.name] for each in measured if s.name in each] for s in SPATIAL_SETS}
    return Excerpt(
        [sample for each in good if (sample := sample_of(each))],
        {name: np.median(values, axis=0) for name, values in rows.items() if values},
    )


def differences_between(old: Excerpt, new: Excerpt) -> Floats | None:
    """Return the 13 serial features, if both recordings have the same spatial leads."""
    source = next((name for name in old.features if name in new.features), None)
    return serial_differences(old.features[source], new.features[source]) if source else None


def compare(old: Excerpt, new: Excerpt, network: Network) -> Comparison:
    """Raises `RecordError` if the two have no usable lead in common."""
    reference = Reference(old.samples)
    changes: dict[str, list[float]] = {}
    for seen in filter(None, map(reference.compare, new.samples)):
        for lead, change_uv in zip(seen.leads, seen.change_uv.tolist(), strict=True):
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
