"""Giving each of a device's frames to its live monitor or, if it comes too late, to its archive."""

from collections.abc import Sequence

from msgspec import Struct, structs

from streamer.dsp.timing import StageTimer
from streamer.monitor.monitor import Monitor
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Event
from streamer.protocol.frames import Frame, SentFrame, read_frame
from streamer.service.messages import Entry, Outbound
from streamer.service.worker.archiving.archiver import Archiver
from streamer.service.worker.checkpoint import MAX_SHORT_SESSIONS, DeviceState
from streamer.service.worker.message_json import message_json
from streamer.service.worker.stays import is_of_earlier_stay

_TOO_LATE = ("late", "finished_session")


class Applied(Struct, frozen=True):
    """An entry's events, or None for a duplicate frame. `errors` name its ignored parts. `stay` is
    given if the events belong to an earlier one."""

    events: list[Event] | None
    errors: Sequence[ProtocolError] = ()
    is_backfill: bool = False
    stay: int | None = None
    erased_stays: Sequence[int] = ()


class FrameRouter:
    """`archiver` is None if the service has no archive."""

    def __init__(self, monitor: Monitor, state: DeviceState, timer: StageTimer) -> None:
        self.archiver: Archiver | None = None
        self.was_backfill = False
        """Whether the last frame was marked as such, and the live analysis did not wait for it."""
        self._monitor = monitor
        self._state = state
        self._timer = timer
        self._asking: dict[str, None] = {}

    def apply(self, entry: Entry) -> Applied:
        """Raises `ProtocolError` if the frame is refused."""
        self.was_backfill = False
        with self._timer("decode"):
            sent = read_frame(entry.payload)
        frame, archiver, monitor = sent.frame, self.archiver, self._monitor
        live = monitor.live_session if frame.backfill else None
        self.was_backfill = frame.backfill and not (live and live.awaits(frame))
        if frame.receipt:
            self._asking[frame.session] = None
        if archiver is None:
            return self._apply_live(sent, entry)
        if self.was_backfill or is_of_earlier_stay(self._state.stays, frame):
            return self._apply_late(archiver, sent, entry)

        archiver.sent = sent
        try:
            applied = self._apply_live(sent, entry)
        except ProtocolError as error:
            if error.code not in _TOO_LATE or monitor.distrusts_other_frames:
                raise
            # A gateway that goes on with a finished session is not monitored, and must not seem so.
            stored = archiver.stored(frame.session)
            goes_on = error.code == "finished_session" and stored and frame.index >= stored[-1][1]
            events = monitor.report_refused_frame() if goes_on else []
            applied = self._apply_late(archiver, sent, entry)
            return structs.replace(applied, events=events or applied.events)
        finally:
            archiver.sent = None
        if applied.events is None and not monitor.distrusts_other_frames:
            return self._apply_late(archiver, sent, entry, is_duplicate=True)
        return applied

    def take_receipts(self, device: str) -> list[Outbound]:
        """Return a receipt for each session that has asked for one since the last call."""
        receipts, archiver = [], self.archiver
        for name in self._asking:
            body: dict[str, object] = {"session": name, "stored": []}
            body |= {"stored": archiver.stored(name)} if archiver else {"archive": False}
            receipts.append(Outbound(device, "receipts", message_json(device, "receipt", body)))
        self._asking.clear()
        return receipts

    def _apply_late(
        self, archiver: Archiver, sent: SentFrame, entry: Entry, is_duplicate: bool = False
    ) -> Applied:
        if not archiver.add_late(sent, is_duplicate):
            return Applied(None)
        self._state.last_message_at = entry.at
        return Applied([], sent.errors, is_backfill=True)

    def _apply_live(self, sent: SentFrame, entry: Entry) -> Applied:
        frame, state, duplicates = sent.frame, self._state, self._monitor.duplicates
        is_new_session = frame.session != state.session and not self._monitor.joins(frame)
        # New sessions draw on a token bucket, which refills by one a second and with each result.
        left = min(MAX_SHORT_SESSIONS, state.sessions_left + max(0.0, entry.at - state.session_at))
        if is_new_session and left < 1:
            raise ProtocolError(
                "too_many_sessions",
                "sessions keep ending before their first window: keep 'session' the same while "
                "'index' counts on",
            )
        events = self._monitor.push(frame, arrived_s=entry.at)
        state.session = frame.session
        if is_new_session:
            state.session_at, state.sessions_left = entry.at, left - 1
        if self._monitor.duplicates > duplicates and not events:
            return Applied(self._check_repeat(frame, entry) or None)
        state.is_online, state.last_frame, state.last_message_at = True, entry.seq, entry.at
        return Applied(events, sent.errors)

    def _check_repeat(self, frame: Frame, entry: Entry) -> list[Event]:
        """A gateway that starts the last wearer's session again is sending nothing of the next."""
        is_first_of_stay = self._state.last_frame < self._state.stay
        if is_first_of_stay and frame.index == 0 and not entry.is_redelivered:
            return self._monitor.report_gateway_fault("reused_positions")
        return []
