"""What the formats of ECG carts share: leads held in memory, laid out on one time axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from streamer.records import limits
from streamer.records.formats.placeholder_dates import real_start
from streamer.records.reader import Channel, Contents
from streamer.records.recording import RecordError, Samples, spans


@dataclass(frozen=True, kw_only=True)
class Strip:
    """An unbroken stretch of one lead, as stored. Without `uv_per_count`, its gain is unknown."""

    lead: str
    counts: Samples
    fs_hz: float
    uv_per_count: float | None
    onset_s: float = 0.0


def start_of(fields: Sequence[int], utc_offset_min: int | None = None) -> datetime | None:
    """Return the time for (year, month, day, hour, minute, second), unless it is a placeholder."""
    try:
        year, month, day, hour, minute, second = fields
        zone = None if utc_offset_min is None else timezone(timedelta(minutes=utc_offset_min))
        start = datetime(year, month, day, hour, minute, second, tzinfo=zone)
    except (ValueError, OverflowError):
        return None
    return real_start(start)


def contents_of(
    leads: Sequence[Sequence[Strip]],
    *,
    start: datetime | None,
    highpass_hz: float | None,
    notes: Sequence[str] = (),
) -> Contents:
    """Describe a file from the strips of each lead, which share their rate and their gain.

    The recording begins with the earliest strip. A lead is missing wherever it has no strip.
    """
    leads = [held for strips in leads if (held := [s for s in strips if len(s.counts)])]
    if not leads:
        raise RecordError("its rhythm strip holds no samples")
    limits.check_channels(len(leads))
    every = [strip for strips in leads for strip in strips]
    if not all(strip.fs_hz > 0 for strip in every):
        raise RecordError("it gives no sampling rate: give it with --fs")
    first_s = min(strip.onset_s for strip in every)
    duration_s = max(s.onset_s - first_s + len(s.counts) / s.fs_hz for s in every)
    limits.check_duration(duration_s)
    limits.check_whole_values(sum(round(duration_s * strips[0].fs_hz) for strips in leads))
    if highpass_hz is not None and not 0 < highpass_hz < every[0].fs_hz / 2:
        highpass_hz = None
    channels = [
        Channel(
            label=first.lead,
            fs_hz=first.fs_hz,
            n_samples=round(duration_s * first.fs_hz),
            uv_per_unit=first.uv_per_count or None,
            is_counts=not first.uv_per_count,
            highpass_hz=highpass_hz,
        )
        for first, *_ in leads
    ]
    partial = [
        channel.label
        for channel, strips in zip(channels, leads, strict=True)
        if sum(len(strip.counts) for strip in strips) < channel.n_samples - 1
    ]
    if partial:
        notes = [*notes, f"recorded for only a part of its length: {', '.join(partial)}"]

    def read(columns: list[int]) -> Iterator[Samples]:
        for begin, end in spans(channels[columns[0]].n_samples):
            piece = np.full((end - begin, len(columns)), np.nan)
            for position, column in enumerate(columns):
                for strip in leads[column]:
                    onset = round((strip.onset_s - first_s) * strip.fs_hz) - begin
                    part = strip.counts[max(0, -onset) : max(0, len(piece) - onset)]
                    piece[max(0, onset) :, position][: len(part)] = part
            yield piece

    return Contents(
        channels=channels,
        read=read,
        start=start,
        notes=notes,
    )
