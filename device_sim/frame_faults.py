"""Faults of a device or its gateway, as functions from frames to frames.

Each frame's `time_us` must count from the start of the signal. `at_s` is when a fault begins, and
`for_s` how long it lasts. A fault takes effect at the start of a frame.
"""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import replace

from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_key

_OTHER_GAIN = 0.6


def start_s(frame: Frame) -> float:
    """Return the time of the frame's first sample."""
    return (frame.time_us or 0) / 1e6


def with_other_ecg(frame: Frame) -> Frame:
    """Return the frame with smaller waves, to stand for another person's ECG."""
    return replace(frame, samples_uv=frame.samples_uv * _OTHER_GAIN)


def lead_off(
    frames: Iterable[Frame], *, at_s: float = 0, for_s: float = math.inf, lead: str = ""
) -> Iterator[Frame]:
    """Flatten one lead, or all, and report that in `lead_off`."""
    for frame in frames:
        off = [
            n for n, name in enumerate(frame.leads) if not lead or lead_key(name) == lead_key(lead)
        ]
        if not off:
            raise ValueError(f"there is no lead {lead!r}, only {', '.join(frame.leads)}")
        if at_s <= start_s(frame) < at_s + for_s:
            samples_uv = frame.samples_uv.copy()
            samples_uv[:, off] = 0
            already = frame.leads if frame.lead_off is True else frame.lead_off or ()
            names = tuple(name for n, name in enumerate(frame.leads) if n in off or name in already)
            yield replace(frame, samples_uv=samples_uv, lead_off=names)
        else:
            yield frame


def battery(frames: Iterable[Frame], *, for_s: float = 600) -> Iterator[Frame]:
    """Report a `battery_pc` that falls from 100 to 0."""
    for frame in frames:
        yield replace(frame, battery_pc=round(max(0.0, 100 * (1 - start_s(frame) / for_s)), 1))


def drift(frames: Iterable[Frame], *, every_s: float = 3, samples: int = 1) -> Iterator[Frame]:
    """At intervals, leave a hole of `samples` in the indices. A negative number is an overlap."""
    for frame in frames:
        yield replace(frame, index=max(0, frame.index + samples * int(start_s(frame) / every_s)))


def new_sessions(
    frames: Iterable[Frame], *, every_s: float = 8, break_s: float = 0
) -> Iterator[Frame]:
    """Start a new session at intervals, as an app that restarts. `break_s` of signal is lost."""
    current, first_index = -1, 0
    for frame in frames:
        number, elapsed_s = divmod(start_s(frame), every_s + break_s)
        if elapsed_s >= every_s and not frame.last:
            continue
        if number != current:
            current, first_index = int(number), frame.index
        index = max(0, frame.index - first_index)
        yield replace(frame, session=f"{frame.session}-{current}", index=index)


def reused_session(frames: Iterable[Frame], *, at_s: float = 30) -> Iterator[Frame]:
    """Count from index 0 again, under the same session name."""
    first_indices: dict[str, int] = {}
    for frame in frames:
        if start_s(frame) < at_s:
            yield frame
        else:
            first_index = first_indices.setdefault(frame.session, frame.index)
            yield replace(frame, index=max(0, frame.index - first_index))


def old_index(frames: Iterable[Frame], *, at_s: float = 30, for_s: float = 10) -> Iterator[Frame]:
    """After each frame, send other samples under the index of the frame before it."""
    previous = None
    for frame in frames:
        yield frame
        if previous and not frame.last and at_s <= start_s(frame) < at_s + for_s:
            yield with_other_ecg(previous)
        previous = frame


def second_sender(
    frames: Iterable[Frame], *, at_s: float = 30, for_s: float = math.inf
) -> Iterator[Frame]:
    """Send another ECG as well, in a session of its own, as a second phone with the same id."""
    session, index = "", 0
    for frame in frames:
        yield frame
        if not frame.last and at_s <= start_s(frame) < at_s + for_s:
            session = session or f"{frame.session}-second"
            yield replace(with_other_ecg(frame), session=session, index=index)
            index += len(frame.samples_uv)


def bursts(
    frames: Iterable[Frame], rng: random.Random, *, every_s: float = 20, for_s: float = 2
) -> Iterator[Frame]:
    """Lose `for_s` of frames at random times, with `every_s` between two bursts on average."""
    begins_s = rng.expovariate(1 / every_s)
    for frame in frames:
        while start_s(frame) >= begins_s + for_s:
            begins_s += for_s + rng.expovariate(1 / every_s)
        if start_s(frame) < begins_s or frame.last:
            yield frame
