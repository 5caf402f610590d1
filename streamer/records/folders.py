"""Finding the recordings in a folder, and giving them distinct names."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from streamer.records.formats import READERS
from streamer.records.formats.table.reader import TableReader
from streamer.records.formats.wfdb.reader import WfdbSignalReader
from streamer.records.reader import Head
from streamer.records.recording import RecordError

_ALWAYS = (".hea", ".edf", ".bdf", ".dcm", ".dicom", ".scp")
_TEXTS = (".csv", ".tsv", ".txt", ".log", ".json", ".jsonl", ".xml")
_ANY_CONTENT = (*_TEXTS, ".xlsx", ".npy", ".npz", ".mat", ".gz", ".zip")


def may_hold_anything(path: Path) -> bool:
    """Tell whether a file with this name may as well be a list of records, or of labels."""
    return path.suffix.lower() in _ANY_CONTENT


def list_files(folder: Path) -> list[Path]:
    """Return the files in a folder and those below it, in order of their paths.

    Hidden files are passed over, and links to folders are not followed. Raises `RecordError` if a
    folder cannot be read.
    """

    def fail(error: OSError) -> None:
        raise RecordError(f"{error.filename} cannot be read: {error.strerror}")

    found: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=fail):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += (Path(parent, name) for name in files if not name.startswith("."))
    return sorted(found)


def find_recordings(folder: Path) -> list[Path]:
    """Return the files that may be recordings, by their names or their content.

    A WFDB record is listed by its header alone. Raises `RecordError` if there is none.
    """
    found = list(filter(_may_be_recording, list_files(folder)))
    if not found:
        raise RecordError("this folder holds no recording")
    return found


def _may_be_recording(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in (*_ALWAYS, ".csv", ".tsv"):
        return True
    if not path.is_file() or path.name == "DICOMDIR" or path.with_suffix(".hea").is_file():
        return False
    try:  # DICOM files often have no extension, or a number
        head = Head.of(path)
        marked = (each for each in READERS if not isinstance(each, TableReader | WfdbSignalReader))
        return may_hold_anything(path) or any(each.recognises(head) for each in marked)
    except OSError:
        return True  # opening it will say why it cannot be read


def distinct_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Return a name for each file whose stem an earlier one has too: the stem and a number."""
    stems = {path: stem_of(path) for path in paths}
    taken, seen, names = {stem.casefold() for stem in stems.values()}, Counter[str](), {}
    for path, stem in stems.items():
        key = stem.casefold()  # some disks ignore case, and annotations are named like this
        seen[key] += 1
        if seen[key] > 1:
            while f"{key}-{seen[key]}" in taken:
                seen[key] += 1
            names[path] = f"{stem}-{seen[key]}"
    return names


def stem_of(path: Path) -> str:
    """Return `night` for `night.csv`, and for `night.csv.gz` too."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
