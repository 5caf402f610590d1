"""One session of one device: from frames in any order to windows."""

from collections.abc import Iterator

import numpy as np

from streamer.dsp.signal import Floats
from streamer.dsp.timing import StageTimer
from streamer.dsp.windows import WINDOW_S, Window, WindowCutter
from streamer.monitor.hrv.segments import SegmentCutter
from streamer.monitor.ordering import Sequencer
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import format_time
from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_key, lead_order


class Session:
    """Fixes the rate and the leads at the first frame, and keeps the session's clock."""

    def __init__(self, first: Frame, hop_s: float, timer: StageTimer) -> None:
        self.name = first.session
        self.sequencer = Sequencer(first.fs_hz)
        self.segments = SegmentCutter()
        self.hop_s = hop_s
        self.highpass_hz = 0.0
        self._window_end_s: float | None = None
        self._received = 0
        self._fs_hz = first.fs_hz
        self._leads = tuple(first.leads[i] for i in lead_order(first.leads))
        self._keys = [lead_key(lead) for lead in self._leads]
        self._cutter = WindowCutter(self._leads, first.fs_hz, hop_s, timer)
        self._origin_us: float | None = None

    @property
    def received_s(self) -> float:
        """The end of the newest frame."""
        return self._received / self._fs_hz

    def add(self, frame: Frame) -> bool:
        """Take a frame of this session; return False if it is a duplicate."""
        if frame.fs_hz != self._fs_hz or not self._has_our_leads(frame):
            raise ProtocolError(
                "session_mismatch",
                f"'fs' or 'leads' changed within session {quote(self.name)}: start a new session",
            )
        is_new = self.sequencer.add(frame)
        self._received = max(self._received, frame.end_index)
        return is_new

    def windows(self, final: bool) -> Iterator[Window]:
        """Yield the windows that are complete; if `final`, all whose 10 s have arrived."""
        for frame in self.sequencer.release(everything=final):
            if frame.time_us is not None:
                self._origin_us = frame.time_us - frame.index / self._fs_hz * 1e6
            if frame.highpass_hz is not None:
                self.highpass_hz = frame.highpass_hz
            yield from self._cutter.push(frame.index, self._by_lead(frame))
        if final or self.sequencer.is_complete:
            yield from self._cutter.finish()

    def forget_signal(self) -> None:
        """Let no window hold a sample that has arrived so far."""
        self._cutter.resume_at(self._received)
        self.segments = SegmentCutter()
        self._window_end_s = None

    def step_to(self, window: Window) -> tuple[float, float]:
        """Return the seconds that a window adds to the last, and those that a gap skipped."""
        last_s, self._window_end_s = self._window_end_s, window.end_s
        if last_s is None:
            return float(WINDOW_S), 0.0
        return self.hop_s, max(0.0, round(window.end_s - last_s - self.hop_s, 3))

    def unix_s_at(self, seconds: float) -> float | None:
        return None if self._origin_us is None else self._origin_us / 1e6 + seconds

    def time_at(self, seconds: float) -> str | None:
        """Return the UTC time at `seconds` of signal, if the gateway gave any."""
        return None if self._origin_us is None else format_time(self._origin_us + seconds * 1e6)

    def _has_our_leads(self, frame: Frame) -> bool:
        return frame.leads == self._leads or set(map(lead_key, frame.leads)) == set(self._keys)

    def _by_lead(self, frame: Frame) -> Floats:
        """Return (leads, samples), in the session's order of leads."""
        if frame.leads == self._leads:
            return np.ascontiguousarray(frame.samples_uv.T)
        keys = [lead_key(lead) for lead in frame.leads]
        return frame.samples_uv.T.take([keys.index(key) for key in self._keys], axis=0)
