"""Compares wave boundaries with cardiologists' annotations in LUDB (Kalyakulina et al. 2020)."""

from pathlib import Path
from typing import Any

import numpy as np

from streamer.dsp.signal import Floats
from streamer.monitor.settings import Settings
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.formats.wfdb.header import read_header
from streamer.records.opening import open_recording
from streamer.records.recording import Recording
from streamer.training.data.annotated import find_records, read_annotations
from streamer.training.evaluation.matching import TOLERANCE_S, match
from streamer.training.learning.figures import ratio, rounded
from streamer.training.running import monitor_events, results_of, run_all, with_signal

_BOUNDARIES = ("QRS onset", "J point", "T end")
_MIN_LEADS = 6  # a boundary counts only if at least this many leads annotate it
_LONGEST_QT_S = 0.7


def evaluate_delineation(data: Path) -> dict[str, Any]:
    """Compare each boundary with the median of its annotations over the leads.

    In numerical order, the first, third and so on are the records that the constants were tuned on.
    """
    headers = sorted(find_records(data, ".ii"), key=lambda path: (len(path.stem), path.stem))
    errors = run_all(_errors_ms, headers, "Delineation")
    figures = {}
    for half, chosen in (("held-out half", errors[1::2]), ("tuning half", errors[::2])):
        for column, boundary in enumerate(_BOUNDARIES if chosen else ()):
            errors_ms = np.concatenate([record[column] for record in chosen])
            found = errors_ms[np.abs(errors_ms) <= 1000 * TOLERANCE_S]
            figures[f"{boundary}, {half}"] = {
                "marks": len(errors_ms),
                "found": rounded(ratio(len(found), len(errors_ms))),
                "mean_error_ms": round(float(found.mean()), 1) if len(found) else None,
                "sd_ms": round(float(found.std()), 1) if len(found) else None,
            }
    return figures


def open_ludb(header: Path) -> Recording:
    """Open a record in microvolts. LUDB's gains scale each lead to 1 mV, so they are undone."""
    recording = open_recording(header)
    gains = np.array([signal.gain for signal in read_header(header).signals])
    return with_signal(recording, recording.load() * gains / 1000)


def _errors_ms(header: Path) -> list[Floats]:
    """Return each boundary's error in each annotated beat; NaN where it was not found."""
    recording = open_ludb(header)
    reference = _reference_s(header, recording.fs_hz)
    measured = np.full(reference.shape, np.nan)
    for result in results_of(monitor_events(recording, Settings(model=None)))[:1]:
        beats = result.beats
        found = np.array([beats.r_s, beats.qrs_onset_s, beats.j_s, beats.t_end_s], np.float64).T
        paired, partners = match(reference[:, 0], found[:, 0])
        measured[paired] = found[partners]
    errors = 1000 * (measured - reference)
    return [errors[~np.isnan(reference[:, column]), column] for column in (1, 2, 3)]


def _reference_s(header: Path, fs_hz: float) -> Floats:
    """Return (beats, 4): R peak, QRS onset, J point and T end; NaN where too few leads agree."""
    rows: list[list[float]] = []
    for lead in TWELVE_LEADS:
        labels = read_annotations(header, lead.lower(), fs_hz)
        times_s, symbols = labels.times_s, labels.symbols
        first = len(rows)
        for i, symbol in enumerate(symbols):
            start_s = times_s[i - 1] if symbols[i - 1 : i] == ["("] else np.nan
            stop_s = times_s[i + 1] if symbols[i + 1 : i + 2] == [")"] else np.nan
            if symbol == "N":
                rows.append([times_s[i], start_s, stop_s, np.nan])
            elif symbol == "t" and len(rows) > first and times_s[i] - rows[-1][0] < _LONGEST_QT_S:
                rows[-1][3] = stop_s
    annotated = np.array(sorted(rows, key=lambda row: row[0])).reshape(-1, 4)
    beats = np.split(annotated, np.flatnonzero(np.diff(annotated[:, 0]) > TOLERANCE_S) + 1)
    medians = [
        [_median_of_leads(column) for column in beat.T] for beat in beats if len(beat) >= _MIN_LEADS
    ]
    return np.array(medians).reshape(-1, 4)


def _median_of_leads(times_s: Floats) -> float:
    known = times_s[~np.isnan(times_s)]
    return float(np.median(known)) if len(known) >= _MIN_LEADS else np.nan
