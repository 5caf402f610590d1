"""Parsed rows, kept in an unnamed temporary file so that memory does not grow with them."""

import weakref
from collections.abc import Iterator
from tempfile import TemporaryFile

import numpy as np

from streamer.records.recording import Samples, spans


class Spool:
    """Rows of `width` numbers, which are all written before any is read."""

    def __init__(self, width: int) -> None:
        self._file = TemporaryFile()  # noqa: SIM115
        self.width = width
        self.n_rows = 0
        weakref.finalize(self, self._file.close)

    def write(self, rows: list[list[float]] | Samples) -> None:
        values = np.array(rows, dtype=np.float64)
        values[np.isinf(values)] = np.nan
        self._file.write(values.tobytes())
        self.n_rows += len(rows)

    def rows(self, start: int, stop: int) -> Samples:
        row_bytes = 8 * self.width
        self._file.seek(start * row_bytes)
        return np.frombuffer(self._file.read((stop - start) * row_bytes)).reshape(-1, self.width)

    def read(self) -> Iterator[Samples]:
        for start, stop in spans(self.n_rows):
            yield self.rows(start, stop)

    def read_with_gaps(self, gaps: dict[int, int], columns: list[int]) -> Iterator[Samples]:
        """Yield some columns. `gaps` maps a row to the number of rows of NaN to put before it."""
        rows = np.array(sorted(gaps), dtype=np.int64)
        first = 0
        for piece in self.read():
            cuts = rows[(rows >= first) & (rows < first + len(piece))]
            head, *rest = np.split(piece.take(columns, axis=1), cuts - first)
            if len(head):
                yield head
            for row, part in zip(cuts, rest, strict=True):
                for start, stop in spans(gaps[int(row)]):
                    yield np.full((stop - start, len(columns)), np.nan)
                yield part
            first += len(piece)
