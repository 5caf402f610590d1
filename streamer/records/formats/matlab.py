"""MATLAB files that have no WFDB header beside them."""

from pathlib import Path

from streamer.records import limits
from streamer.records.formats import mat_file
from streamer.records.formats.variables import describe
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError

_LEVEL_5_ENDS = (b"\x00\x01IM", b"\x01\x00MI")
_HDF5_MARKS = (b"MATLAB 7.3 MAT-file", b"\x89HDF")


class MatReader(Reader):
    """Reads the ECG among a file's variables, with the rate, unit and leads that others give."""

    name = "MATLAB"

    def recognises(self, head: Head) -> bool:
        if _is_level_5(head.data) or head.data.startswith(_HDF5_MARKS[0]):
            return True
        is_unmarked = mat_file.level_4_order(head.data) or head.data.startswith(_HDF5_MARKS)
        return head.suffix == ".mat" and bool(is_unmarked)

    def open(self, path: Path, hints: Hints) -> Contents:
        with path.open("rb") as file:
            head = file.read(mat_file.HEADER_BYTES)
        if head.startswith(_HDF5_MARKS):
            raise RecordError("it is a MATLAB 7.3 (HDF5) file: save it again with the option -v7")
        limits.check_whole_size(path.stat().st_size)
        if _is_level_5(head):
            parsed = mat_file.Level5(path.read_bytes())
            variables = parsed.variables
            if parsed.has_objects and not variables:
                raise RecordError("it holds only MATLAB objects, such as tables: save plain arrays")
        else:
            variables = mat_file.read_level_4(path.read_bytes())
        # PhysioNet's files hold counts in `val`, and only their header gives the rate and the gain.
        if list(variables) == ["val"] and not hints.fs_hz:
            raise RecordError(f"its WFDB header {path.stem}.hea is missing")
        if "datastart" in variables and variables["datastart"].size > 1:
            raise RecordError(
                "it is a LabChart export of several channels or blocks: export the ECG alone"
            )
        return describe(variables, hints)


def _is_level_5(head: bytes) -> bool:
    return head[mat_file.HEADER_BYTES - 4 : mat_file.HEADER_BYTES] in _LEVEL_5_ENDS
