"""Finds the records of annotated PhysioNet databases, and reads their annotations."""

from dataclasses import dataclass
from pathlib import Path

from streamer.config.text_files import read_text
from streamer.dsp.signal import Floats
from streamer.training.running import DataError

BEAT_SYMBOLS = set("NLRBAaJSVrFejnE/fQ?")


@dataclass(frozen=True, eq=False)
class Annotations:
    """The annotations of one record: the time, WFDB symbol and auxiliary note of each."""

    times_s: Floats
    symbols: list[str]
    notes: list[str]


def list_headers(folder: Path) -> list[Path]:
    """Return the headers under `folder`, but not those in MIT-BIH's `x_mitdb`, which repeats the
    first ten minutes of 23 records."""
    return sorted(h for h in folder.rglob("*.hea") if "x_mitdb" not in h.relative_to(folder).parts)


def find_records(folder: Path, companion: str) -> list[Path]:
    """Return the headers under `folder` that have a file with the suffix `companion`."""
    headers = [h for h in list_headers(folder) if h.with_suffix(companion).is_file()]
    if not headers:
        raise DataError(f"{folder} holds no WFDB record with a {companion} file")
    return headers


def read_header_text(header: Path) -> str:
    """Return a header's text in lower case, for searching its comments."""
    try:
        return read_text(header).casefold()
    except OSError as error:
        raise DataError(f"{header}: {error.strerror}") from None


def read_annotations(header: Path, annotator: str, fs_hz: float) -> Annotations:
    """Read one annotation file."""
    import wfdb

    try:
        annotations = wfdb.rdann(str(header.resolve().with_suffix("")), annotator)
    except Exception as error:  # wfdb raises many types of exception for a bad file
        raise DataError(f"{header.with_suffix('.' + annotator)}: {error}") from None
    notes = [note.strip("\0 ") for note in annotations.aux_note]
    return Annotations(annotations.sample / fs_hz, list(annotations.symbol), notes)
