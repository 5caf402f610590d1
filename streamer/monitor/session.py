"""One session of one device: from frames in any order to windows."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from streamer.dsp.signal import Floats
from streamer.dsp.timing import StageTimer
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S, Window, WindowCutter, WindowCutterState
from streamer.monitor.hrv.segments import SegmentCutter, SegmentCutterState
from streamer.monitor.observation import Observation
from streamer.monitor.ordering import ReorderBuffer, ReorderBufferState
from streamer.monitor.reports import SignalTime
from streamer.monitor.rhythm.naming import WindowRhythm
from streamer.monitor.scoring import WindowScore
from streamer.protocol.control import Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import format_time
from streamer.protocol.frames import Frame
from streamer.protocol.leads import lead_key, lead_order
from streamer.state import State


class SessionState(State, tag="session/1", kw_only=True):
    """`received` is the index at which the newest frame ends, `origin_us` the Unix time of sample
    0, and `window_end_s` the end of the last window that was analysed."""

    name: str
    fs_hz: float
    leads: tuple[str, ...]
    hop_s: float
    highpass_hz: float
    received: int
    origin_us: float | None
    window_end_s: float | None
    reorder_buffer: ReorderBufferState
    windows: WindowCutterState
    segments: SegmentCutterState


class Session:
    """An unbroken numbering of samples, with one sampling rate and one set of leads."""

    def __init__(
        self, name: str, fs_hz: float, leads: tuple[str, ...], hop_s: float, timer: StageTimer
    ) -> None:
        self.name = name
        self.reorder_buffer = ReorderBuffer(fs_hz)
        self.segments = SegmentCutter()
        self.highpass_hz = 0.0
        self._hop_s = hop_s
        self._window_end_s: float | None = None
        self._received = 0
        self._fs_hz = fs_hz
        self._leads = leads
        self._keys = [lead_key(lead) for lead in leads]
        self._cutter = WindowCutter(leads, fs_hz, hop_s, timer)
        self._origin_us: float | None = None

    @classmethod
    def start(cls, first: Frame, hop_s: float, timer: StageTimer) -> Self:
        """Return an empty session with the rate and the leads of its first frame."""
        leads = tuple(first.leads[i] for i in lead_order(first.leads))
        return cls(first.session, first.fs_hz, leads, hop_s, timer)

    @classmethod
    def resume(cls, state: SessionState, timer: StageTimer) -> Self:
        session = cls(state.name, state.fs_hz, state.leads, state.hop_s, timer)
        session.highpass_hz, session._received = state.highpass_hz, state.received
        session._origin_us, session._window_end_s = state.origin_us, state.window_end_s
        session.reorder_buffer.restore(state.reorder_buffer)
        session._cutter.restore(state.windows)
        session.segments.restore(state.segments)
        return session

    def snapshot(self) -> SessionState:
        return SessionState(
            name=self.name,
            fs_hz=self._fs_hz,
            leads=self._leads,
            hop_s=self._hop_s,
            highpass_hz=self.highpass_hz,
            received=self._received,
            origin_us=self._origin_us,
            window_end_s=self._window_end_s,
            reorder_buffer=self.reorder_buffer.snapshot(),
            windows=self._cutter.snapshot(),
            segments=self.segments.snapshot(),
        )

    @property
    def received_s(self) -> float:
        """The end of the newest frame."""
        return self._received / self._fs_hz

    @property
    def has_had_window(self) -> bool:
        """Whether the next window goes on from an earlier one."""
        return self._window_end_s is not None

    def add(self, frame: Frame) -> bool:
        """Take a frame of this session; return False if it is a duplicate."""
        if frame.fs_hz != self._fs_hz or not self._has_our_leads(frame):
            raise ProtocolError(
                "session_mismatch",
                f"'fs' or 'leads' changed within session {quote(self.name)}: start a new session",
            )
        is_new = self.reorder_buffer.add(frame)
        self._received = max(self._received, frame.end_index)
        return is_new

    def windows(self, final: bool) -> Iterator[Window]:
        """Yield the windows that are complete; if `final`, all whose 10 s have arrived."""
        for frame in self.reorder_buffer.release(everything=final):
            if frame.time_us is not None:
                self._origin_us = frame.time_us - frame.index / self._fs_hz * 1e6
            if frame.highpass_hz is not None:
                self.highpass_hz = frame.highpass_hz
            yield from self._cutter.push(frame.index, self._by_lead(frame))
        if final or self.reorder_buffer.is_complete:
            yield from self._cutter.finish()

    def forget_signal(self) -> None:
        """Drop the buffered signal, so that no later window holds any of it."""
        self._cutter.resume_at(self._received)
        self.segments = SegmentCutter()
        self._window_end_s = None

    def observe(
        self,
        window: Window,
        analysis: WindowAnalysis,
        rhythm: WindowRhythm,
        profile: Profile,
        scored: WindowScore | None,
    ) -> Observation:
        """Place the next window in time. Call this once for each window, in order."""
        last_s, self._window_end_s = self._window_end_s, window.end_s
        step_s, lost_s = float(WINDOW_S), 0.0
        if last_s is not None:
            step_s, lost_s = self._hop_s, max(0.0, round(window.end_s - last_s - self._hop_s, 3))
        return Observation(
            window=window,
            analysis=analysis,
            rhythm=rhythm,
            hop_s=self._hop_s,
            step_s=step_s,
            lost_s=lost_s,
            unix_s=self.unix_s_at(window.end_s),
            profile=profile,
            scored=scored,
        )

    def unix_s_at(self, seconds: float) -> float | None:
        return None if self._origin_us is None else self._origin_us / 1e6 + seconds

    def time_at(self, seconds: float) -> str | None:
        """Return the UTC time at `seconds` of signal, if the gateway gave any."""
        return None if self._origin_us is None else format_time(self._origin_us + seconds * 1e6)

    def signal_time(self, seconds: float) -> SignalTime:
        return SignalTime(self.name, round(seconds, 6), self.time_at(seconds))

    def _has_our_leads(self, frame: Frame) -> bool:
        return frame.leads == self._leads or set(map(lead_key, frame.leads)) == set(self._keys)

    def _by_lead(self, frame: Frame) -> Floats:
        """Return (leads, samples), in the session's order of leads."""
        if frame.leads == self._leads:
            return np.ascontiguousarray(frame.samples_uv.T)
        keys = [lead_key(lead) for lead in frame.leads]
        return frame.samples_uv.T.take([keys.index(key) for key in self._keys], axis=0)
