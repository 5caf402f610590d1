"""The largest files that are read. Each limit lies well above real use, and is checked early."""

from streamer.protocol.frames import MIN_FS_HZ
from streamer.records.recording import RecordError

HIGHEST_FS_HZ = 8192.0
LONGEST_DAYS = 45
MOST_CHANNELS = 1024
LONGEST_LINE_BYTES = 4 << 20
LARGEST_XML_BYTES = 32 << 20
LARGEST_WHOLE_BYTES = 128 << 20
"""For a format that must be held in memory whole, such as a spreadsheet, once unpacked."""
MOST_WHOLE_VALUES = 64_000_000
"""Samples of all channels that such a format may expand to."""
LARGEST_UNPACKED_BYTES = 8 << 30
HIGHEST_PACKING_RATIO = 200
MOST_PACKED_FILES = 10_000


def check_channels(count: int) -> None:
    if count > MOST_CHANNELS:
        raise RecordError(f"it has {count} channels or columns; the limit is {MOST_CHANNELS}")


def check_rate(fs_hz: float, is_given: bool) -> None:
    """`is_given` says that the rate is the user's, and not the file's."""
    if not MIN_FS_HZ <= fs_hz <= HIGHEST_FS_HZ:
        rate = "the --fs" if is_given else "its sampling rate"
        raise RecordError(
            f"{rate} of {fs_hz:g} Hz is outside {MIN_FS_HZ:g} to "
            f"{HIGHEST_FS_HZ:g} Hz" + ("" if is_given else ": export it at a rate within that")
        )


def check_duration(seconds: float) -> None:
    if not seconds <= LONGEST_DAYS * 86_400:
        raise RecordError(
            f"with its pauses it lasts {seconds / 86_400:.3g} days; the limit is {LONGEST_DAYS}"
        )


def check_whole_size(n_bytes: int, limit_bytes: int = LARGEST_WHOLE_BYTES) -> None:
    if n_bytes > limit_bytes:
        size_mb, limit_mb = n_bytes >> 20, limit_bytes >> 20
        raise RecordError(f"it holds {size_mb} MB; the limit for its format is {limit_mb} MB")


def check_whole_values(count: int) -> None:
    if count > MOST_WHOLE_VALUES:
        raise RecordError(
            f"it has {count:,} values; the limit for its format is {MOST_WHOLE_VALUES:,}"
        )
