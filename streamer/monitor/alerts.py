"""The life of an alert: raised, perhaps acknowledged, then cleared."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.control import Command
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, AlertState


@dataclass(frozen=True)
class Moment:
    """A point in a session's signal, and its UTC time if that is known."""

    session: str
    at_s: float
    time: str | None


@dataclass(frozen=True)
class Finding:
    """A condition that holds now, and has for `duration_s`."""

    duration_s: float
    message: str
    evidence: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Recovery:
    """A condition has ended."""

    message: str


class AlertBook:
    """One device's open alerts: at most one of each kind."""

    def __init__(self, device: str) -> None:
        self.muted: tuple[str, ...] = ()
        self._device = device
        self._open: dict[str, Alert] = {}
        self._latest: dict[str, tuple[str, int]] = {}

    @property
    def open(self) -> tuple[Alert, ...]:
        return tuple(self._open.values())

    def is_open(self, kind: str) -> bool:
        return kind in self._open

    def update(self, kind: str, news: Finding | Recovery | None, now: Moment) -> list[Alert]:
        """Raise or clear an alert, unless it already is. None is no news either way."""
        if isinstance(news, Recovery) and kind in self._open:
            return [_changed(self._open.pop(kind), "cleared", now, news.message)]
        if not isinstance(news, Finding) or kind in self._open or kind in self.muted:
            return []
        onset_s = round(max(0.0, now.at_s - news.duration_s), 3)
        self._open[kind] = Alert(
            id=self._make_id(kind, now),
            device=self._device,
            session=now.session,
            kind=kind,
            state="raised",
            severity=ALERT_KINDS[kind].severity,
            onset_s=onset_s,
            at_s=now.at_s,
            time=now.time,
            message=news.message,
            evidence=news.evidence,
        )
        return [self._open[kind]]

    def acknowledge(self, command: Command, now: Moment) -> list[Alert]:
        """Mark an open alert as seen. It stays open until its condition ends."""
        alert = next((alert for alert in self.open if alert.id == command.alert), None)
        if alert is None:
            raise ProtocolError("unknown_alert", f"no open alert has the id {quote(command.alert)}")
        if alert.state == "acknowledged":
            return []
        when = {"acknowledged_at": command.at} if command.at else {}
        alert = replace(alert, evidence={**alert.evidence, "acknowledged_by": command.by, **when})
        self._open[alert.kind] = _changed(alert, "acknowledged", now, alert.message)
        return [self._open[alert.kind]]

    def close(self, kinds: tuple[str, ...], message: str, now: Moment) -> list[Alert]:
        """Clear the open alerts of these kinds, although their conditions may hold."""
        return [alert for kind in kinds for alert in self.update(kind, Recovery(message), now)]

    def _make_id(self, kind: str, now: Moment) -> str:
        place = repr((self._device, now.session, kind, now.at_s))
        # A device can fall silent twice at one point of its signal.
        last_place, count = self._latest.get(kind, ("", 0))
        self._latest[kind] = place, count + 1 if place == last_place else 0
        return hashlib.sha256(ascii(self._latest[kind]).encode()).hexdigest()[:20]


def _changed(alert: Alert, state: AlertState, now: Moment, message: str) -> Alert:
    return replace(
        alert,
        state=state,
        session=now.session,
        onset_s=alert.onset_s if now.session == alert.session else 0.0,
        at_s=now.at_s,
        time=now.time,
        message=message,
    )
