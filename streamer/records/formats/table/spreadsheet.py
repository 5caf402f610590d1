"""Reading an Excel workbook as the table that it would be if saved as text."""

import re
import unicodedata
import zipfile
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import lru_cache
from pathlib import Path

from streamer.records.formats.table.cells import number_text
from streamer.records.formats.table.reader import read_table
from streamer.records.limits import check_channels, check_whole_size
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError

_MOST_CELLS = 16_000_000  # all 1,048,576 rows of a sheet, with a time column and 14 leads
_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})(\d{1,12})""")
_DECLARED_STRINGS = re.compile(rb"""uniqueCount\s*=\s*["'](\d{1,30})""")


class SpreadsheetReader(Reader):
    """Reads the first sheet of an .xlsx file that holds an ECG, trying longer sheets first."""

    name = "Excel"
    is_zip = True

    def recognises(self, head: Head) -> bool:
        if not head.data.startswith(b"PK\x03\x04"):
            return False
        try:
            with zipfile.ZipFile(head.path) as archive:
                return "xl/workbook.xml" in archive.namelist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            return head.suffix == ".xlsx"

    def open(self, path: Path, hints: Hints) -> Contents:
        from python_calamine import CalamineWorkbook

        _check_size(path)
        with path.open("rb") as file:
            try:
                book = CalamineWorkbook.from_filelike(file)
                sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # a panic in the library's Rust code is no Exception
                raise RecordError("it is a damaged Excel workbook") from error
        sheets = sorted((s for s in sheets if s.height), key=lambda sheet: -sheet.height)
        errors = []
        for sheet in sheets:
            try:
                contents = read_table(("\t".join(map(_text, r)) for r in sheet.iter_rows()), hints)
            except RecordError as error:
                errors.append(error)
                continue
            if len(sheets) == 1:
                return contents
            number = book.sheet_names.index(sheet.name) + 1
            note = f"it has {len(book.sheet_names)} sheets; reading only sheet {number}"
            return replace(contents, notes=[*contents.notes, note])
        raise errors[0] if errors else RecordError("its sheets are empty")


def _check_size(path: Path) -> None:
    """The library allocates the whole rectangle around a sheet's cells, however few they are."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_whole_size(sum(member.file_size for member in archive.infolist()))
            n_cells = 0
            for member in archive.infolist():
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise zipfile.BadZipFile
                with archive.open(member) as file:
                    data = file.read(member.file_size)  # its packed size may be wrong, and huge
                width = height = 0
                for match in _CELL.finditer(data):
                    width, height = max(width, _column(match[1])), max(height, int(match[2]))
                check_channels(width)
                n_cells += width * height + sum(map(int, _DECLARED_STRINGS.findall(data)))
    except zipfile.BadZipFile as error:
        raise RecordError("it is an Excel workbook that is cut short or damaged") from error
    if n_cells > _MOST_CELLS:
        raise RecordError(f"its sheets span {n_cells:,} cells; the limit is {_MOST_CELLS:,}")


@lru_cache(maxsize=1024)
def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell)
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return f"0:00:{cell.total_seconds():.6f}"
    return " ".join(unicodedata.normalize("NFKC", str(cell)).split())
