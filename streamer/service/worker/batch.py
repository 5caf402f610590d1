"""The devices of one worker: turns in, outcomes out, and no I/O."""

import logging
from collections.abc import Callable

from streamer.dsp.timing import StageTimer, untimed
from streamer.monitor.settings import Settings
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Hrv, HrvSummary, Result
from streamer.protocol.frames import decode_frame
from streamer.service import messages
from streamer.service.messages import Entry, Outbound
from streamer.service.sinks.error_limits import frame_outcome
from streamer.service.worker.device import Bed, Filed
from streamer.service.worker.work import Exhibit, Outcome, Turn
from streamer.views.encoding import pack
from streamer.views.watched import WatchedMonitor

_log = logging.getLogger(__name__)

_CHANNELS = {Result: "results", Alert: "alerts", Hrv: "hrv", HrvSummary: "hrv"}
_DISCHARGE = b'{"command": "discharge"}'
_FAILED = ProtocolError("internal", "the service failed on this message; its log has the cause")


class Ward:
    """`announce` is told each entry's `seq` beforehand, so that a crash can be traced to it."""

    def __init__(
        self,
        settings: Settings,
        timer: StageTimer = untimed,
        announce: Callable[[int], object] = int,
    ) -> None:
        self._settings = settings
        self._timer = timer
        self._announce = announce
        self._beds: dict[str, Bed] = {}

    def take(self, turn: Turn) -> Outcome:
        """Apply a turn. Whatever is wrong with an entry concerns its own device alone."""
        is_only_shown = turn.show and not turn.entries and turn.device not in self._beds
        bed = self._beds.pop(turn.device, None) or self._fetch(turn)
        reached = turn.entries[-1].seq if turn.entries else turn.done
        outcome = Outcome(device=turn.device, done=max(turn.done, reached))
        was, patient = (bed.is_online, bed.stay), bed.patient
        for entry in turn.entries:
            self._announce(entry.seq)
            self._step(bed, entry, outcome, is_replay=entry.seq <= turn.done)
        has_alerts = any(report.channel == "alerts" for report, _ in outcome.reports)
        # A checkpoint goes with each alert. So none is lost even if a replay turns out otherwise,
        # as it may after an upgrade or a change of settings.
        if turn.save or has_alerts or bed.stay != was[1] or bed.patient != patient:
            outcome.checkpoint = bed.save()
        if reached >= turn.done or has_alerts:
            outcome.standing = bed.standing()
            has_order = any(entry.kind == "order" for entry in turn.entries)  # someone waits for it
            if outcome.reports or has_order or (bed.is_online, bed.stay) != was:
                outcome.status = bed.status(turn.device)
        outcome.is_gone = bed.stay == reached and [e.kind for e in turn.entries[-1:]] == ["forget"]
        outcome.view = _show(bed) if turn.show else None
        is_needed = bed.is_online or not (outcome.checkpoint or is_only_shown)
        outcome.is_held = is_needed and not turn.release
        if outcome.is_held:
            self._beds[turn.device] = bed
        return outcome

    def _fetch(self, turn: Turn) -> Bed:
        if turn.checkpoint is None:
            return Bed(WatchedMonitor(turn.device, self._settings, timer=self._timer))
        return Bed.restore(turn.checkpoint, self._settings, self._timer)

    def _step(self, bed: Bed, entry: Entry, outcome: Outcome, is_replay: bool) -> None:
        alerts, stay = bed.open_alerts, bed.stay
        events: list[Filed] | None
        refusal = None
        try:
            applied = self._apply(bed, entry)
            events = None if applied is None else bed.file(applied, entry)
        except ProtocolError as error:
            is_echo = entry.is_redelivered and error.code == "finished_session"
            events, refusal = (None, None) if is_echo else ([], error)
        except Exception:
            _log.exception("the analysis of one device failed")
            events, refusal = bed.file(bed.recover(alerts), entry), _FAILED
        if entry.kind == "fault":
            refusal = _FAILED
        for filed in events or []:
            if isinstance(filed.event, Alert) or not is_replay:
                _report(filed, entry, stay, outcome)
        if is_replay:
            return
        if refusal:
            outcome.refusals.append((refusal.code, refusal.message))
        if entry.kind in ("frames", "fault"):
            plain = "duplicate" if events is None else "accepted"
            outcome.counts.append(("frames", frame_outcome(refusal.code) if refusal else plain))

    def _apply(self, bed: Bed, entry: Entry) -> list[Event] | None:
        match entry.kind:
            case "frames":
                with self._timer("decode"):
                    frame = decode_frame(entry.payload)
                return bed.push(frame, entry)
            case "profile":
                return bed.set_profile(entry)
            case messages.FIRST_PROFILE:
                return [] if bed.has_had_profile else bed.set_profile(entry)
            case "commands":
                return bed.obey(entry)
            case "order":
                return bed.take_order(entry)
            case "silence" | "timeout":
                return bed.notice_quiet(entry)
            case "forget":
                return [] if bed.is_online else bed.obey(entry._replace(payload=_DISCHARGE))
        return bed.recover(bed.open_alerts)


def _show(bed: Bed) -> str:
    """Looking at a patient must not be able to stop the worker."""
    try:
        return bed.view()
    except Exception:
        _log.exception("the view of one device failed")
        return ""


def _report(filed: Filed, entry: Entry, stay: int, outcome: Outcome) -> None:
    event, text, exhibit = filed
    report = Outbound(entry.device, _CHANNELS[type(event)], text, entry.seq)
    outcome.reports.append((report, stay))
    if isinstance(event, Result):
        outcome.counts.append(("windows", "ok" if event.quality.ok else "poor"))
    elif isinstance(event, Alert) and event.state == "raised":
        outcome.counts.append(("alerts", event.kind))
        if exhibit:
            outcome.exhibits.append(Exhibit(event.id, event.severity != "technical", pack(exhibit)))
    elif isinstance(event, Alert) and event.state == "cleared":
        outcome.cleared.append(event.id)
