"""Opening a recording: finding the reader for a file, and the checks that all formats share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from streamer.records import limits
from streamer.records.conversion import to_recording
from streamer.records.decimation import decimate
from streamer.records.folders import list_files, stem_of
from streamer.records.formats import READERS
from streamer.records.formats.wfdb.header import whole_records
from streamer.records.packed import Unpacked, is_packed
from streamer.records.reader import Contents, Head
from streamer.records.recording import Hints, RecordError, Recording, Samples
from streamer.records.units import microvolts_per

_DEEPEST_PACKING = 2  # a .gz in a .zip
_MOST_TRIED = 100


def open_recording(
    path: str | Path,
    *,
    fs_hz: float | None = None,
    unit: str | None = None,
    gain_uv: float | None = None,
) -> Recording:
    """Open a recording in any format that can be read, also if it is packed as `.gz` or `.zip`.

    `fs_hz` and `unit` override the file's sampling rate and unit, or supply them if it has none.
    In place of `unit`, `gain_uv` gives the microvolts in one count. A rate above 2,000 Hz is
    lowered. Both opening and reading raise `RecordError` with the cause.
    """
    if unit is not None and not microvolts_per(unit):
        raise RecordError(f"{unit!r} is not a unit of voltage: use mV or uV")
    if gain_uv is not None and not 0 < gain_uv < math.inf:
        raise RecordError("the gain must be the microvolts in one count, above 0")
    if unit and gain_uv:
        raise RecordError("give a unit or a gain, not both")
    with _as_record_errors():
        recording = decimate(_open_file(_find_file(Path(path)), Hints(fs_hz, unit, gain_uv)))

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


def _open_file(path: Path, hints: Hints, depth: int = 0) -> Recording:
    head = Head.of(path)
    if not head.data:
        raise RecordError("the file is empty")
    is_archive = is_packed(head)
    readers = (each for each in READERS if each.is_zip or not is_archive)
    reader = next((each for each in readers if each.recognises(head)), None)
    if reader is None and is_archive:
        return _open_packed(head, hints, depth)
    if reader is None:
        names = ", ".join(dict.fromkeys(reader.name for reader in READERS))
        raise RecordError(f"it is not in a format that can be read ({names})")
    found = reader.open(path, hints)
    recording = to_recording(path.stem, found, hints) if isinstance(found, Contents) else found
    if not recording.n_samples:
        raise RecordError("it holds no samples")
    limits.check_rate(recording.fs_hz, is_given=bool(hints.fs_hz))
    limits.check_duration(recording.duration_s)
    return recording


def _open_packed(head: Head, hints: Hints, depth: int) -> Recording:
    """Open the one recording in a packed file, which may hold other files too."""
    if depth >= _DEEPEST_PACKING:
        raise RecordError("it is packed more than twice over: unpack it first")
    unpacked = Unpacked(head)
    files = list_files(unpacked.folder)
    headers = [file for file in files if file.suffix.lower() == ".hea"]
    files = whole_records(headers) or files
    if len(files) > _MOST_TRIED or (depth and len(files) > 1):
        raise RecordError(f"it holds {len(files)} files: unpack it, and give the folder")
    found, causes = list[Recording](), list[str]()
    for file in files:
        try:
            with _as_record_errors():
                found.append(_open_file(file, hints, depth + 1))
        except RecordError as error:
            causes.append(str(error))
        if len(found) > 1:
            raise RecordError("it holds several recordings: unpack it, and give the folder")
    if not found and len(files) == 1:
        raise RecordError(causes[0])
    if not found:
        reasons = "; ".join([*dict.fromkeys(causes)][:3])
        raise RecordError("it holds no file that can be read" + (f" ({reasons})" if causes else ""))
    (recording,) = found

    def read(folder: Unpacked = unpacked) -> Iterator[Samples]:
        yield from recording.read()  # the folder lasts as long as this function, or its result

    others = [f"passing over {len(causes)} other files in it, which cannot be read"] * bool(causes)
    return replace(recording, name=stem_of(head.path), read=read, notes=(*recording.notes, *others))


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
