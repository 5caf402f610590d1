"""Putting one session's frames back in order."""

import bisect
from dataclasses import replace

from streamer.dsp.holes import BRIDGED_S
from streamer.protocol.errors import ProtocolError
from streamer.protocol.frames import Frame
from streamer.state import State, Stateful

REORDER_S = 3.0
"""A missing frame is given up once this much later signal has overtaken it."""

_RESEND_S = 15.0  # that wait, if the gateway has promised to send the frame again
_LONG_FRAME_S = 7.0  # however long the frames are, they prolong a wait by no more than this
_REMEMBERED_GAPS = 256
_DRIFT_GAPS = 2  # after this many tiny gaps that nothing filled, no more are waited for


class ReorderBufferState(State, tag="reorder_buffer/1", kw_only=True):
    """Everything before `next_index` has been released, except for the `gaps` that were given up.

    `held` is sorted, and never overlaps. `final_index` is the end of the frame marked `last`.
    """

    next_index: int = 0
    held: list[Frame] = []
    gaps: list[tuple[int, int]] = []
    final_index: int | None = None


class ReorderBuffer(Stateful[ReorderBufferState]):
    """Holds frames that come early, drops duplicates, and gives up on those that stay missing."""

    def __init__(self, fs_hz: float) -> None:
        self._fs_hz = fs_hz
        self._state = ReorderBufferState()

    @property
    def next_index(self) -> int:
        return self._state.next_index

    @property
    def is_complete(self) -> bool:
        """Whether everything up to a frame marked `last` has been released."""
        state = self._state
        return state.final_index is not None and state.next_index >= state.final_index

    @property
    def is_ending(self) -> bool:
        """Whether the frame marked `last` has come, but not all before it."""
        return self._state.final_index is not None and not self.is_complete

    @property
    def is_promised(self) -> bool:
        """Whether the newest frame waits behind a gap, which it says will be filled."""
        state = self._state
        resend_from = state.held[-1].resend_from if state.held else None
        return resend_from is not None and resend_from <= state.next_index

    def add(self, frame: Frame) -> bool:
        """Keep the frame's new samples; return False if it is a duplicate."""
        state = self._state
        if frame.index == state.next_index < frame.end_index and not (state.held or frame.last):
            state.held.append(frame)
            return True
        cursor, is_new = max(frame.index, state.next_index), False
        first = max(0, bisect.bisect(state.held, cursor, key=lambda held: held.index) - 1)
        for held in state.held[first:]:
            if held.index >= frame.end_index:
                break
            is_new |= self._hold(frame, cursor, held.index)
            cursor = max(cursor, held.end_index)
        is_new |= self._hold(frame, cursor, frame.end_index)
        if not is_new and any(a < frame.end_index and frame.index < b for a, b in state.gaps):
            raise ProtocolError(
                "late",
                f"the frame at index {frame.index} came more than {REORDER_S:g} s out of order, "
                "after its place was given up as a gap",
            )
        if frame.last and state.final_index is None:
            state.final_index, is_new = frame.end_index, True
        return is_new

    def release(self, everything: bool = False) -> list[Frame]:
        """Return the frames that need wait no longer, in order. Their indices jump at a gap."""
        state, count = self._state, 0
        if len(state.held) == 1 and state.held[0].index == state.next_index:  # as is usual
            state.next_index = state.held[0].end_index
            return [state.held.pop()]
        for frame in state.held:
            if frame.index > state.next_index:
                if not (everything or self._has_waited_enough(frame) or self._is_drift(frame)):
                    break
                state.gaps.append((state.next_index, frame.index))
                del state.gaps[:-_REMEMBERED_GAPS]
            state.next_index = frame.end_index
            count += 1
        released, state.held = state.held[:count], state.held[count:]
        return released

    def ignore_promise(self) -> None:
        """Wait no longer for a gap that `is_promised` than for any other."""
        held = self._state.held
        held[-1] = replace(held[-1], resend_from=None)

    def _hold(self, frame: Frame, start: int, stop: int) -> bool:
        """Keep the frame's samples from index `start` to `stop`, and tell whether there are any."""
        if start >= stop:
            return False
        if (start, stop) != (frame.index, frame.end_index):
            rows = frame.samples_uv[start - frame.index : stop - frame.index]
            time_us = frame.time_us if start == frame.index else None
            frame = replace(frame, index=start, samples_uv=rows, time_us=time_us)
        bisect.insort(self._state.held, frame, key=lambda held: held.index)
        return True

    def _is_drift(self, after_gap: Frame) -> bool:
        """A gateway that takes its index from a clock skips a sample now and then. Waiting for
        each would delay all its alerts."""
        state, longest = self._state, BRIDGED_S * self._fs_hz
        if after_gap.index - state.next_index > min(
            longest, (after_gap.end_index - after_gap.index) / 4
        ):
            return False
        return sum(stop - start <= longest for start, stop in state.gaps) >= _DRIFT_GAPS

    def _has_waited_enough(self, after_gap: Frame) -> bool:
        newest, wait_s = self._state.held[-1], _RESEND_S if self.is_promised else REORDER_S
        return (
            newest.index - after_gap.index >= wait_s * self._fs_hz
            or newest.end_index - after_gap.index > (wait_s + _LONG_FRAME_S) * self._fs_hz
        )
