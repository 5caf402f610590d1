"""Running the monitor over one record, and keeping what the figures need."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats
from streamer.dsp.windows import WINDOW_S
from streamer.monitor.settings import Settings
from streamer.protocol.events import Alert
from streamer.records.opening import open_recording
from streamer.training.data.degrading import Noise
from streamer.training.data.lossy import NO_LOSS, Loss
from streamer.training.data.rhythm.databases import (
    ALARM_S,
    Reference,
    RhythmRecord,
    read_reference,
)
from streamer.training.evaluation.beats import add_noise
from streamer.training.running import monitor_events, results_of, with_signal

# The upper rate limits: that of the Challenge's alarms, and one that exercise stays under.
_MAX_RATES_BPM = {"challenge-2015": 140.0, "motion": 220.0, "stdb": 220.0}


@dataclass(frozen=True)
class Job:
    """`noise` is a source of noise, the name of one of its records, and the ratio in dB."""

    record: RhythmRecord
    rhythm_model: str
    noise: tuple[Noise, str, int] | None = None
    loss: Loss = NO_LOSS

    def __str__(self) -> str:
        return str(self.record)


@dataclass(frozen=True)
class AlertSpan:
    """An alert as it was raised, and when it was cleared."""

    raised: Alert
    cleared_s: float = np.inf

    def is_open_during(self, start_s: float, stop_s: float) -> bool:
        return self.raised.at_s <= stop_s and self.cleared_s > start_s


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """`beats_s` and `labels` come from adjacent windows, which end at `covered_s`. `rhythms` has
    each window's middle and its rhythm."""

    record: RhythmRecord
    duration_s: float
    covered_s: float
    reference: Reference | None
    beats_s: Floats
    labels: str
    rhythms: list[tuple[float, str | None]]
    alerts: list[AlertSpan]

    def alerts_of(self, *kinds: str) -> list[AlertSpan]:
        return [alert for alert in self.alerts if alert.raised.kind in kinds]


def run_record(job: Job) -> Run:
    record, reference = job.record, None
    recording = open_recording(record.header)
    if _is_annotated(record.header):
        reference = read_reference(record.header, recording.fs_hz, recording.duration_s)
    if record.database == "challenge-2015":  # some records go on after their alarm
        recording = with_signal(recording, recording.load()[: round(ALARM_S * recording.fs_hz)])
    if job.noise and reference:
        noise, name, ratio_db = job.noise
        samples = noise.samples(name, round(recording.fs_hz))
        recording = add_noise(recording, reference.beats_s, samples, ratio_db)
    settings = Settings(
        model=None,
        serial_model=None,
        hrv_model=None,
        rhythm_model=job.rhythm_model,
        max_rate_bpm=_MAX_RATES_BPM.get(record.database, Settings.max_rate_bpm),
    )
    events = monitor_events(job.loss.apply(recording), settings)
    results, spans = results_of(events), dict[str, AlertSpan]()
    for alert in (event for event in events if isinstance(event, Alert)):
        known = spans.get(alert.id)
        spans[alert.id] = replace(known, cleared_s=alert.at_s) if known else AlertSpan(alert)
    adjacent = [result.beats for result in results if result.start_s % WINDOW_S == 0]
    return Run(
        record=record,
        duration_s=recording.duration_s,
        covered_s=len(adjacent) * WINDOW_S,
        reference=reference,
        beats_s=np.array([r_s for beats in adjacent for r_s in beats.r_s]),
        labels="".join(label for beats in adjacent for label in beats.label),
        rhythms=[(result.end_s - WINDOW_S / 2, result.rhythm) for result in results],
        alerts=list(spans.values()),
    )


def _is_annotated(header: Path) -> bool:
    return header.with_suffix(".atr").is_file()
