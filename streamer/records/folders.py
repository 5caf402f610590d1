"""Finding the recordings in a folder."""

import os
from pathlib import Path

from streamer.records.recording import RecordError

TABLE_SUFFIXES = (".csv", ".tsv")
"""A file with one of these may as well be a list of records or labels."""

_SUFFIXES = (".hea", ".edf", ".dcm", ".dicom", *TABLE_SUFFIXES)
_DICOM_MARK, _DICOM_MARK_AT = b"DICM", 128


def find_recordings(folder: Path) -> list[Path]:
    """Return the recordings in a folder and those below it, in order of their paths.

    A WFDB record is listed by its header. Hidden files are passed over, and links to folders are
    not followed. Raises `RecordError` if there is none, or if a folder cannot be read.
    """

    def fail(error: OSError) -> None:
        raise RecordError(f"{error.filename} cannot be read: {error.strerror}")

    found: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=fail):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in files if not name.startswith("."))
        found += filter(_may_be_recording, paths)
    if not found:
        raise RecordError(f"this folder holds no recording ({', '.join(_SUFFIXES)})")
    return sorted(found)


def _may_be_recording(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not path.is_file() or path.name == "DICOMDIR":
        return False
    try:
        with path.open("rb") as file:  # DICOM files often have no extension, or a number
            return file.read(_DICOM_MARK_AT + len(_DICOM_MARK))[_DICOM_MARK_AT:] == _DICOM_MARK
    except OSError:
        return True  # opening it will say why it cannot be read
