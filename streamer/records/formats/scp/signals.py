"""Undoing the compression of SCP-ECG's samples.

A cart may subtract a reference beat from each normal beat, keep only every few samples outside
the QRS complexes (bimodal compression), take differences, and Huffman-code them, in that order.
"""

from dataclasses import dataclass

import numpy as np

from streamer.records.formats.scp import huffman
from streamer.records.formats.scp.sections import Lead, Section
from streamer.records.recording import RecordError, Samples

MOST_HUFFMAN_BYTES = 1 << 20
"""Of one section. Sixteen leads of the largest size that the format allows fit in it."""
MOST_BEATS = 4096

_VERSION_3 = 30
_PADDING_VALUES = 32
"""Padding to a whole number of words decodes as up to this many values."""
_LARGEST_DECIMATION = 16


@dataclass(frozen=True)
class Signals:
    """The section of the reference beat or of the rhythm, with the bytes of each lead."""

    uv_per_count: float
    interval_us: int
    difference_order: int
    is_bimodal: bool
    blocks: list[bytes]
    tables: list[huffman.Table]

    def counts(self, lead: int, most: int) -> Samples:
        """Return up to `most` stored samples of the lead at this position."""
        block = self.blocks[lead]
        if self.tables:
            values = np.array(huffman.decode(block, self.tables, most), np.int64)
        else:
            values = np.frombuffer(block, "<i2", min(most, len(block) // 2)).astype(np.int64)
        is_16_bit = bool((values == values.astype(np.int16)).all())
        if self.difference_order == 2 and len(values) > 1:
            values[1] -= 2 * values[0]  # the first two are samples, not differences
        for _ in range(self.difference_order):
            values = values.cumsum()
        # Differences of 16 bits wrap around.
        return (values.astype(np.int16) if is_16_bit else values).astype(np.float64)


@dataclass(frozen=True)
class Beats:
    """Where the beats are, in sample numbers from 1. Both ends belong to a zone."""

    reference_ms: int
    reference_fiducial: int
    subtracted: list[tuple[int, int, int]]
    """The first sample, the fiducial point and the last sample of each subtraction."""
    protected: list[tuple[int, int]]
    """The zones that bimodal compression left at the full rate."""


def read_signals(section: Section, n_leads: int, tables: list[huffman.Table]) -> Signals:
    nv_per_count, interval_us, order, mode, *sizes = section.unpack(f"HHBB{n_leads}H")
    if order > 2:
        raise RecordError(f"its samples are differences of order {order}; SCP-ECG has up to 2")
    if mode and section.version >= _VERSION_3:
        raise RecordError("it uses the compression of SCP-ECG 3, which cannot be read")
    if tables and sum(sizes) > MOST_HUFFMAN_BYTES:
        raise RecordError(f"its Huffman codes exceed the limit of {MOST_HUFFMAN_BYTES >> 20} MB")
    blocks = section.unpack("".join(f"{size}s" for size in sizes), 6 + 2 * n_leads)
    return Signals(nv_per_count / 1000, interval_us, order, mode == 1, list(blocks), tables)


def read_beats(section: Section, is_bimodal: bool) -> Beats:
    reference_ms, fiducial, count = section.unpack("HHH")
    if count > MOST_BEATS:
        raise RecordError(f"it lists {count} beats; the limit is {MOST_BEATS}")
    zones = [section.unpack("HIII", 6 + 14 * i) for i in range(count)]
    # Only beats of type 0 resemble the reference beat.
    subtracted = [(first, at, last) for kind, first, at, last in zones if kind == 0 and last]
    offsets = range(6 + 14 * count, 6 + 22 * count, 8) if is_bimodal else ()
    protected = [section.unpack("II", offset) for offset in offsets]
    return Beats(reference_ms, fiducial, subtracted, [(a, b) for a, b in protected if b])


def full_rate_counts(rhythm: Signals, position: int, lead: Lead) -> Samples:
    counts = rhythm.counts(position, lead.n_samples)
    # A writer that numbers the first sample 0 declares one too many.
    if len(counts) < lead.n_samples - 1:
        raise RecordError(
            f"its lead {lead.name} holds {len(counts)} of the {lead.n_samples} samples it declares"
        )
    return counts


def bimodal_counts(
    rhythm: Signals, position: int, lead: Lead, beats: Beats, full_interval_us: int
) -> Samples:
    """Return a lead at the full rate. Outside the protected zones, a value is a mean of several."""
    mismatch = RecordError("its bimodal compression does not fit the QRS zones that it lists")
    factor, rest = divmod(rhythm.interval_us, full_interval_us)
    stored = rhythm.counts(position, lead.n_samples)
    if (
        rest
        or not 1 <= factor <= _LARGEST_DECIMATION
        or lead.n_samples > factor * (len(stored) + 1)
    ):
        raise mismatch
    times, done = [], 0
    for first, last in beats.protected:
        begin, end = max(0, first - lead.first), min(lead.n_samples, last - lead.first + 1)
        if begin >= end:
            continue
        if begin < done or (begin - done) % factor:
            raise mismatch
        times += [np.arange(done, begin, factor) + (factor - 1) / 2, np.arange(begin, end) + 0.0]
        done = end
    times.append(np.arange(done, lead.n_samples, factor) + (factor - 1) / 2)
    known = np.concatenate(times)
    if not len(stored) or not -1 <= len(stored) - len(known) <= _PADDING_VALUES:
        raise mismatch
    count = min(len(known), len(stored))
    return np.interp(np.arange(lead.n_samples), known[:count], stored[:count])


def add_reference_beat(counts: Samples, lead: Lead, reference: Samples, beats: Beats) -> None:
    """Add the reference beat, given in the rhythm's counts, wherever it was subtracted."""
    done = 0
    for first, fiducial, last in sorted(beats.subtracted):
        begin, end = max(0, first - lead.first), min(len(counts), last - lead.first + 1)
        if begin >= end:
            continue
        skipped = beats.reference_fiducial - 1 - (fiducial - lead.first - begin)
        if skipped < 0 or begin < done - 1 or skipped + end - begin > len(reference) + 1:
            raise RecordError("its reference beat does not fit the zones it was subtracted from")
        part = reference[skipped : skipped + end - begin]
        counts[begin : begin + len(part)] += part
        done = end
