"""Opening a recording: finding the reader for a file, and the checks that all formats share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.records.conversion import to_recording
from streamer.records.formats import READERS
from streamer.records.reader import HEAD_BYTES, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Recording, Samples
from streamer.records.units import microvolts_per


def open_recording(
    path: str | Path,
    *,
    fs_hz: float | None = None,
    unit: str | None = None,
    gain_uv: float | None = None,
) -> Recording:
    """Open a WFDB record (with or without `.hea`), or an EDF, DICOM, CSV or TSV file.

    `fs_hz` and `unit` override the file's sampling rate and unit, or supply them if it has none.
    Both opening and reading raise `RecordError` with the cause.
    """
    if unit is not None and not microvolts_per(unit):
        raise RecordError(f"{unit!r} is not a unit of voltage: use mV or uV")
    with _as_record_errors():
        path, hints = _find_file(Path(path)), Hints(fs_hz, unit, gain_uv)
        found = _choose_reader(path).open(path, hints)
        recording = to_recording(path.stem, found, hints) if isinstance(found, Contents) else found
    if not recording.n_samples:
        raise RecordError("it holds no samples")
    if not MIN_FS_HZ <= recording.fs_hz <= MAX_FS_HZ:
        raise RecordError(
            f"its sampling rate of {recording.fs_hz:g} Hz is outside {MIN_FS_HZ:g} to "
            f"{MAX_FS_HZ:g} Hz: resample it, or give the true rate with --fs"
        )

    def read() -> Iterator[Samples]:
        with _as_record_errors():
            yield from recording.read()

    return replace(recording, read=read)


def _find_file(path: Path) -> Path:
    """Return the file that the user means, who may have left off its extension."""
    suffixes = ["", *(reader.optional_suffix for reader in READERS)]
    for suffix in suffixes:
        if (file := path.parent / (path.name + suffix)).is_file():
            return file
    raise RecordError("it is a folder, not a record" if path.is_dir() else "no such file")


def _choose_reader(path: Path) -> Reader:
    with path.open("rb") as file:
        head = Head(path, file.read(HEAD_BYTES))
    if not head.data:
        raise RecordError("the file is empty")
    for reader in READERS:
        if reader.recognises(head):
            return reader
    names = ", ".join(dict.fromkeys(reader.name for reader in READERS))
    raise RecordError(f"it is not in a format that can be read ({names})")


@contextmanager
def _as_record_errors() -> Iterator[None]:
    """Turn whatever a format's library raises into a `RecordError`."""
    try:
        yield
    except RecordError:
        raise
    except OSError as error:
        raise RecordError(error.strerror or "it cannot be read") from error
    except Exception as error:
        # The library's own text may quote the header, and with it a patient's name.
        kind = type(error).__name__
        raise RecordError(f"it is damaged, or not in the format of its name ({kind})") from error
