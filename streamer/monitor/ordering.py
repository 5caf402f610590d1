"""Putting one session's frames back in order."""

import bisect
from collections import deque
from dataclasses import replace

from streamer.protocol.errors import ProtocolError
from streamer.protocol.frames import Frame

REORDER_S = 3.0
_MAX_HELD_S = 10.0  # long frames must not make a hole wait for long
_REMEMBERED_GAPS = 256


class Sequencer:
    """Holds frames that come early, drops duplicates, and gives up on a hole after 3 s."""

    def __init__(self, fs_hz: float) -> None:
        self._fs_hz = fs_hz
        self._next = 0
        self._held: list[Frame] = []  # sorted, and never overlapping
        self._gaps: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_GAPS)
        self._last_index: int | None = None

    @property
    def is_complete(self) -> bool:
        """Whether everything up to a frame marked `last` has been released."""
        return self._last_index is not None and self._next >= self._last_index

    @property
    def awaits_stragglers(self) -> bool:
        """Whether the frame marked `last` has come, but not all before it."""
        return self._last_index is not None and not self.is_complete

    def add(self, frame: Frame) -> bool:
        """Keep the frame's new samples; return False if it is a duplicate."""
        if frame.index == self._next < frame.end_index and not (self._held or frame.last):
            self._held.append(frame)
            return True
        cursor, is_new = max(frame.index, self._next), False
        first = max(0, bisect.bisect(self._held, cursor, key=lambda held: held.index) - 1)
        for held in self._held[first:]:
            if held.index >= frame.end_index:
                break
            is_new |= self._hold(frame, cursor, held.index)
            cursor = max(cursor, held.end_index)
        is_new |= self._hold(frame, cursor, frame.end_index)
        if not is_new and any(a < frame.end_index and frame.index < b for a, b in self._gaps):
            raise ProtocolError(
                "late",
                f"the frame at index {frame.index} came more than {REORDER_S:g} s out of order, "
                "after its place was given up as a gap",
            )
        if frame.last and self._last_index is None:
            self._last_index, is_new = frame.end_index, True
        return is_new

    def release(self, everything: bool = False) -> list[Frame]:
        """Return the frames that are due, in order. Their indices jump where there is a gap."""
        count = 0
        for frame in self._held:
            if frame.index > self._next:
                if not (everything or self._has_waited_enough(frame)):
                    break
                self._gaps.append((self._next, frame.index))
            self._next = frame.end_index
            count += 1
        due, self._held = self._held[:count], self._held[count:]
        return due

    def _hold(self, frame: Frame, start: int, stop: int) -> bool:
        if start >= stop:
            return False
        if (start, stop) != (frame.index, frame.end_index):
            rows = frame.samples_uv[start - frame.index : stop - frame.index]
            time_us = frame.time_us if start == frame.index else None
            frame = replace(frame, index=start, samples_uv=rows, time_us=time_us)
        bisect.insort(self._held, frame, key=lambda held: held.index)
        return True

    def _has_waited_enough(self, after_hole: Frame) -> bool:
        newest = self._held[-1]
        return (
            newest.index - after_hole.index >= REORDER_S * self._fs_hz
            or newest.end_index - after_hole.index > _MAX_HELD_S * self._fs_hz
        )
