"""Day-long recordings: the Long-Term ST Database's labels, and each recording's HRV parameters."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamer.config.text_files import read_text
from streamer.features.hrv import SEGMENT_S, measure_hrv
from streamer.monitor.comparison import observations
from streamer.monitor.hrv.day import Day
from streamer.monitor.hrv.segments import Segment, SegmentCutter
from streamer.records.formats.wfdb.header import read_header
from streamer.records.opening import open_recording
from streamer.training.data.annotated import (
    BEAT_SYMBOLS,
    find_records,
    read_annotations,
    read_header_text,
)
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.manifest import read_manifest, reject_positive
from streamer.training.running import DataError

_LTST_NAME = re.compile(r"s[23](\d{3})\d")
_AGE_AND_SEX = re.compile(r"age: *(\d+)?.*?sex: *([mf]\b)?")
_DIAGNOSES = re.compile(r"^#\s?diagnoses:(.*(?:\n#\s{2,}.*)*)", re.MULTILINE)
_POSITIVE = re.compile(r"coronary artery disease|myocardial infarction")
_UNSURE = re.compile(r"angina|syndrome x")
_START = re.compile(r"^[^#\s]\S*(?:[ \t]+\S+){3}[ \t]+(\d+):(\d+):(\d+)", re.MULTILINE)
_UNREADABLE = ("Q", "?")


def ltst_patient(name: str) -> str:
    """Return the patient of a Long-Term ST record. A name's last digit numbers their recordings."""
    return match[1] if (match := _LTST_NAME.fullmatch(name)) else name


def read_holters(path: Path, positive: str | None) -> Dataset:
    """Read a manifest, or a folder of the Long-Term ST Database (Jager et al. 2003)."""
    if path.is_file():
        return read_manifest(path, positive)
    reject_positive(path, positive)
    cases = [case for header in find_records(path, ".atr") if (case := _read_case(header))]
    if not cases:
        raise DataError(f"no header in {path} lists diagnoses, as the Long-Term ST Database's do")
    return Dataset(
        cases=tuple(cases),
        source=f"Long-Term ST Database (Jager et al. 2003): beat labels of {len(cases)} records.",
        labels="Positive: coronary artery disease or infarction among the header's diagnoses. "
        "Patients with only angina or Syndrome X are left out, and the rest are negative.",
        target="coronary artery disease",
    )


def day_parameters(case: Case) -> dict[str, float] | None:
    """Return the mean HRV parameters of the first 24 hours, or None if too little is usable.

    The beats come from the record's `.atr` file if it has one, and otherwise from its signal.
    """
    is_wfdb = case.path.suffix == ".hea"
    start = _START.search(read_text(case.path)) if is_wfdb else None
    start_s = int(start[1]) * 3600 + int(start[2]) * 60 + int(start[3]) if start else None
    is_labelled = is_wfdb and case.path.with_suffix(".atr").is_file()
    day, summary = Day(), None
    for segment in _labelled_segments(case) if is_labelled else _detected_segments(case):
        local_s = None if start_s is None else start_s + segment.start_s + SEGMENT_S / 2
        if summary := next((d for d in day.add(segment, 0.0, local_s) if d.is_complete), None):
            break
    summary = summary or day.summary()
    return summary.whole.parameters if summary.is_enough else None


def _read_case(header: Path) -> Case | None:
    text = read_header_text(header)
    listed, age_and_sex = _DIAGNOSES.search(text), _AGE_AND_SEX.search(text)
    if listed is None:
        return None
    lines = (line.strip("# \t\r") for line in listed[1].splitlines())
    diagnoses = "\n".join(line for line in lines if not line.startswith("no "))
    is_positive = bool(_POSITIVE.search(diagnoses))
    if not is_positive and _UNSURE.search(diagnoses):
        return None
    age, sex = age_and_sex.groups() if age_and_sex else (None, None)
    return Case(
        path=header,
        patient=ltst_patient(header.stem),
        label=is_positive,
        age=float(age) if age else None,
        sex={"m": "male", "f": "female"}.get(sex or ""),
    )


def _labelled_segments(case: Case) -> Iterator[Segment]:
    annotations = read_annotations(
        case.path, "atr", case.hints.fs_hz or read_header(case.path).fs_hz
    )
    is_beat = np.isin(annotations.symbols, list(BEAT_SYMBOLS))
    beats_s, is_readable = (
        annotations.times_s[is_beat],
        ~np.isin(annotations.symbols, _UNREADABLE)[is_beat],
    )
    is_trusted = is_readable[1:] & is_readable[:-1]
    ends_s, rr_s = beats_s[1:][is_trusted], np.diff(beats_s)[is_trusted]
    for start_s in range(0, int(beats_s.max(initial=0)), SEGMENT_S):
        part = slice(*np.searchsorted(ends_s, (start_s, start_s + SEGMENT_S)))
        yield Segment(start_s, measure_hrv(ends_s[part] - start_s, rr_s[part]))


def _detected_segments(case: Case) -> Iterator[Segment]:
    recording = open_recording(case.path, fs_hz=case.hints.fs_hz, unit=case.hints.unit)
    cutter = SegmentCutter()
    for window in observations(recording.frames()):
        yield from cutter.add(window)
