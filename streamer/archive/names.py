"""The names of the archive's files. They are its only index, and part of the stored format.

    DEVICE/STAY/DAY/FROM_TO_SESSION_FIRST_END_ARRIVED_CHECKSUM.SUFFIX

DAY is the UTC date of FROM. FROM and TO are the Unix times, and FIRST and END the session's
seconds, between which the content lies. SESSION is a digest of the session's name. ARRIVED is the
Unix time at which the last of the content came in, from which the file's age counts.
"""

import hashlib
import re
from datetime import date, timedelta
from typing import NamedTuple, Self

from streamer.protocol.events import DAY_S

SIGNAL, MONITOR = "ecg", "monitor"
"""The suffixes: signal with its results, and a saved monitor from which backfill is analysed."""

LAST_UNIX_S = 250_000_000_000
"""A time must lie between 0 and this, to have a date."""

_KEY = re.compile(
    r"([^/]+)/(\d+)/[\d-]+/(\d+)_(\d+)_([0-9a-f]{12})_(\d+)_(\d+)_(\d+)_([0-9a-f]{8})"
    rf"\.({SIGNAL}|{MONITOR})"
)


class FileName(NamedTuple):
    device: str
    stay: int
    from_unix_s: int
    to_unix_s: int
    session_digest: str
    first_s: int
    end_s: int
    arrived: int
    checksum: str
    suffix: str

    @classmethod
    def parse(cls, key: str) -> Self | None:
        """Return None for a file that is not the archive's."""
        if (match := _KEY.fullmatch(key)) is None:
            return None
        device, stay, low, high, digest, first, end, arrived, checksum, suffix = match.groups()
        numbers = int(first), int(end), int(arrived)
        return cls(device, int(stay), int(low), int(high), digest, *numbers, checksum, suffix)

    @property
    def key(self) -> str:
        folder = f"{self.device}/{self.stay}/{day_of(self.from_unix_s)}"
        return f"{folder}/{'_'.join(map(str, self[2:-1]))}.{self.suffix}"


class ArchiveFile(NamedTuple):
    key: str
    content: bytes


def session_digest(session: str) -> str:
    return hashlib.sha256(ascii(session).encode()).hexdigest()[:12]


def on_calendar(unix_s: float) -> float:
    return min(max(unix_s, 0), LAST_UNIX_S)


def day_of(unix_s: float) -> str:
    return (date(1970, 1, 1) + timedelta(days=on_calendar(unix_s) // DAY_S)).isoformat()
