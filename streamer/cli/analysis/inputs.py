"""Opening the recordings and the profile that a command is given."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path

from streamer.cli.options import print_error
from streamer.config.text_files import read_text
from streamer.protocol.control import Profile, decode_profile
from streamer.protocol.errors import ProtocolError
from streamer.records.folders import find_recordings, may_hold_anything
from streamer.records.opening import open_recording
from streamer.records.recording import Hints, RecordError, Recording


def list_inputs(
    paths: list[Path], hints: Hints, fail: Callable[[Path, Exception], None]
) -> Iterator[Path]:
    """Yield each file, and the recordings of each folder. Call `fail` for a folder without any.

    A database often has tables of labels beside its records. In a folder with other recordings, a
    table or a like file that cannot be read is passed over with a warning.
    """
    for path in paths:
        try:
            found = find_recordings(path) if os.path.isdir(path) else [path]  # noqa: PTH112
        except RecordError as error:
            fail(path, error)
            continue
        doubtful = set(filter(may_hold_anything, found))
        tables = {file for file in doubtful if file.suffix.lower() in (".csv", ".tsv")}
        if len(doubtful) == len(found):  # then its tables are meant as recordings
            doubtful -= tables or doubtful
        for file in found:
            try:
                if file in doubtful:
                    open_recording(file, **asdict(hints))
            except RecordError as error:
                print_error(f"{file}: warning: passed over, because {error}")
            else:
                yield file


def open_input(path: Path, leads: str | None, hints: Hints) -> Recording:
    """Open a recording and print its warnings. It is refused if it is shorter than a window."""
    from streamer.dsp.windows import WINDOW_S, window_size

    recording = open_recording(path, **asdict(hints))
    if wanted := [name.strip() for name in (leads or "").split(",") if name.strip()]:
        recording = recording.select(wanted)
    if recording.n_samples < window_size(recording.fs_hz):
        length_s = math.floor(recording.duration_s * 100) / 100
        raise RecordError(f"too short: it lasts {length_s:g} s, and a window needs {WINDOW_S} s")
    for note in recording.notes:
        print_error(f"{path}: warning: {note}")
    return recording


def with_start(recording: Recording, start_us: int | None, profile: Profile) -> Recording:
    """Date a recording by `--start`, or else by its file. A clock without a zone is local time."""
    if start_us is None and recording.start_time_us is None and recording.start_clock:
        start_us = _local_to_unix_us(recording.start_clock, profile)
    return recording if start_us is None else replace(recording, start_time_us=start_us)


def _local_to_unix_us(clock: datetime, profile: Profile) -> int:
    unix_s = clock.replace(tzinfo=UTC).timestamp() - 60 * (profile.utc_offset_min or 0)
    return round(unix_s * 1e6)


def read_profile_and_start(path: Path | None, start: str | None) -> tuple[Profile, int | None]:
    """Return the profile from `--profile`, and the time from `--start` in Unix microseconds.

    If only one of them gives an offset from UTC, it applies to both. Raises `ValueError`.
    """
    try:
        text = read_text(path).rstrip("\x1a") if path else ""
        profile = decode_profile(text.encode(errors="replace"))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except ProtocolError as error:
        raise ValueError(f"{path}: {error.message}") from None
    if start is None:
        return profile, None
    try:
        moment = datetime.fromisoformat(start)
    except ValueError:
        raise ValueError(f"--start {start!r} is no time like 2026-01-05T10:00+01:00") from None
    if (offset := moment.utcoffset()) is None:
        return profile, _local_to_unix_us(moment, profile)
    if profile.utc_offset_min is None:
        profile = replace(profile, utc_offset_min=offset.total_seconds() / 60)
    return profile, round(moment.timestamp() * 1e6)
