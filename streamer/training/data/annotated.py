"""Annotated PhysioNet databases: finding their records, and reading their marks."""

from dataclasses import dataclass
from pathlib import Path

from streamer.dsp.signal import Floats
from streamer.training.running import DataError

BEAT_SYMBOLS = set("NLRBAaJSVrFejnE/fQ?")


@dataclass(frozen=True, eq=False)
class Marks:
    times_s: Floats
    symbols: list[str]
    notes: list[str]


def find_records(folder: Path, companion: str) -> list[Path]:
    """Return the headers under `folder` that have a file with the suffix `companion`."""
    headers = sorted(h for h in folder.rglob("*.hea") if h.with_suffix(companion).is_file())
    if not headers:
        raise DataError(f"{folder} holds no WFDB record with a {companion} file")
    return headers


def read_marks(header: Path, annotator: str, fs_hz: float) -> Marks:
    """Read one annotation file."""
    import wfdb

    try:
        marks = wfdb.rdann(str(header.resolve().with_suffix("")), annotator)
    except Exception as error:  # wfdb raises whatever its parsing runs into
        raise DataError(f"{header.with_suffix('.' + annotator)}: {error}") from None
    notes = [note.strip("\0 ") for note in marks.aux_note]
    return Marks(marks.sample / fs_hz, list(marks.symbol), notes)
