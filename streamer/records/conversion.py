"""Turning what a reader found into a recording: ECG leads only, named, and in microvolts."""

import numpy as np

from streamer.records.channels import pick_ecg
from streamer.records.reader import Contents
from streamer.records.recording import Hints, Recording, Samples
from streamer.records.units import infer_unit, microvolts_per


def to_recording(name: str, contents: Contents, hints: Hints) -> Recording:
    """Return the ECG channels of a file. Of several sampling rates, only the highest is kept."""
    every, notes = contents.channels, list(contents.notes)
    leads = pick_ecg([channel.label for channel in every], keep_unknown=contents.mostly_ecg)
    stored_hz = max(every[i].fs_hz for i in leads)
    if slower := [leads.pop(i) for i in list(leads) if every[i].fs_hz < stored_hz]:
        notes.append(f"leaving out {', '.join(slower)}: sampled more slowly than the other leads")
    columns, channels = list(leads), [every[i] for i in leads]

    n_samples = min(channel.n_samples for channel in channels)
    if contents.declared_samples and n_samples < contents.declared_samples:
        notes.append(
            f"its signal file is shorter than declared; reading the {n_samples} samples of "
            f"{contents.declared_samples} that are there"
        )

    sizes_uv = [microvolts_per(hints.unit) if hints.unit else c.uv_per_unit for c in channels]
    if hints.gain_uv:
        sizes_uv = [hints.gain_uv * c.gain / c.step for c in channels]
    inferred_uv = 0.0
    unknown = [column for column, size in zip(columns, sizes_uv, strict=True) if not size]
    if unknown and n_samples:
        inferred_uv, note = infer_unit(_excerpt(contents, unknown), stored_hz)
        notes.append(note)
    scales = np.array([size or inferred_uv for size in sizes_uv]) / [c.gain for c in channels]

    corners_hz = [c.highpass_hz for c in channels if c.highpass_hz is not None]
    return Recording(
        name=name,
        fs_hz=hints.fs_hz or stored_hz,
        leads=tuple(leads.values()),
        n_samples=n_samples,
        read=lambda: (piece * scales for piece in contents.read(columns)),
        start_time_us=contents.start_time_us,
        start_clock=contents.start_clock,
        highpass_hz=max(corners_hz, default=None),
        notes=tuple(notes),
    )


def _excerpt(contents: Contents, columns: list[int]) -> Samples:
    if contents.excerpt is None:
        return next(contents.read(columns))
    return contents.excerpt[:, columns]
