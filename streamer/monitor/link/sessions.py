"""Deciding which session each of a device's frames belongs to."""

from collections.abc import Sequence

from msgspec import Struct, field

from streamer.dsp.timing import StageTimer
from streamer.monitor.link.faults import GatewayFaults, GatewayFaultsState
from streamer.monitor.link.history import SessionHistory, SessionHistoryState
from streamer.monitor.link.lag import Lag
from streamer.monitor.reports import SignalTime
from streamer.monitor.session import Session, SessionState
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.frames import Frame
from streamer.state import State


class SessionsState(State, tag="sessions/1", kw_only=True):
    """`last_time` is where the last session ended."""

    live: SessionState | None
    last_time: SignalTime
    duplicates: int
    history: SessionHistoryState
    faults: GatewayFaultsState = field(default_factory=GatewayFaultsState)
    lag: Lag | None = None
    battery_pc: float | None = None


class Route(Struct, frozen=True):
    """The frames to analyse now. If `is_new`, the live session must end, and they start another."""

    frames: Sequence[Frame]
    is_new: bool


class Sessions:
    """One device's live session, its finished ones, and what they show of the gateway."""

    def __init__(self, hop_s: float, timer: StageTimer) -> None:
        self.live: Session | None = None
        self.last_time = SignalTime("", 0.0, None)
        self.duplicates = 0
        self.faults = GatewayFaults()
        self.battery_pc: float | None = None
        self._lag: Lag | None = None
        self._history = SessionHistory()
        self._hop_s = hop_s
        self._timer = timer

    @property
    def now(self) -> SignalTime:
        """The end of the signal that has arrived."""
        return self.live.signal_time(self.live.received_s) if self.live else self.last_time

    @property
    def lag_s(self) -> float | None:
        return self._lag.lag_s if self._lag else None

    def is_next(self, frame: Frame) -> bool:
        """Tell whether a frame simply continues the live session, and so needs no `route`."""
        live = self.live
        return bool(
            live
            and frame.end_index > frame.index == live.received - live.offset
            and frame.session == live.source
            and not (frame.backfill or self._history.is_finished(frame.session))
        )

    def route(self, frame: Frame) -> Route:
        """Raises `ProtocolError` for backfill that is not awaited, and for a frame of a finished
        session."""
        history, live = self._history, self.live
        if frame.backfill and not (live and live.awaits(frame)):
            raise ProtocolError("late", "backfill needs a service that has an archive")
        is_finished = history.is_finished(frame.session)
        if self._contradicts(frame, is_finished):
            self.faults.add("reused_positions")
            if (frames := history.hold_reused(frame)) or not is_finished:
                return Route(frames, is_new=bool(frames))
        if is_finished:
            if history.keeps_pace(frame):
                self.faults.add("two_senders")
            raise ProtocolError(
                "finished_session", f"session {quote(frame.session)} has finished: start a new one"
            )
        if live and live.source != frame.session and (offset := live.place_for(frame)) is not None:
            history.add(live.source)
            live.join(frame.session, offset)
        return Route((frame,), is_new=live is None or live.source != frame.session)

    def start(self, first: Frame) -> None:
        history, name = self._history, first.session
        name = history.reopen(name) if history.is_finished(name) else name
        self.live, self._lag = Session.start(first, self._hop_s, self._timer, name), None

    def redirect(self, name: str, first: Frame) -> None:
        """Make the frames that are like `first` count as those of the session `name`."""
        self._history, self._lag = SessionHistory(), None
        self.live = self.live or Session.start(first, self._hop_s, self._timer, name)
        self.live.join(first.session, 0)

    def add(self, frame: Frame, arrived_s: float | None) -> bool:
        """Give a routed frame to the live session. Return False if it is a duplicate."""
        live = self.live
        assert live
        received = live.received
        if not live.add(frame):
            self.duplicates += 1
            return False
        self._history.on_accepted(frame)
        self.faults.on_frame(arrived_s)
        if live.received > received:
            if frame.battery_pc is not None:
                self.battery_pc = frame.battery_pc
            if arrived_s is not None:
                self._lag = self._lag or Lag()
                self._lag.update(arrived_s, live.received_s, live.unix_end_s(frame))
        return True

    def after_windows(self, has_ended: bool) -> None:
        """Note that the live session, or the gateway's part of it, is over."""
        live = self.live
        assert live
        if has_ended:
            if not live.has_had_window:
                self.faults.on_short_session()
            self._history.add(live.source, live.ending())
            self.last_time, self.live = self.now, None
        elif live.awaits_next_part:
            self._history.add(live.source)

    def forget_signal(self) -> None:
        """Drop all buffered signal, so that no later window holds any of it."""
        self._history.drop_held_frames()
        if self.live:
            self.live.forget_signal()

    def snapshot(self) -> SessionsState:
        return SessionsState(
            live=self.live.snapshot() if self.live else None,
            last_time=self.last_time,
            duplicates=self.duplicates,
            history=self._history.snapshot(),
            faults=self.faults.snapshot(),
            lag=self._lag,
            battery_pc=self.battery_pc,
        )

    def restore(self, state: SessionsState) -> None:
        self.live = Session.resume(state.live, self._timer) if state.live else None
        self.last_time, self.duplicates = state.last_time, state.duplicates
        self._lag, self.battery_pc = state.lag, state.battery_pc
        self._history.restore(state.history)
        self.faults.restore(state.faults)

    def _contradicts(self, frame: Frame, is_finished: bool) -> bool:
        """Tell whether a frame has other samples than were received for its positions."""
        live, known = self.live, None
        if is_finished:
            known = self._history.ending_of(frame.session)
        elif live and live.source == frame.session and live.has_passed(frame) and live.fits(frame):
            known = live.ending()
        if known is None:
            return False
        differs = known.fingerprint.differs(frame, known.offset)
        if differs is None:
            return frame.end_index <= known.end_index and self._history.follows_reused(frame)
        return differs
