"""Turning what a reader found into a recording: ECG leads only, named, and in microvolts."""

import numpy as np

from streamer.records import limits
from streamer.records.channels import pick_ecg, turn_upright
from streamer.records.reader import Contents
from streamer.records.recording import Hints, RecordError, Recording, Samples
from streamer.records.scaling import Guess, guess_unit
from streamer.records.units import microvolts_per


def to_recording(name: str, contents: Contents, hints: Hints) -> Recording:
    """Return the ECG channels of a file. Of several sampling rates, only the highest is kept."""
    every, notes = contents.channels, list(contents.notes)
    limits.check_channels(len(every))
    leads = pick_ecg([channel.label for channel in every], keep_unknown=contents.mostly_ecg)
    stored_hz = max(every[i].fs_hz for i in leads)
    if slower := [leads.pop(i) for i in list(leads) if every[i].fs_hz < stored_hz]:
        notes.append(f"leaving out {', '.join(slower)}: sampled more slowly than the other leads")
    columns, channels = list(leads), [every[i] for i in leads]

    n_samples = min(channel.n_samples for channel in channels)
    if n_samples <= 0:
        raise RecordError("it holds no samples")
    fs_hz = hints.fs_hz or stored_hz
    limits.check_rate(fs_hz, is_given=bool(hints.fs_hz))
    limits.check_duration(n_samples / fs_hz)
    if contents.declared_samples and n_samples < contents.declared_samples:
        notes.append(
            f"its signal file is shorter than declared; reading the {n_samples} samples of "
            f"{contents.declared_samples} that are there"
        )

    sizes_uv = [microvolts_per(hints.unit) if hints.unit else c.uv_per_unit for c in channels]
    if hints.gain_uv:
        sizes_uv = [hints.gain_uv * c.gain / c.step for c in channels]
    guess = Guess(0.0, "")
    unknown = [column for column, size in zip(columns, sizes_uv, strict=True) if not size]
    if not all(0 < abs(channel.gain) < np.inf for channel in channels):
        raise RecordError("the gain of one of its leads is zero, or not a number")
    if unknown:
        excerpt = _excerpt(contents, unknown) / [every[i].gain for i in unknown]
        guess = guess_unit(excerpt, fs_hz, any(every[i].is_counts for i in unknown))
        notes.append(guess.warning)
    scales = np.array([size or guess.uv_per_unit for size in sizes_uv]) / [c.gain for c in channels]

    names, signs = turn_upright(list(leads.values()))
    scales *= signs

    start_time_us, start_clock = contents.start_time_us, contents.start
    if start_clock and start_clock.tzinfo:
        start_time_us, start_clock = round(start_clock.timestamp() * 1e6), None

    corners_hz = [c.highpass_hz for c in channels if c.highpass_hz is not None]
    return Recording(
        name=name,
        fs_hz=fs_hz,
        leads=names,
        n_samples=n_samples,
        read=lambda: (piece * scales for piece in contents.read(columns)),
        start_time_us=start_time_us,
        start_clock=start_clock,
        is_calibrated=guess.is_calibrated,
        has_lost_packets=contents.has_lost_packets,
        highpass_hz=max(corners_hz, default=None),
        notes=tuple(notes),
    )


def _excerpt(contents: Contents, columns: list[int]) -> Samples:
    if contents.excerpt is None:
        return next(contents.read(columns))
    return contents.excerpt[:, columns]
