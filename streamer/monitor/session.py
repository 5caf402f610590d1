"""One session of one device: from frames in any order to windows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Self

import numpy as np

from streamer.dsp.holes import BRIDGED_S
from streamer.dsp.timing import StageTimer
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.window_cutter import WindowCutter, WindowCutterState
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S, Window
from streamer.monitor.hrv.segments import SegmentCutter, SegmentCutterState
from streamer.monitor.link.fingerprint import Fingerprint
from streamer.monitor.link.history import Ending
from streamer.monitor.observation import Observation
from streamer.monitor.ordering import ReorderBuffer, ReorderBufferState
from streamer.monitor.reports import SignalTime
from streamer.monitor.rhythm.naming import WindowRhythm
from streamer.monitor.scoring import WindowScore
from streamer.protocol.control import Limits, Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import format_time
from streamer.protocol.frames import Frame
from streamer.protocol.leads import are_same_leads, lead_key, lead_order
from streamer.protocol.samples import PackedSamples
from streamer.state import Document, State, upgrades

# A session goes on from another if it starts within these times of that one's end.
_JOINED_S = (-0.5, 1.5)
_OVERLAP_S = 0.25  # a frame that overlaps by less only shows a drifting clock


class SessionState(State, tag="session/2", kw_only=True):
    """`received` is the index at which the newest frame ends, `origin_us` the Unix time of sample
    0, and `window_end_s` the end of the last window that was analysed. `closed_at` is the end of
    a short part that was marked `last`."""

    name: str
    source: str
    offset: int = 0
    closed_at: int | None = None
    fingerprint: Fingerprint | None = None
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


@upgrades("session/1")
def _add_source(old: Document) -> Document:
    return old | {"tag": "session/2", "source": old["name"]}


class Session:
    """An unbroken numbering of samples, with one sampling rate and one set of leads.

    It is reported under `name`. It is usually one of the gateway's sessions. But those that are too
    short for a window are joined as its parts, and `source` names the latest.
    """

    def __init__(
        self, name: str, fs_hz: float, leads: tuple[str, ...], hop_s: float, timer: StageTimer
    ) -> None:
        self.name = self.source = name
        self.offset = 0  # where the source's sample 0 lies
        self._closed_at: int | None = None
        self._fingerprint = Fingerprint.empty()
        self.reorder_buffer = ReorderBuffer(fs_hz)
        self.segments = SegmentCutter()
        self.highpass_hz = 0.0
        self._hop_s = hop_s
        self._window_end_s: float | None = None
        self.received = 0  # the index at which the newest frame ends
        self._fs_hz = fs_hz
        self._leads = leads
        self._keys = [lead_key(lead) for lead in leads]
        self._cutter = WindowCutter(leads, fs_hz, hop_s, timer)
        self._origin_us: float | None = None

    @classmethod
    def start(cls, first: Frame, hop_s: float, timer: StageTimer, name: str | None = None) -> Self:
        """Return an empty session with the rate and the leads of its first frame."""
        leads = tuple(first.leads[i] for i in lead_order(first.leads))
        session = cls(name or first.session, first.fs_hz, leads, hop_s, timer)
        session.source = first.session
        return session

    @classmethod
    def resume(cls, state: SessionState, timer: StageTimer) -> Self:
        session = cls(state.name, state.fs_hz, state.leads, state.hop_s, timer)
        session.source, session.offset = state.source, state.offset
        session._closed_at = state.closed_at
        session._fingerprint = state.fingerprint or session._fingerprint
        session.highpass_hz, session.received = state.highpass_hz, state.received
        session._origin_us, session._window_end_s = state.origin_us, state.window_end_s
        session.reorder_buffer.restore(state.reorder_buffer)
        session._cutter.restore(state.windows)
        session.segments.restore(state.segments)
        return session

    def snapshot(self) -> SessionState:
        return SessionState(
            name=self.name,
            source=self.source,
            offset=self.offset,
            closed_at=self._closed_at,
            fingerprint=self._fingerprint,
            fs_hz=self._fs_hz,
            leads=self._leads,
            hop_s=self._hop_s,
            highpass_hz=self.highpass_hz,
            received=self.received,
            origin_us=self._origin_us,
            window_end_s=self._window_end_s,
            reorder_buffer=self.reorder_buffer.snapshot(),
            windows=self._cutter.snapshot(),
            segments=self.segments.snapshot(),
        )

    @property
    def received_s(self) -> float:
        """The end of the newest frame."""
        return self.received / self._fs_hz

    @property
    def fs_hz(self) -> float:
        return self._fs_hz

    @property
    def n_leads(self) -> int:
        return len(self._leads)

    @property
    def analysed_s(self) -> float:
        """The end of the signal that has been put in order. An earlier frame comes too late."""
        return self.reorder_buffer.next_index / self._fs_hz

    @property
    def has_had_window(self) -> bool:
        """Whether the next window goes on from an earlier one."""
        return self._window_end_s is not None

    @property
    def next_window_s(self) -> float | None:
        """How far the signal must go, at the least, for the window after the last one."""
        last_s = self._window_end_s
        return None if last_s is None else last_s + self._hop_s + LOOK_AHEAD_S

    @property
    def awaits_next_part(self) -> bool:
        """Whether a short part has ended with `last`. Another may still go on from it."""
        return self._closed_at is not None and self.reorder_buffer.next_index >= self._closed_at

    def ending(self) -> Ending:
        """Return what is to be remembered of the source."""
        return Ending(self.source, self.received - self.offset, self.offset, self._fingerprint)

    def fits(self, frame: Frame) -> bool:
        """Tell whether a frame has this session's rate and leads."""
        return are_same_leads(frame.leads, self._leads) and frame.fs_hz == self._fs_hz

    def has_passed(self, frame: Frame) -> bool:
        """Tell whether a frame of the source lies, in more than its very start, in the past."""
        past = self.reorder_buffer.next_index - self.offset - frame.index
        return past >= min(frame.end_index - frame.index, _OVERLAP_S * self._fs_hz)

    def leaves_gap(self, frame: Frame) -> bool:
        """Tell whether a frame of the source begins after the newest one has ended."""
        return frame.index + self.offset - self.received > BRIDGED_S * self._fs_hz

    def awaits(self, frame: Frame) -> bool:
        """Tell whether a frame reaches into a gap that the gateway has promised to fill."""
        order = self.reorder_buffer
        return (
            order.is_promised
            and frame.session == self.source
            and order.next_index < frame.end_index + self.offset <= self.received
            and not frame.last
        )

    def place_for(self, frame: Frame) -> int | None:
        """Return where the first sample of another session belongs, if it is to be joined: the
        source must be too short for a window, and the two must be continuous in time."""
        fs_hz, origin_us = self._fs_hz, self._origin_us
        is_short = self.received - self.offset < WINDOW_S * fs_hz
        if frame.time_us is None or origin_us is None or not (is_short and self.fits(frame)):
            return None
        place = round((frame.time_us - origin_us) * fs_hz / 1e6) - frame.index
        apart_s = (place - self.received) / fs_hz
        if (
            self.reorder_buffer.is_ending
            or place < 0
            or not _JOINED_S[0] <= apart_s <= _JOINED_S[1]
        ):
            return None
        return self.received if abs(apart_s) <= BRIDGED_S else place

    def join(self, source: str, offset: int) -> None:
        """Go on with the frames of another session, whose sample 0 lies at `offset`."""
        self.source, self.offset, self._closed_at = source, offset, None

    def add(self, frame: Frame) -> bool:
        """Take a frame of the source; return False if it is a duplicate."""
        is_alike = frame.leads == self._leads and frame.fs_hz == self._fs_hz
        if not (is_alike or self.fits(frame)):
            raise ProtocolError(
                "session_mismatch",
                f"'fs' or 'leads' changed within session {quote(self.source)}: start a new session",
            )
        is_dated = frame.time_us is not None or self._origin_us is not None
        closes = frame.last and is_dated and frame.end_index < WINDOW_S * self._fs_hz
        if self.offset or closes:
            index, last = frame.index + self.offset, frame.last and not closes
            resend_from = None if frame.resend_from is None else frame.resend_from + self.offset
            frame = replace(frame, index=index, last=last, resend_from=resend_from)
        is_new = self.reorder_buffer.add(frame)
        self.received = max(self.received, frame.end_index)
        if closes and self._closed_at is None:
            self._closed_at, is_new = frame.end_index, True
        return is_new

    def windows(self, final: bool) -> Iterator[Window]:
        """Yield the windows that are complete; if `final`, all whose 10 s have arrived."""
        for frame in self.reorder_buffer.release(everything=final):
            if frame.time_us is not None:
                self._origin_us = frame.time_us - frame.index / self._fs_hz * 1e6
            if frame.highpass_hz is not None:
                self.highpass_hz = frame.highpass_hz
            samples = frame.packed_counts or PackedSamples.of(frame.samples_uv)
            leads_off: tuple[str, ...] = ()
            self._fingerprint.add(frame, samples)
            if frame.lead_off or frame.leads != self._leads:
                samples, leads_off = self._rearranged(frame)
            yield from self._cutter.push(frame.index, samples, leads_off)
        if final or self.reorder_buffer.is_complete:
            yield from self._cutter.finish()

    def forget_signal(self) -> None:
        """Drop the buffered signal, so that no later window holds any of it."""
        self._cutter.resume_at(self.received)
        self.segments = SegmentCutter()
        self._window_end_s = None

    def observe(
        self,
        window: Window,
        analysis: WindowAnalysis,
        rhythm: WindowRhythm,
        profile: Profile,
        scored: WindowScore | None,
        limits: Limits,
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
            limits=limits,
            scored=scored,
        )

    def unix_s_at(self, seconds: float) -> float | None:
        return None if self._origin_us is None else self._origin_us / 1e6 + seconds

    def unix_end_s(self, newest: Frame) -> float | None:
        """Return the Unix time at which the newest frame ends, if the gateway gave any."""
        if newest.time_us is None:
            return self.unix_s_at(self.received_s)
        return newest.time_us / 1e6 + newest.duration_s

    def time_at(self, seconds: float) -> str | None:
        """Return the UTC time at `seconds` of signal, if the gateway gave any."""
        return None if self._origin_us is None else format_time(self._origin_us + seconds * 1e6)

    def signal_time(self, seconds: float) -> SignalTime:
        return SignalTime(self.name, round(seconds, 6), self.time_at(seconds))

    def _rearranged(self, frame: Frame) -> tuple[PackedSamples, tuple[str, ...]]:
        """Return the samples and the leads that are off, in the session's order and spelling.
        The samples of those leads become missing."""
        keys = [lead_key(lead) for lead in frame.leads]
        columns = [keys.index(key) for key in self._keys]
        off = set(map(lead_key, frame.lead_off)) if isinstance(frame.lead_off, tuple) else set()
        if not off and (packed := frame.packed_counts):
            gains = tuple([packed.uv_per_lsb[column] for column in columns])
            return PackedSamples(packed.counts().take(columns, axis=1).tobytes(), gains), ()
        samples_uv = frame.samples_uv.take(columns, axis=1)
        is_off = [key in off for key in self._keys]
        samples_uv[:, is_off] = np.nan
        return PackedSamples.of(samples_uv), tuple(compress(self._leads, is_off))
