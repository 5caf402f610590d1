"""The ST course of real balloon occlusions, laid on other people's healthy ECGs: a simulation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamer.dsp.signal import Floats
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.recording import Recording
from streamer.training.data.cases import raise_problems
from streamer.training.data.changes import EcgWithBeats, repeated
from streamer.training.data.degrading import injury_wave
from streamer.training.data.manifest_table import Row, number, read_rows
from streamer.training.running import DataError, with_signal

TABLE = "inflations.csv"
CONTROL_S = 150.0
"""How much of the control record comes before the record of the inflation."""

_COLUMNS = ("record", "control_record", "artery", "inflation_start_s", "inflation_length_s")
_SMOOTHED_BEATS = 9


@dataclass(frozen=True, eq=False)
class StCourse:
    """`levels_uv` is (beats, 12): the ST level at `times_s`, less the control record's median."""

    times_s: Floats
    levels_uv: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Occlusion:
    """The balloon is inflated from `start_s` to `stop_s` of `course`. `control` has no balloon."""

    name: str
    artery: str
    start_s: float
    stop_s: float
    course: StCourse
    control: StCourse


def read_occlusions(folder: Path) -> list[Occlusion]:
    """Read `inflations.csv`, and the table of ST levels of each record that it names."""
    occlusions, problems = [], []
    for line, row in read_rows(folder / TABLE, _COLUMNS, ()).items():
        try:
            occlusions.append(_read_occlusion(folder, row))
        except ValueError as error:
            problems.append(f"{folder / TABLE}: line {line}: {error}")
    raise_problems(problems)
    return occlusions


def with_course(ecg: EcgWithBeats, course: StCourse, duration_s: float) -> Recording:
    """Loop an ECG of 12 leads, and add the course's level to each ST segment."""
    looped = repeated(ecg, duration_s)
    recording = looped.recording
    time_s = np.arange(recording.n_samples) / recording.fs_hz
    columns = (course.levels_uv[:, TWELVE_LEADS.index(lead)] for lead in recording.leads)
    levels_uv = np.column_stack([np.interp(time_s, course.times_s, each) for each in columns])
    wave = injury_wave(time_s, looped.beats)
    return with_signal(recording, recording.load() + wave[:, None] * levels_uv)


def _read_occlusion(folder: Path, row: Row) -> Occlusion:
    start_s, length_s = (number(row, column) for column in _COLUMNS[3:])
    if start_s is None or length_s is None or start_s < 0 or length_s <= 0:
        raise ValueError("it needs an inflation_start_s from 0, and an inflation_length_s above 0")
    control, inflation = (_read_course(folder / f"{row[column]}.csv") for column in _COLUMNS[1::-1])
    zero_uv = np.median(control.levels_uv, axis=0)
    control, inflation = (
        StCourse(each.times_s, uniform_filter1d(each.levels_uv - zero_uv, _SMOOTHED_BEATS, axis=0))
        for each in (control, inflation)
    )
    is_before = control.times_s < CONTROL_S
    return Occlusion(
        name=row["record"],
        artery=row["artery"].upper(),
        start_s=CONTROL_S + start_s,
        stop_s=CONTROL_S + start_s + length_s,
        course=StCourse(
            np.append(control.times_s[is_before], CONTROL_S + inflation.times_s),
            np.vstack([control.levels_uv[is_before], inflation.levels_uv]),
        ),
        control=control,
    )


def _read_course(path: Path) -> StCourse:
    columns = "time_s", *(lead.casefold() for lead in TWELVE_LEADS)
    rows = read_rows(path, columns, ()).values()
    try:
        table = np.array([[number(r, c, signed=True) for c in columns] for r in rows], np.float64)
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None
    table = table[np.isfinite(table).all(axis=1)]
    if not len(table) or (np.diff(table[:, 0]) < 0).any():
        raise DataError(f"{path} must have beats with all 12 levels, in order of time_s")
    return StCourse(table[:, 0], table[:, 1:])
