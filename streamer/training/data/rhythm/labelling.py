"""Reading a record as a strip: what each database's labels do and do not say."""

from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from streamer.dsp.signal import FS_HZ, Floats
from streamer.dsp.windows import WINDOW_S
from streamer.features.rhythm.scan import (
    ATRIAL_FIBRILLATION,
    FIBRILLATION,
    NOISE,
    SINUS,
    STANDSTILL,
    VENTRICULAR,
)
from streamer.records.opening import open_recording
from streamer.training.data.rhythm.databases import (
    ALARM_S,
    Reference,
    RhythmRecord,
    read_reference,
)
from streamer.training.data.rhythm.plain_beats import CleanWindow, clean_windows
from streamer.training.data.rhythm.strips import (
    ANY_CLASS,
    HAS_BEATS,
    IS_N,
    IS_Q,
    IS_S,
    IS_V,
    SOMEWHERE,
    UNKNOWN,
    Strip,
)

WITH_BEAT_CLASSES = ("mitdb", "qtdb", "stdb", "cpsc2021")
FIBRILLATION_NAMES = ("[", "VF", "VFIB", "VFL")

_CLASS_BITS = {"N": IS_N, "S": IS_S, "V": IS_V, "F": IS_V | IS_N, "Q": ANY_CLASS}
# An atrial beat with aberrant conduction cannot be told from a ventricular one by its shape.
_SYMBOL_BITS = {"/": IS_Q, "f": IS_Q, "a": IS_S | IS_V}
_NOT_SINUS = ("AFIB", "AFL", "NOD", "SVTA", "IVR", "VT", "P")
_SUPRAVENTRICULAR = ("N", "NSR", "NOD", "B", "BI", "SBR", "PM", "SVTA", "AFIB")
_FLUTTER_HZ = 3.1  # a tachycardia faster than this may as well be called flutter
_ECTOPIC_CODES = {"PVC", "BIGU", "TRIGU", "PRC(S)"}
_LEVEL_UV = 8.0
_ALARM_SPAN_S = 12.0  # a true alarm's episode lies within this time before it


