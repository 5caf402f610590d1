"""Opening a recording of any supported kind."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.records.formats.table.reader import open_table
from streamer.records.formats.wfdb.reader import open_wfdb
from streamer.records.recording import Hints, RecordError, Recording, Samples
from streamer.records.units import microvolts_per

_Reader = Callable[[Path, Hints], Recording]
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


def open_recording(
    path: str | Path, *, fs_hz: float | None = None, unit: str | None = None
) -> Recording:
    """Open a WFDB record (with or without `.hea`), or an EDF, DICOM, CSV or TSV file.

    `fs_hz` and `unit` take the place of what the file says or omits. Opening, and later reading,
    raise `RecordError` with the cause.
    """
    if unit is not None and not microvolts_per(unit):
        raise RecordError(f"{unit!r} is not a unit of voltage: use mV or uV")
    with _explained():
        path, reader = _choose_reader(Path(path))
        recording = reader(path, Hints(fs_hz, unit))
    if not recording.n_samples:
        raise RecordError("it holds no samples")
    if not MIN_FS_HZ <= recording.fs_hz <= MAX_FS_HZ:
        raise RecordError(
            f"its sampling rate of {recording.fs_hz:g} Hz is outside {MIN_FS_HZ:g} to "
            f"{MAX_FS_HZ:g} Hz: resample it, or give the true rate with --fs"
        )

    def read() -> Iterator[Samples]:
        with _explained():
            yield from recording.read()

    return replace(recording, read=read)


def _choose_reader(path: Path) -> tuple[Path, _Reader]:
    suffix = path.suffix.lower()
    if not path.is_file():
        header = path.parent / f"{path.name}.hea"
        if header.is_file():
            return header, open_wfdb
        raise RecordError("it is a folder, not a record" if path.is_dir() else "no such file")
    if suffix == ".hea":
        return path, open_wfdb
    with path.open("rb") as file:
        head = file.read(256)
    if not head:
        raise RecordError("the file is empty")
    if suffix in _TEXT_SUFFIXES:
        return path, open_table
    if suffix == ".dcm" or head[128:132] == b"DICM":
        from streamer.records.formats.dicom import open_dicom

        return path, open_dicom
    if suffix == ".edf" or head.startswith(b"0       "):
        from streamer.records.formats.edf import open_edf

        return path, open_edf
    if path.with_suffix(".hea").is_file():
        return path.with_suffix(".hea"), open_wfdb
    if suffix in (".dat", ".mat"):
        raise RecordError(f"its WFDB header {path.stem}.hea is missing")
    raise RecordError("it is not a WFDB record, or an EDF, DICOM, CSV or TSV file")


@contextmanager
def _explained() -> Iterator[None]:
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
