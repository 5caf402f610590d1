"""Dividing ECG into the data records of an EDF+ file, with annotations for its gaps."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.views.stay import Excerpt
from streamer.web.exports.common import PIECE_VALUES, Floats, pieces_of
from streamer.web.exports.edf_scales import LARGEST_UV

_ADVISED_RECORD_BYTES = 61_440
_LONGEST_RECORD_S = 10


class Layout(NamedTuple):
    """`n_samples` is one lead's share of a record. The first record begins `offset_us` after the
    whole second that the header gives."""

    n_records: int
    n_samples: int
    record_us: int
    offset_us: int

    def time_us(self, sample: int) -> int:
        return self.offset_us + round(sample * self.record_us / self.n_samples)


def choose_layout(excerpt: Excerpt, offset_us: int) -> Layout:
    """Choose the length of a record. EDF gives the rate as whole samples in a duration of eight
    characters, so a rate that is not whole needs a search."""
    fs_hz = excerpt.fs_hz
    sizes = np.arange(math.ceil(fs_hz / 10), math.floor(fs_hz * _LONGEST_RECORD_S) + 1)
    durations_us = np.rint(sizes / fs_hz * 1e6)
    errors = np.abs(sizes * 1e6 / durations_us / fs_hz - 1).round(13)
    is_too_large = 2 * sizes * len(excerpt.leads) > _ADVISED_RECORD_BYTES
    decimals = np.sum([durations_us % 10**power > 0 for power in range(1, 7)], axis=0)
    # The truest rate comes first, then the advised size, then a round duration near 1 s.
    best = np.lexsort((np.abs(durations_us - 1e6), decimals, is_too_large, errors))[0]
    n_samples = int(sizes[best])
    n_records = max(1, math.ceil(excerpt.n_samples / n_samples))
    return Layout(n_records, n_samples, int(durations_us[best]), offset_us)


def annotated_records(
    excerpt: Excerpt, layout: Layout, labels: Sequence[str] | None
) -> Iterator[tuple[Floats, list[bytes]]]:
    """Yield some records at a time, as (records, leads, samples), with each one's annotations.

    A gap is annotated in the record in which it ends. `labels` name the leads that it concerns.
    """
    size, n_leads = layout.n_samples, len(excerpt.leads)
    pieces = pieces_of(excerpt, size * max(1, PIECE_VALUES // (size * n_leads)))
    lead_bits = 1 << np.arange(n_leads)
    done = 0  # records
    gap_start = gap_leads = 0  # the open gap's first sample, and a bit for each of its leads
    while done < layout.n_records:
        piece = next(pieces, np.full((size, n_leads), np.nan))
        piece = np.pad(piece, [(0, -len(piece) % size), (0, 0)], constant_values=np.nan)
        piece.clip(-LARGEST_UV, LARGEST_UV, out=piece)
        numbers = range(done, done + len(piece) // size)
        texts = [f"+{as_seconds(layout.time_us(number * size))}\x14\x14\0" for number in numbers]
        missing: NDArray[np.int64] = np.isnan(piece) @ lead_bits
        if not labels:
            missing = np.minimum(missing, 1)  # gaps in different leads are then one gap
        if numbers.stop >= layout.n_records:
            missing = np.append(missing, 0)  # the end of the file ends a gap
        for change in np.flatnonzero(np.diff(missing, prepend=gap_leads)).tolist():
            sample = done * size + change
            if gap_leads:
                text = _gap_annotation(layout, gap_start, sample, gap_leads, labels or ())
                texts[max(0, change - 1) // size] += text
            gap_start, gap_leads = sample, int(missing[change])
        yield piece.reshape(-1, size, n_leads).transpose(0, 2, 1), [t.encode() for t in texts]
        done = numbers.stop


def _gap_annotation(
    layout: Layout, first: int, end: int, lead_bits: int, labels: Sequence[str]
) -> str:
    from_us, to_us = layout.time_us(first), layout.time_us(end)
    leads = [label for i, label in enumerate(labels) if lead_bits >> i & 1]
    which = f"only in {', '.join(leads)}\x14" if len(leads) < len(labels) else ""
    return f"+{as_seconds(from_us)}\x15{as_seconds(to_us - from_us)}\x14missing\x14{which}\0"


def as_seconds(microseconds: int) -> str:
    return f"{microseconds // 10**6}.{microseconds % 10**6:06}".rstrip("0").rstrip(".")
