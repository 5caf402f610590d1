"""What the EDF+ and the WFDB writer both need: pieces of the signal, and text for a header."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import count

import numpy as np
from numpy.typing import NDArray

from streamer.views.stay import Excerpt

Floats = NDArray[np.float64]

PIECE_VALUES = 1 << 18  # how many values are converted at a time
LOWEST_16, HIGHEST_16 = -(2**15), 2**15 - 1
FINEST_RANGE_UV = 1.0  # the range given to a signal that is flat, or missing throughout


class SignalChanged(Exception):
    """The second reading of an excerpt does not fit the header that the first one gave."""


def pieces_of(excerpt: Excerpt, n_rows: int) -> Iterator[Floats]:
    """Yield the signal as (n_rows, leads), whatever its blocks' sizes. The last may be shorter."""
    held: list[Floats] = []
    n_free = n_rows
    for block in excerpt.blocks():
        while len(block):
            held.append(block[:n_free])
            block, n_free = block[n_free:], n_free - len(held[-1])
            if not n_free:
                yield np.concatenate(held)
                held, n_free = [], n_rows
    if held:
        yield np.concatenate(held)


def start_of(excerpt: Excerpt) -> datetime | None:
    """Return the start in UTC, or None if it is unknown or its year has not four digits."""
    if excerpt.start_unix_s is None:
        return None
    try:
        start = datetime(1970, 1, 1) + timedelta(seconds=excerpt.start_unix_s)
    except OverflowError:
        return None
    return start if start.year >= 1000 else None


def distinct_labels(leads: Sequence[str], longest: int) -> list[str]:
    """Return distinct names in the printable ASCII that both headers need."""
    labels: list[str] = []
    for position, lead in enumerate(leads, 1):
        label, numbers = re.sub(r"[^!-~]|#", "_", lead)[:longest], count(position)
        stem = label[: longest - 3]
        while label in labels:
            label = f"{stem}~{next(numbers)}"
        labels.append(label)
    return labels


def plain_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)


def decimal(value: float) -> str:
    """Return a number with all its digits, and no exponent."""
    return np.format_float_positional(float(value), trim="-")
