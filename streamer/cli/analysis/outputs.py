"""The machine-readable outputs of `analyze`: JSON lines and CSV."""

import csv
import json
import sys
from collections.abc import Iterable
from tempfile import TemporaryFile
from typing import Protocol

from streamer.protocol.events import Event, to_json
from streamer.records.recording import Recording
from streamer.views.table import order_columns, table_rows

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class Output(Protocol):
    """An output format of `analyze`. It gets each recording in turn, and is then closed."""

    def write(self, recording: Recording, events: Iterable[Event]) -> None: ...

    def close(self) -> None: ...


class JsonOutput:
    """Prints one message per line, as the service would publish it."""

    def write(self, recording: Recording, events: Iterable[Event]) -> None:
        for event in events:
            print(to_json(event.to_dict()))

    def close(self) -> None:
        sys.stdout.flush()


class CsvOutput:
    """Prints one row per window.

    The columns depend on the leads of all recordings, so the rows stay in a temporary file until
    the end.
    """

    def __init__(self) -> None:
        self._rows = TemporaryFile("w+", encoding="ascii")  # noqa: SIM115
        self._columns: dict[str, None] = {}

    def write(self, recording: Recording, events: Iterable[Event]) -> None:
        for row in table_rows(events):
            self._columns |= dict.fromkeys(row)
            print(json.dumps({name: _cell(value) for name, value in row.items()}), file=self._rows)

    def close(self) -> None:
        with self._rows as rows:
            rows.seek(0)
            columns = order_columns(self._columns)
            writer = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
            if self._columns:
                writer.writeheader()
            writer.writerows(json.loads(row) for row in rows)


def _cell(value: object) -> object:
    """Format a value for CSV, so that a spreadsheet cannot run text as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
