"""Putting one device's frames, results and saved monitors into its archive buffer."""

from streamer.archive import ranges
from streamer.archive.buffer import ArchiveBuffer, monitor_file
from streamer.archive.chunks import ChunkHeader
from streamer.archive.names import LAST_UNIX_S
from streamer.archive.results import ResultLine
from streamer.monitor.monitor import Monitor
from streamer.monitor.observer import Observer
from streamer.monitor.session import Session
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Hrv, HrvSummary, Result, parse_time
from streamer.protocol.frames import Frame, SentFrame
from streamer.service.backfill.saved_monitors import MonitorHeader, to_record
from streamer.service.worker.archiving.late_signal import LateSignal
from streamer.service.worker.archiving.sessions import StoredSession
from streamer.service.worker.archiving.state import ArchiveState
from streamer.service.worker.stays import Stay, is_erased

_MOST_SESSIONS = 256
_SEAMLESS_S = 2.0
_SAVE_EVERY_S = 600.0  # of signal: a later gap is analysed from the monitor that was saved before


class Archiver(Observer):
    """Observes the live monitor for the frames that it accepts, and is given the others.

    Set `now` to the time of each log entry, and `sent` to its frame, before the monitor sees it.
    """

    def __init__(
        self, device: str, monitor: Monitor, state: ArchiveState, stays: list[Stay]
    ) -> None:
        self.state = state
        self.buffer = ArchiveBuffer(device, state.buffer)
        self.now = 0.0
        self.sent: SentFrame | None = None
        self.dropped_s = 0.0
        """Signal that could not be taken, since the caller last reset this."""
        self._device = device
        self._monitor = monitor
        self._stays = stays
        monitor.attach(self)

    def stored(self, session: str) -> list[ranges.Range]:
        return self.state.sessions[session].stored if session in self.state.sessions else []

    def on_frame(self, session: Session, frame: Frame) -> None:
        # A frame that the monitor has held back is no longer at hand as it was sent.
        sent = self.sent if self.sent and self.sent.frame is frame else SentFrame.of(frame)
        known = self.state.sessions.get(frame.session)
        if not (
            known
            and known.name == session.name
            and known.offset == session.offset
            and known.fits(frame)
        ):
            known = self._add_session(frame, session.name, session.offset)
        known.note(frame)
        stay, first, end = self._stays[-1], frame.index, frame.end_index
        # Its start may fill a gap that has been given up.
        live_from = min(end, max(first, session.reorder_buffer.next_index - known.offset))
        if known.live and first < live_from:
            self._store_late(known, sent, first, live_from)
        if live_from < end:
            known.add_live(stay.number, live_from, end, self.now)
            stay.add_live(known.unix_s(live_from), known.unix_s(end), self.now)
        for low, high in ranges.missing(known.stored, live_from, end):
            self._store(known, sent, stay.number, (low, high), is_late=False)

    def add_late(self, sent: SentFrame, is_duplicate: bool = False) -> bool:
        """Store what is new in a frame that the live analysis does not take, and tell whether
        anything was. Raises `ProtocolError`."""
        frame, state, live = sent.frame, self.state, self._monitor.live_session
        is_live = live is not None and live.source == frame.session
        known = state.sessions.get(frame.session)
        if (known and not known.fits(frame)) or (live and is_live and not live.fits(frame)):
            raise ProtocolError(
                "session_mismatch",
                f"'fs' or 'leads' differ from those of session {quote(frame.session)}",
            )
        if not ranges.missing(known.stored if known else [], frame.index, frame.end_index):
            if known and frame.last:
                known.note(frame)
            return False
        if state.is_full or len(state.late) >= _MOST_SESSIONS:
            raise ProtocolError("overload", "the archive cannot take this now: send it again later")
        place = (live.name, live.offset) if live and is_live else (frame.session, 0)
        known = known or self._add_session(frame, *place)
        known.note(frame)
        if live and is_live and (frame.end_index + known.offset) / frame.fs_hz > live.analysed_s:
            self.before_gap(live.name, live.analysed_s)
        # What the monitor had before there was an archive has been analysed already.
        is_analysed = is_duplicate and not (known.live and known.live[0].first <= frame.index)
        self._store_late(known, sent, frame.index, frame.end_index, is_due=not is_analysed)
        return True

    def add_result(
        self, stay: int, event: Result | Hrv | HrvSummary, text: str, now: float
    ) -> None:
        if self.state.results_since is None:
            return
        end_unix_s = parse_time(event.time) if event.time else -1.0
        if not 0 <= end_unix_s < LAST_UNIX_S:
            known = self.state.find(event.session)
            end_unix_s = known.unix_s(-known.offset) + event.end_s if known else now
        self.buffer.add_result(stay, event.session, event.end_s, ResultLine(end_unix_s, now, text))

    def on_window(self, observation: object, result: Result, alerts: object) -> None:
        if known := self.state.find(result.session):
            known.reported_s = result.end_s

    def before_gap(self, session: str, at_s: float) -> None:
        state, stay = self.state, self._stays[-1]
        has_learned = stay.live_s or not stay.began_at
        last_session, last_s = state.saved_monitor or (None, 0.0)
        is_recent = last_session == session and at_s - last_s < _SAVE_EVERY_S
        if has_learned and not (is_recent or state.is_full or self._is_whole(session)):
            state.saved_monitor = session, at_s
            record = to_record(MonitorHeader(at_s=at_s), self._monitor.save())
            self.buffer.add_file(
                monitor_file(self._device, stay.number, session, at_s, self.now, record)
            )

    def _is_whole(self, session: str) -> bool:
        """Tell whether the present frame begins another session just where this one has ended."""
        known, frame = self.state.find(session), self.sent.frame if self.sent else None
        if not (known and frame) or self.state.sessions.get(frame.session) is known:
            return False
        start_s = self.now - frame.duration_s if frame.time_us is None else frame.time_us / 1e6
        return bool(known.live) and start_s - known.unix_s(known.end) < _SEAMLESS_S

    def _add_session(self, frame: Frame, name: str, offset: int) -> StoredSession:
        sessions, live = self.state.sessions, self._monitor.live_session
        sessions.pop(frame.session, None)
        if len(sessions) >= _MOST_SESSIONS:
            del sessions[next(each for each in sessions if not live or each != live.source)]
        new = sessions[frame.session] = StoredSession.of(frame, name, offset, self.now)
        return new

    def _store_late(
        self, known: StoredSession, sent: SentFrame, first: int, end: int, is_due: bool = True
    ) -> None:
        for part in ranges.missing(known.stored, first, end):
            for stay, low, high in known.split_by_stay(self._stays, *part):
                if is_erased(self._stays, stay):
                    known.add_stored(low, high)  # its receipt makes the gateway delete it too
                elif self._store(known, sent, stay, (low, high), is_late=is_due) and is_due:
                    self._late(stay, known).add(low + known.offset, high + known.offset, self.now)

    def _late(self, stay: int, known: StoredSession) -> LateSignal:
        for mark in self.state.marks:
            mark.needs_late_signal = False
        if (late := self.state.find_late(stay, known.name)) is None:
            self.state.late.append(
                late := LateSignal(stay=stay, session=known.name, fs_hz=known.fs_hz)
            )
        return late

    def _store(
        self, known: StoredSession, sent: SentFrame, stay: int, part: ranges.Range, is_late: bool
    ) -> bool:
        frame, (first, end) = sent.frame, part
        if self.state.is_full:
            self.dropped_s += (end - first) / frame.fs_hz
            return False
        unix_s = known.unix_s(first)
        header = ChunkHeader(
            session=known.name,
            index=first + known.offset,
            unix_s=unix_s,
            is_dated=known.is_dated and 0 <= unix_s < LAST_UNIX_S,
            is_late=is_late,
            fs_hz=frame.fs_hz,
            leads=frame.leads,
            uv_per_lsb=sent.uv_per_lsb,
            highpass_hz=frame.highpass_hz,
            lead_off=frame.lead_off if isinstance(frame.lead_off, tuple) else (),
        )
        counts = sent.counts[first - frame.index : end - frame.index]
        self.buffer.add_signal(stay, header, counts, self.now)
        known.add_stored(first, end)
        return True
