"""When each frame of a run is due, and which windows it completes.

This follows from the protocol alone, so the test does not depend on the code that it measures.
"""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from device_sim.load.signals import LoopedSignal
from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.protocol.frames import MAX_FRAME_S
from streamer.protocol.topics import DEVICE_ID_RULE, Topics, is_device_id

WINDOW_S, LOOK_AHEAD_S = 10, 2
DEFAULT_HOP_S = DEFAULT_RECEIPT_S = 5.0
MAX_DEVICES, MAX_DURATION_S = 100_000, 86_400.0

_MAX_WINDOWS = 10**8  # tracking a window takes one byte of memory
_MIN_FRAME_S = 0.01
_STAGGER_SHARE, _MAX_DEFAULT_STAGGER_S = 0.1, 300.0
# Multiples of the golden ratio, modulo 1, are spread evenly however many of them are taken.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The settings of one run. Each device sends `duration_s` of signal, in whole frames.

    The devices start over `stagger_s`, or else over a tenth of the duration. Each asks for a
    receipt every `receipt_s`, unless that is 0.
    """

    signals: Sequence[LoopedSignal]
    devices: int
    duration_s: float
    frame_s: float = 1.0
    hop_s: float = DEFAULT_HOP_S
    stagger_s: float | None = None
    receipt_s: float = DEFAULT_RECEIPT_S
    name: str = "load"
    topics: Topics = field(default_factory=Topics)

    def __post_init__(self) -> None:
        if not 1 <= self.devices <= MAX_DEVICES:
            raise ValueError(f"there must be from 1 to {MAX_DEVICES} devices, not {self.devices}")
        if not WINDOW_S <= self.duration_s <= MAX_DURATION_S:
            raise ValueError(
                f"--duration must be from {WINDOW_S} to {MAX_DURATION_S:g} s: no window can be "
                f"expected from less than {WINDOW_S} s of signal"
            )
        if not _MIN_FRAME_S <= self.frame_s <= MAX_FRAME_S:
            raise ValueError(f"--frame-ms must be from 10 to {1000 * MAX_FRAME_S:g}")
        if not 1 <= self.hop_s <= WINDOW_S:
            raise ValueError(f"--hop must be from 1 to {WINDOW_S} s")
        for name, value in (("--stagger", self.stagger_s), ("--receipt-every", self.receipt_s)):
            if value is not None and not 0 <= value <= MAX_DURATION_S:
                raise ValueError(f"{name} must be from 0 to {MAX_DURATION_S:g} s")
        if not is_device_id(last := f"{self.name}-{self.devices}"):
            raise ValueError(f"{last!r} is no device id, which is {DEVICE_ID_RULE}")
        if self.devices * self.duration_s / self.hop_s > _MAX_WINDOWS:
            raise ValueError(f"a run can have {_MAX_WINDOWS:,} windows: shorten --duration")
        if self.frame_bytes > MAX_PAYLOAD_BYTES:
            raise ValueError("a frame would exceed 1 MiB: lower --frame-ms")

    @property
    def n_frames(self) -> int:
        return math.ceil(_exact(self.duration_s) / _exact(self.frame_s))

    @property
    def frame_bytes(self) -> int:
        """The size of the largest frame."""
        fields = {
            "session": "-" * 12,
            "index": 2**31,
            "time_us": 2**60,
            "last": True,
            "receipt": True,
        }
        return max(
            len(signal.encode(0, math.ceil(self.frame_s * signal.fs_hz), **fields))
            for signal in self.signals
        )

    @property
    def spread_s(self) -> float:
        """The span over which the devices start. If it is over a hop, it is cut to whole hops."""
        hop_s, usual_s = max(self.hop_s, self.frame_s), _STAGGER_SHARE * self.duration_s
        span_s = self.stagger_s
        span_s = max(hop_s, min(usual_s, _MAX_DEFAULT_STAGGER_S)) if span_s is None else span_s
        return span_s // hop_s * hop_s or span_s

    def offset_s(self, number: int) -> float:
        """Return when a device starts. Those that have started are always spread over the hop."""
        hop_s = min(self.spread_s, max(self.hop_s, self.frame_s))
        hops = round(self.spread_s / hop_s) if hop_s else 0
        return (number * hops // self.devices + number * _GOLDEN % 1) * hop_s

    @property
    def steady_s(self) -> tuple[float, float]:
        """The steady part of the run: from when all devices yield windows until the first stops."""
        return self.spread_s + WINDOW_S + LOOK_AHEAD_S, self.n_frames * self.frame_s


class Sender:
    """One device in one run. Times count from the run's start, and `sent` counts frames."""

    def __init__(self, plan: Plan, number: int) -> None:
        self.name = f"{plan.name}-{number + 1}"
        self.session = secrets.token_hex(6)
        self.topic = plan.topics.of(self.name, "frames")
        self.offset_s = plan.offset_s(number)
        self.sent = 0
        self._receipt_frames = math.ceil(_exact(plan.receipt_s) / _exact(plan.frame_s))
        self._number = number
        self._signal = signal = plan.signals[number % len(plan.signals)]
        self._position = int(number // len(plan.signals) * _GOLDEN % 1 * signal.n_samples)
        self._frame_s, self._n_frames = plan.frame_s, plan.n_frames
        # Use integers, as the service does. A rounding error could tie a window to the wrong frame.
        fs = _exact(signal.fs_hz)
        self._frame = (_exact(plan.frame_s) * fs).as_integer_ratio()
        hop = _exact(plan.hop_s) * fs
        self._parts = math.lcm(hop.denominator, fs.denominator)
        self._hop_parts, self._second_parts = int(hop * self._parts), int(fs * self._parts)

    @property
    def is_finished(self) -> bool:
        return self.sent == self._n_frames

    def next_frame(self, start_us: int) -> bytes:
        """Return the next frame. `start_us` is the Unix time of the run's start."""
        self.sent += 1
        flags = {"receipt": True} if self.asks_receipt(self.sent) else {}
        return self._encode(self.sent - 1, self.sent, start_us, last=self.is_finished, **flags)

    def closing_frame(self, start_us: int) -> bytes:
        """Return an empty frame that ends the session early."""
        return self._encode(self.sent, self.sent, start_us, last=True)

    def asking_frame(self, start_us: int) -> bytes:
        """Return an empty frame that only asks for a receipt."""
        return self._encode(self.sent, self.sent, start_us, backfill=True, receipt=True)

    def asks_receipt(self, n_frames: int) -> bool:
        """Tell whether the last of the first `n_frames` frames asks for a receipt."""
        every = self._receipt_frames
        return every > 0 and ((n_frames + self._number) % every == 0 or n_frames == self._n_frames)

    def due_s(self, n_frames: int) -> float:
        """Return when the last of the first `n_frames` frames is due to be sent."""
        return self.offset_s + n_frames * self._frame_s

    def completed_s(self, window: int) -> float:
        """Return when the frame that completes a window is due."""
        needed = window * self._hop_parts + (WINDOW_S + LOOK_AHEAD_S) * self._second_parts
        n_frames = -(-(needed // self._parts) * self._frame[1] // self._frame[0])
        return self.due_s(min(n_frames, self._n_frames))

    def count_windows(self, n_frames: int) -> int:
        """Return how many windows the first `n_frames` frames complete."""
        reach_s = WINDOW_S + (0 if n_frames == self._n_frames else LOOK_AHEAD_S)
        room = (self.index(n_frames) + 1) * self._parts - 1 - reach_s * self._second_parts
        return max(0, room // self._hop_parts + 1)

    def index(self, n_frames: int) -> int:
        """Return how many samples the first `n_frames` frames hold."""
        return n_frames * self._frame[0] // self._frame[1]

    def _encode(self, first: int, stop: int, start_us: int, **flags: bool) -> bytes:
        index = self.index(first)
        return self._signal.encode(
            self._position + index,
            self.index(stop) - index,
            session=self.session,
            index=index,
            time_us=start_us + round((self.offset_s + index / self._signal.fs_hz) * 1e6),
            **flags,
        )


def schedule(plan: Plan, senders: Sequence[Sender]) -> Iterator[tuple[float, Sender]]:
    """Yield each frame's due time and its sender, in order of time."""
    places = [(*divmod(sender.offset_s, plan.frame_s), sender) for sender in senders]
    places.sort(key=lambda place: place[1])
    n_frames = plan.n_frames
    for tick in range(1, n_frames + math.ceil(plan.spread_s / plan.frame_s) + 1):
        for ticks_late, phase_s, sender in places:
            if 0 < tick - ticks_late <= n_frames:
                yield tick * plan.frame_s + phase_s, sender


def _exact(value: float) -> Fraction:
    return Fraction(str(value))
