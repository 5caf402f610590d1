"""Results and HRV messages as the archive keeps them: deflated lines of JSON."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from streamer import state
from streamer.archive.records import Kind, Record


class ResultsHeader(state.State, tag="results/1", kw_only=True):
    """For each line: its `end_s` as Unix time, and when it was made."""

    ends_unix_s: list[float]
    made_at: list[float]


class ResultLine(NamedTuple):
    end_unix_s: float
    made_at: float
    text: str


def to_record(lines: Sequence[ResultLine]) -> Record:
    header = ResultsHeader(
        ends_unix_s=[line.end_unix_s for line in lines], made_at=[line.made_at for line in lines]
    )
    body = zlib.compress("\n".join(line.text for line in lines).encode(), 1)
    return Record(Kind.RESULTS, state.encode(header), body)


def from_record(record: Record) -> list[ResultLine]:
    header = state.decode(record.header, ResultsHeader)
    texts = zlib.decompress(record.body).decode().split("\n")
    return list(map(ResultLine, header.ends_unix_s, header.made_at, texts))