def read_strip(record: RhythmRecord) -> tuple[Strip, list[CleanWindow]]:
    """Return the whole record with its labels, and its clean windows."""
    recording = open_recording(record.header)
    raw = recording.load().T
    raw = np.nan_to_num(raw - np.nanmedian(raw, axis=1, keepdims=True)).astype(np.float32)
    ratio = Fraction(FS_HZ / recording.fs_hz).limit_denominator(1000)
    signal = resample_poly(raw, ratio.numerator, ratio.denominator, axis=1, padtype="line")
    strip = Strip.unlabelled(signal.astype(np.float32), record.patient)
    windows = list(clean_windows(raw, recording.fs_hz))
    if record.database in WITH_BEAT_CLASSES:
        _label_beats(strip, read_reference(record.header, recording.fs_hz, strip.duration_s))
    else:
        _label_clean_windows(strip, windows)
    if record.database in ("vfdb", "cudb"):
        _label_rhythms(strip, read_reference(record.header, recording.fs_hz, strip.duration_s))
    elif record.database == "challenge-2015":
        _label_alarm(strip, record.codes, windows)
    elif record.codes:
        _label_whole_record(strip, record.codes)
    for window in windows:
        strip.mark(NOISE, 0, window.start_s, window.start_s + WINDOW_S)
    # A lead that is exactly level is off, and the monitor never asks the network about it.
    seconds = signal[:, : signal.shape[1] // FS_HZ * FS_HZ].reshape(len(signal), -1, FS_HZ)
    for second in np.flatnonzero(np.ptp(seconds, axis=2).min(axis=0) < _LEVEL_UV).tolist():
        strip.mark(STANDSTILL, UNKNOWN, second, second + 1)
    return strip, windows


def _label_beats(strip: Strip, reference: Reference) -> None:
    pairs = zip(reference.symbols, reference.classes, strict=True)
    classes = np.array([_SYMBOL_BITS.get(symbol) or _CLASS_BITS[name] for symbol, name in pairs])
    strip.set_beats(reference.beats_s, classes)
    strip.mark(ATRIAL_FIBRILLATION, 0)
    for value, name in (1, "AFIB"), (UNKNOWN, "AFL"):
        for span_s in reference.spans_s(name):
            strip.mark(ATRIAL_FIBRILLATION, value, *span_s)
    strip.mark(SINUS, 1)
    for span_s in reference.spans_s(*_NOT_SINUS):
        strip.mark(SINUS, 0, *span_s)
    strip.focus_s = reference.beats_s[(classes == IS_V) | (classes == IS_S)]
    for start_s, stop_s in reference.spans_s("["):
        strip.mark_fibrillation(start_s, stop_s)
        strip.focus_s = np.append(strip.focus_s, np.arange(start_s, stop_s))


def _label_clean_windows(strip: Strip, windows: list[CleanWindow]) -> None:
    if not windows:
        return
    strip.beats_s = np.concatenate([window.beats_s for window in windows])
    strip.classes = np.concatenate([window.classes for window in windows])
    for window in windows:
        span_s = window.start_s, window.start_s + WINDOW_S
        # A long interval may hide a beat that the detector missed.
        if np.diff([span_s[0], *window.beats_s, span_s[1]]).max() < 1.8 * window.beat.rr_s:
            strip.mark(HAS_BEATS, 1, *span_s)
            strip.mark(STANDSTILL, 0, *span_s)
        if np.mean(window.classes == ANY_CLASS) < 0.2:
            strip.mark(VENTRICULAR, 0, *span_s)
            strip.mark(FIBRILLATION, 0, *span_s)


def _label_rhythms(strip: Strip, reference: Reference) -> None:
    """In `cudb` only fibrillation is marked, so tachycardia stays unknown."""
    episodes = reference.spans_s(*FIBRILLATION_NAMES)
    if len(reference.beats_s):
        strip.mark(FIBRILLATION, 0, 0, episodes[0][0] - 15 if episodes else np.inf)
        intervals_s = np.diff(reference.beats_s)
        for i in np.flatnonzero((intervals_s > 0.55) & (intervals_s < 2)):
            for track in (VENTRICULAR, FIBRILLATION, STANDSTILL):
                strip.mark(track, 0, *reference.beats_s[i : i + 2])
    for span_s in reference.spans_s(*_SUPRAVENTRICULAR):
        strip.mark(VENTRICULAR, 0, *span_s)
        strip.mark(FIBRILLATION, 0, *span_s)
    tachycardias = reference.spans_s("VT")
    for start_s, stop_s in tachycardias:
        strip.mark_fibrillation(start_s, stop_s)
        for time_s in np.arange(start_s, stop_s, 4.0).tolist():
            is_fast = _main_frequency_hz(strip.signal, time_s) > _FLUTTER_HZ
            strip.mark(FIBRILLATION, UNKNOWN if is_fast else 0, time_s, min(time_s + 4, stop_s))
    for span_s in episodes:
        strip.mark_fibrillation(*span_s)
    # Each episode's first minute counts most, so that a few long ones do not decide.
    starts = [np.arange(a - 4, min(b, a + 60)) for a, b in [*episodes, *tachycardias]]
    strip.focus_s = np.concatenate([strip.focus_s, *starts])


def _main_frequency_hz(signal: Floats, start_s: float) -> float:
    piece = np.diff(signal[:, int(start_s * FS_HZ) :][:, : 4 * FS_HZ], axis=1)
    hz = np.fft.rfftfreq(4 * FS_HZ, 1 / FS_HZ)
    power = (abs(np.fft.rfft(piece, 4 * FS_HZ)) ** 2).sum(axis=0) / (hz**2 + 4) ** 1.5
    return float(hz[np.argmax(power * (hz > 1.5))])


def _label_alarm(strip: Strip, codes: frozenset[str], windows: list[CleanWindow]) -> None:
    is_ventricular = any(code.startswith("ventricular") for code in codes)
    if "false" in codes:
        for track in (VENTRICULAR, FIBRILLATION, STANDSTILL):
            strip.mark(track, 0)
    elif "bradycardia" in codes or "tachycardia" in codes or "ventricular_tachycardia" in codes:
        strip.mark(FIBRILLATION, 0)
    if "true" in codes and (is_ventricular or "asystole" in codes):
        strip.mark(HAS_BEATS, 0, ALARM_S - _ALARM_SPAN_S)
        track = VENTRICULAR if is_ventricular else STANDSTILL
        strip.mark(track, SOMEWHERE, ALARM_S - _ALARM_SPAN_S)
        strip.drop_beats(ALARM_S - _ALARM_SPAN_S)
    poor_s = sorted({*np.arange(0, ALARM_S, WINDOW_S)} - {window.start_s for window in windows})
    others_s = np.array([*(np.array(poor_s) + WINDOW_S / 2), *strip.beats_s[strip.classes == IS_V]])
    strip.focus_s = np.append(others_s, np.full(1 + len(others_s) * 2, ALARM_S))


def _label_whole_record(strip: Strip, codes: frozenset[str]) -> None:
    """The 2017 Challenge and PTB-XL."""
    is_af = not codes.isdisjoint({"A", "AFIB"})
    strip.mark(ATRIAL_FIBRILLATION, UNKNOWN if codes & {"AFLT", "PACE"} else is_af)
    strip.mark(FIBRILLATION, 0)
    if is_af or codes & {"AFLT", "SVTAC", "PSVT"}:
        strip.mark(SINUS, 0)
    elif codes & {"N", "SR", "STACH", "SBRAD", "SARRH"}:
        strip.mark(SINUS, 1)
    if "O" not in codes:
        strip.mark(VENTRICULAR, 0)
    if "~" in codes:
        strip.mark(NOISE, SOMEWHERE)
    else:
        strip.mark(STANDSTILL, UNKNOWN if "O" in codes else 0)
    if "PACE" in codes:
        strip.classes[strip.classes != IS_Q] = ANY_CLASS
    elif codes.isdisjoint({"A", "O", "~", *_ECTOPIC_CODES}):
        strip.classes &= IS_N | IS_S
        strip.classes[strip.classes == 0] = ANY_CLASS
    if is_af:
        strip.classes[(strip.classes & IS_V == 0) & (strip.classes != IS_Q)] = IS_N
