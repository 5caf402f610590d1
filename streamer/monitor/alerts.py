"""The life of an alert: raised, perhaps acknowledged, then cleared."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from streamer.protocol.alert_kinds import ALERT_KINDS, AlertKind
from streamer.protocol.control import Command
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, AlertState
from streamer.state import FrozenState, State, Stateful


class SignalTime(FrozenState, tag="signal_time/1", frozen=True):
    """A point in a session's signal, and its UTC time if that is known."""

    session: str
    at_s: float
    time: str | None


@dataclass(frozen=True)
class Finding:
    """A detector's report that its condition holds now, and has held for `duration_s`."""

    duration_s: float
    message: str
    evidence: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Recovery:
    """A detector's report that its condition has ended."""

    message: str


Report = Finding | Recovery | None
"""What a detector makes of a window. None leaves its alert as it is, open or not."""


class AlertTrackerState(State, tag="alert_tracker/1", kw_only=True):
    """Each field is keyed by, or lists, the names of alert kinds.

    `last_raised` holds what each kind's last id was made from: where in the signal it was raised,
    and how many were raised there before it. `orphaned` lists the open alerts whose detector has
    lost the baseline that it raised them against.
    """

    open: dict[str, Alert] = {}
    last_raised: dict[str, tuple[str, int]] = {}
    muted: tuple[str, ...] = ()
    orphaned: list[str] = []


class AlertTracker(Stateful[AlertTrackerState]):
    """Keeps one device's open alerts, at most one of each kind. Methods return the changes."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._state = AlertTrackerState()

    @property
    def open(self) -> tuple[Alert, ...]:
        return tuple(self._state.open.values())

    def is_open(self, kind: AlertKind) -> bool:
        return kind.name in self._state.open

    def update(self, kind: AlertKind, report: Report, now: SignalTime) -> list[Alert]:
        """Raise an alert for a finding unless one is open, and clear it for a recovery."""
        is_orphaned = kind.name in self._state.orphaned
        if report is None or (is_orphaned and isinstance(report, Recovery)):
            return []
        if isinstance(report, Recovery):
            return self.clear([kind.name], report.message, now)
        # An orphaned alert must not hide a new episode of its kind.
        cleared = self.clear([kind.name], "A new alert replaces it.", now) if is_orphaned else []
        return cleared + self.raise_alert(kind, report, now)

    def raise_alert(
        self, kind: AlertKind, finding: Finding, now: SignalTime, occurrence: int = 0
    ) -> list[Alert]:
        """Raise an alert, unless its kind is open or muted. `occurrence` goes into its id."""
        state = self._state
        if kind.name in state.open or kind.name in state.muted:
            return []
        alert = state.open[kind.name] = Alert(
            id=self._make_id(kind.name, now, occurrence),
            device=self._device,
            session=now.session,
            kind=kind.name,
            state="raised",
            severity=kind.severity,
            onset_s=round(max(0.0, now.at_s - finding.duration_s), 3),
            at_s=now.at_s,
            time=now.time,
            message=finding.message,
            evidence=finding.evidence,
        )
        return [alert]

    def acknowledge(self, command: Command, now: SignalTime) -> list[Alert]:
        """Record that someone has seen an open alert. It stays open until its condition ends."""
        alert = next((alert for alert in self.open if alert.id == command.alert), None)
        if alert is None:
            raise ProtocolError("unknown_alert", f"no open alert has the id {quote(command.alert)}")
        if alert.state == "acknowledged":
            return []
        when = {"acknowledged_at": command.at} if command.at else {}
        alert = replace(alert, evidence={**alert.evidence, "acknowledged_by": command.by, **when})
        alert = self._state.open[alert.kind] = _changed(alert, "acknowledged", now, alert.message)
        return [alert]

    def clear(self, kinds: Iterable[str], message: str, now: SignalTime) -> list[Alert]:
        """Clear whichever of these kinds are open, even if their conditions still hold."""
        state, cleared = self._state, []
        for kind in kinds:
            if alert := state.open.pop(kind, None):
                cleared.append(_changed(alert, "cleared", now, message))
                state.orphaned = [name for name in state.orphaned if name != kind]
        return cleared

    def clear_all(self, message: str, now: SignalTime) -> list[Alert]:
        return self.clear([*ALERT_KINDS, *self._state.open], message, now)

    def mute(self, kinds: tuple[str, ...], now: SignalTime) -> list[Alert]:
        """Clear these kinds, and raise none of them until the next call."""
        self._state.muted = kinds
        return self.clear(kinds, "Muted for this patient.", now)

    def adopt(self, alert: Alert, is_orphaned: bool) -> None:
        """Take over an open alert of a monitor whose state was lost, so that its id lives on."""
        self._state.open[alert.kind] = alert
        if is_orphaned:
            self._state.orphaned.append(alert.kind)

    def _make_id(self, kind: str, now: SignalTime, occurrence: int) -> str:
        """Derive the id from the stream alone, so that a replay gives the same one."""
        place = repr((self._device, now.session, kind, now.at_s))
        # A device can fall silent twice at one point of its signal.
        last_place, count = self._state.last_raised.get(kind, ("", 0))
        source = place, max(count + 1 if place == last_place else 0, occurrence)
        self._state.last_raised[kind] = source
        return hashlib.sha256(ascii(source).encode()).hexdigest()[:20]


def _changed(alert: Alert, state: AlertState, now: SignalTime, message: str) -> Alert:
    return replace(
        alert,
        state=state,
        session=now.session,
        onset_s=alert.onset_s if now.session == alert.session else 0.0,
        at_s=now.at_s,
        time=now.time,
        message=message,
    )
