"""An open recording: its description, and its samples in pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_key

Samples = NDArray[np.float64]
PIECE_SAMPLES = 1 << 16
# The monitor bridges a shorter loss. A longer one stays as missing samples, to be reported.
_LOST_PACKETS_S = (0.25, 4.0)


class RecordError(ValueError):
    """A recording cannot be read. The text names the cause, and never quotes personal data."""


@dataclass(frozen=True)
class Hints:
    """What the user says of a file, which overrides what the file says.

    `gain_uv` is the microvolts in one step of the stored numbers.
    """

    fs_hz: float | None = None
    unit: str | None = None
    gain_uv: float | None = None


@dataclass(frozen=True, kw_only=True)
class Recording:
    """An open recording.

    Each call of `read` starts over, and yields (samples, leads) arrays in microvolts, with NaN
    where a sample is missing. `notes` are warnings for the user.

    A start whose time zone is unknown is in `start_clock`, and not in `start_time_us`. If the
    recording is not `is_calibrated`, its file gives no gain, and its size is only a guess.
    The file's own rate is `decimation` times `fs_hz`.
    """

    name: str
    fs_hz: float
    leads: tuple[str, ...]
    n_samples: int
    read: Callable[[], Iterator[Samples]]
    start_time_us: int | None = None
    start_clock: datetime | None = None
    is_calibrated: bool = True
    decimation: int = 1
    has_lost_packets: bool = False
    highpass_hz: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def duration_s(self) -> float:
        return self.n_samples / self.fs_hz

    def load(self) -> Samples:
        """Return the whole signal at once."""
        return np.concatenate(list(self.read()))

    def select(self, leads: Sequence[str]) -> "Recording":
        """Return the recording as if it held only these leads."""
        keys = [lead_key(name) for name in self.leads]
        absent = [name for name in leads if lead_key(name) not in keys]
        if absent:
            raise RecordError(f"it has no lead {', '.join(absent)}; it has {', '.join(self.leads)}")
        columns = sorted({keys.index(lead_key(name)) for name in leads})
        return replace(
            self,
            leads=tuple(self.leads[column] for column in columns),
            read=lambda: (piece[:, columns] for piece in self.read()),
        )

    def pieces(self, size: int) -> Iterator[Samples]:
        """Yield the signal in pieces of `size` samples; the last may be shorter."""
        rest: Samples = np.empty((0, len(self.leads)))
        for piece in self.read():
            held = np.concatenate([rest, piece])
            whole = len(held) - len(held) % size
            for start in range(0, whole, size):
                yield held[start : start + size]
            rest = held[whole:]
        if len(rest):
            yield rest

    def frames(self, session: str = "file", frame_s: float = 30.0) -> Iterator[Frame]:
        """Yield the recording as one session of frames.

        If it `has_lost_packets`, those are left out, so that the monitor analyses around them.
        """
        for index, piece in self._received(max(1, round(frame_s * self.fs_hz))):
            yield Frame(
                session=session,
                index=index,
                fs_hz=self.fs_hz,
                leads=self.leads,
                samples_uv=piece,
                time_us=self.start_time_us if index == 0 else None,
                highpass_hz=self.highpass_hz,
                last=index + len(piece) >= self.n_samples,
            )

    def _received(self, size: int) -> Iterator[tuple[int, Samples]]:
        """Yield pieces of up to `size` samples, each with the index of its first."""
        shortest, longest = (each * self.fs_hz for each in _LOST_PACKETS_S)
        for number, piece in enumerate(self.pieces(size)):
            first, start = number * size, 0
            for lost_from, lost_to in _empty_runs(piece) if self.has_lost_packets else ():
                is_inside = first + lost_from > 0 and first + lost_to < self.n_samples
                if is_inside and min(shortest, size - 1) < lost_to - lost_from <= longest:
                    if start < lost_from:
                        yield first + start, piece[start:lost_from]
                    start = lost_to
            if start < len(piece):
                yield first + start, piece[start:]


def _empty_runs(piece: Samples) -> list[list[int]]:
    """Return the start and the stop of each run of samples that are missing in every lead."""
    edges = np.diff(np.isnan(piece).all(axis=1), prepend=False, append=False)
    return np.flatnonzero(edges).reshape(-1, 2).tolist()


def spans(n_samples: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each piece in which a long signal is read."""
    for start in range(0, n_samples, PIECE_SAMPLES):
        yield start, min(start + PIECE_SAMPLES, n_samples)
