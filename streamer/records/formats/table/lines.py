"""The lines of a text file, within the limit on their length."""

import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamer.config.text_files import detect_encoding
from streamer.records.limits import LONGEST_LINE_BYTES
from streamer.records.recording import RecordError

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 5000, 1 << 20


def read_lines(path: Path) -> Iterator[str]:
    """Yield each line without its end, and with full-width digits and brackets made plain."""
    with path.open(encoding=detect_encoding(path), errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE_BYTES + 1), ""), 1):
            if len(line) > LONGEST_LINE_BYTES:
                raise RecordError(
                    f"line {number} is longer than the limit of {LONGEST_LINE_BYTES >> 20} MB"
                )
            line = line.rstrip("\n\x1a\0")
            yield line if line.isascii() else unicodedata.normalize("NFKC", line).lstrip("\ufeff")


def take_sample(lines: Iterable[str]) -> list[str]:
    """Take the first lines, from which a table's shape is worked out."""
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        size += len(line)
        if len(sample) >= _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    return sample
