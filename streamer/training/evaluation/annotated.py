"""Annotated PhysioNet databases: finding their records, and matching marks in time."""

from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats, Indices
from streamer.training.running import DataError

TOLERANCE_S = 0.15  # ANSI/AAMI EC57


def find_records(folder: Path, companion: str) -> list[Path]:
    """Return the headers under `folder` that have a file with the suffix `companion`."""
    headers = sorted(h for h in folder.rglob("*.hea") if h.with_suffix(companion).is_file())
    if not headers:
        raise DataError(f"{folder} holds no WFDB record with a {companion} file")
    return headers


def read_marks(header: Path, annotator: str, fs_hz: float) -> tuple[Floats, list[str]]:
    """Return the times and the symbols of one annotation file."""
    import wfdb

    try:
        marks = wfdb.rdann(str(header.resolve().with_suffix("")), annotator)
    except Exception as error:  # wfdb raises whatever its parsing runs into
        raise DataError(f"{header.with_suffix('.' + annotator)}: {error}") from None
    return marks.sample / fs_hz, list(marks.symbol)


def match(reference_s: Floats, found_s: Floats) -> tuple[Indices, Indices]:
    """Pair sorted times one to one, each with its nearest; return the positions of the pairs."""
    if not len(reference_s) or not len(found_s):
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    to_found, to_reference = _nearest(found_s, reference_s), _nearest(reference_s, found_s)
    is_mutual = to_reference[to_found] == np.arange(len(reference_s))
    paired = np.flatnonzero(is_mutual & (np.abs(found_s[to_found] - reference_s) <= TOLERANCE_S))
    return paired, to_found[paired]


def _nearest(options: Floats, times: Floats) -> Indices:
    return np.searchsorted((options[1:] + options[:-1]) / 2, times)
