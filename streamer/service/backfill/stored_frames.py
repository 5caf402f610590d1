"""Turning a session's archived signal back into frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamer.archive.reader import StayReader
from streamer.archive.spans import Span
from streamer.protocol.frames import Frame
from streamer.service.backfill.jobs import Job

_NAME = "stored"  # the session's own may be too long for a frame, if it was restarted
_FRAME_S = 2.0  # short, so that a gap is given up as soon as it is in a live stream


class StoredFrame(NamedTuple):
    frame: Frame
    is_late: bool


def stored_frames(reader: StayReader, job: Job, first: int, end: int) -> Iterator[StoredFrame]:
    """Yield a session's frames between two indices, in order and without overlap."""
    fs_hz = job.fs_hz
    for chunk in reader.signal(Span(first / fs_hz, end / fs_hz, job.session)):
        header = chunk.header
        stop = min(end, header.end_index)
        if header.fs_hz != fs_hz or stop <= first:
            continue
        samples_uv = chunk.samples_uv().astype(np.float32)
        first = max(first, header.index)
        while first < stop:
            rows = slice(
                first - header.index, min(stop, first + round(_FRAME_S * fs_hz)) - header.index
            )
            time_us = round((header.unix_s + rows.start / fs_hz) * 1e6) if header.is_dated else None
            frame = Frame(
                session=_NAME,
                index=first,
                fs_hz=fs_hz,
                leads=header.leads,
                samples_uv=samples_uv[rows],
                time_us=time_us,
                highpass_hz=header.highpass_hz,
                lead_off=header.lead_off,
            )
            yield StoredFrame(frame, header.is_late)
            first = frame.end_index
