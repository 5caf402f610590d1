"""Beat detection against reference annotations, with or without added noise."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import resample_poly

from streamer.dsp.quality.beat_validity import NO_BEATS_S
from streamer.dsp.signal import Floats, Mask
from streamer.dsp.windows import WINDOW_S
from streamer.monitor.detectors.extreme_rate import FAST_BEATS, SLOW_BEATS
from streamer.monitor.settings import Settings
from streamer.protocol.events import Alert
from streamer.records.opening import open_recording
from streamer.records.recording import Recording
from streamer.training.data.annotated import BEAT_SYMBOLS, find_records, read_annotations
from streamer.training.evaluation.matching import match
from streamer.training.running import monitor_events, results_of, run_all, with_signal

TUNING_RECORDS = {
    "101",
    "107",
    "109",
    "114",
    "116",
    "119",
    "124",
    "203",
    "207",
    "209",
    "220",
    "230",
}
"""The MIT-BIH records on which the detector's constants were chosen."""

_NOISES = ("bw", "ma", "em")
_SAME_BEAT_S = 0.15
_RATIOS_DB = (12, 6, 0)


def evaluate_beats(data: Path, noise: Path | None = None) -> dict[str, Any]:
    """Return sensitivity and positive predictivity; with `noise`, also under each noise record."""
    headers = find_records(data, ".atr")
    noises = {name: noise / name for name in _NOISES} if noise else {}
    for path in noises.values():
        open_recording(path)
    counts = dict(zip(headers, run_all(_count, headers, "Beats"), strict=True))
    figures = {
        "all records": _summarise(list(counts.values())),
        "tuning records": _summarise([c for h, c in counts.items() if h.stem in TUNING_RECORDS]),
        "other records": _summarise([c for h, c in counts.items() if h.stem not in TUNING_RECORDS]),
    }
    for name, path in noises.items():
        for ratio_db in _RATIOS_DB:
            title = f"{name} at {ratio_db} dB"
            figures[title] = _summarise(
                run_all(partial(_count, noise=(path, ratio_db)), headers, title)
            )
    return figures


def _count(header: Path, noise: tuple[Path, int] | None = None) -> Counter[str]:
    recording = open_recording(header)
    annotations = read_annotations(header, "atr", recording.fs_hz)
    times_s, symbols = annotations.times_s, annotations.symbols
    beats_s = times_s[[symbol in BEAT_SYMBOLS for symbol in symbols]]
    if noise:
        source = open_recording(noise[0])
        samples = resample_poly(
            source.load(), round(recording.fs_hz), round(source.fs_hz), padtype="line"
        )
        recording = add_noise(recording, beats_s, samples, noise[1])
    settings = Settings(model=None)
    events = monitor_events(recording, settings)
    adjacent = [result for result in results_of(events) if result.start_s % WINDOW_S == 0]
    found_s = np.array([r for result in adjacent for r in result.beats.r_s])
    flutter_s = times_s[[symbol in "[]" for symbol in symbols]]

    def is_counted(times_s: Floats) -> Mask:
        is_flutter = np.searchsorted(flutter_s, times_s) % 2 == 1
        return np.logical_and(~is_flutter, times_s < len(adjacent) * WINDOW_S)

    paired, partners = match(beats_s, found_s)
    totals = Counter(
        beats=int(is_counted(beats_s).sum()),
        missed=int(np.delete(is_counted(beats_s), paired).sum()),
        false=int(np.delete(is_counted(found_s), partners).sum()),
    )
    for alert in events:
        if isinstance(alert, Alert) and alert.state == "raised" and alert.severity == "urgent":
            is_true = _is_confirmed(alert, beats_s, flutter_s, settings)
            totals[f"{'true' if is_true else 'false'} {alert.kind}"] += 1
    return totals


def _is_confirmed(alert: Alert, beats_s: Floats, flutter_s: Floats, settings: Settings) -> bool:
    """Tell whether the annotations show the pause, ventricular flutter, or the rate: in the
    whole window, or in the run of beats that the alert names."""
    span_s = (min(alert.onset_s - 1, alert.at_s - WINDOW_S), alert.at_s)
    first, last = np.searchsorted(flutter_s, span_s)
    if first % 2 or last > first:
        return True
    if alert.kind == "no_beats":
        inside = beats_s[(beats_s >= span_s[0]) & (beats_s < alert.at_s)]
        return bool(np.diff([span_s[0], *inside, alert.at_s]).max() >= NO_BEATS_S - 0.2)
    window_s = beats_s[(beats_s >= alert.at_s - WINDOW_S) & (beats_s < alert.at_s)]
    run_s = beats_s[(beats_s >= alert.onset_s - _SAME_BEAT_S) & (beats_s < alert.at_s)]
    return (
        not settings.min_rate_bpm <= _rate_bpm(window_s) <= settings.max_rate_bpm
        or (len(run_s) >= SLOW_BEATS and _rate_bpm(run_s[:SLOW_BEATS]) < settings.min_rate_bpm)
        or (len(run_s) >= FAST_BEATS and _rate_bpm(run_s[:FAST_BEATS]) > settings.max_rate_bpm)
    )


def _rate_bpm(beats_s: Floats) -> float:
    return float(60 / np.diff(beats_s).mean()) if len(beats_s) > 1 else 0.0


def add_noise(recording: Recording, beats_s: Floats, noise: Floats, ratio_db: int) -> Recording:
    """Repeat (samples, channels) of noise over a recording, `ratio_db` below its signal.

    As in PhysioNet's stress test, the signal's power is an eighth of the squared QRS height, and
    the noise's power is its variance within a second.
    """
    signal, fs_hz = recording.load(), round(recording.fs_hz)
    noise = noise[np.arange(len(signal)) % len(noise)][
        :, np.arange(signal.shape[1]) % noise.shape[1]
    ]
    near = np.rint(beats_s[:, None] * fs_hz).astype(int) + np.arange(-fs_hz // 20, fs_hz // 20)
    heights = np.nanmedian(np.ptp(signal.take(near, axis=0, mode="clip"), axis=1), axis=0)
    seconds = noise[: len(noise) // fs_hz * fs_hz].reshape(-1, fs_hz, noise.shape[1])
    gains = heights / np.sqrt(8 * 10 ** (ratio_db / 10)) / seconds.std(axis=1).mean(axis=0)
    return with_signal(recording, signal + gains * noise)


def _summarise(by_record: list[Counter[str]]) -> dict[str, Any]:
    total = sum(by_record, Counter[str]())
    hits = total["beats"] - total["missed"]
    return {
        "records": len(by_record),
        "beats": total["beats"],
        "sensitivity": round(hits / total["beats"], 4) if total["beats"] else None,
        "positive_predictivity": round(hits / (hits + total["false"]), 4) if hits else None,
        **{
            f"{truth}_{kind}": total[f"{truth} {kind}"]
            for kind in ("no_beats", "extreme_rate")
            for truth in ("true", "false")
        },
    }
