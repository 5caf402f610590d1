"""The life of an alert: raised, perhaps acknowledged or superseded, then cleared."""

import hashlib
from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from typing import Any

from msgspec import structs

from streamer.monitor.detectors.base import Detector
from streamer.monitor.episodes import AlertEpisode
from streamer.monitor.link.lag import with_lag
from streamer.monitor.reports import Finding, Recovery, Report, SignalTime
from streamer.protocol.alert_kinds import ALERT_KINDS, AlertKind
from streamer.protocol.control import Command
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, AlertState
from streamer.state import Document, State, Stateful, upgrades


class AlertTrackerState(State, tag="alert_tracker/2", kw_only=True):
    """Each field is keyed by, or lists, the names of alert kinds.

    `last_raised` holds what each kind's last id was made from: where in the signal it was raised,
    and how many were raised there before it. `orphaned` lists the open alerts whose detector has
    lost the baseline that it raised them against.
    """

    open: dict[str, Alert] = {}
    episodes: dict[str, AlertEpisode] = {}
    last_raised: dict[str, tuple[str, int]] = {}
    muted: tuple[str, ...] = ()
    orphaned: list[str] = []


@upgrades("alert_tracker/1")
def _add_episodes(old: Document) -> Document:
    """An open alert without an episode gets one from its own evidence, when that is needed."""
    return old | {"tag": "alert_tracker/2", "episodes": {}}


class AlertTracker(Stateful[AlertTrackerState]):
    """Keeps one device's open alerts, at most one of each kind. Methods return the changes."""

    def __init__(self, device: str) -> None:
        self.paused: Container[str] = ()
        """No alert of these kinds is raised, not even to supersede one. This is not saved."""
        self._device = device
        self._state = AlertTrackerState()

    @property
    def open(self) -> tuple[Alert, ...]:
        return tuple(self._state.open.values())

    @property
    def open_kinds(self) -> Container[str]:
        return self._state.open

    def update_all(
        self,
        detectors: Iterable[Detector[Any]],
        reports: Iterable[Report],
        now: SignalTime,
        lag_s: float | None,
    ) -> list[Alert]:
        """Apply each detector's report on a window, whose signal was `lag_s` old on arrival."""
        changes, open_alerts = [], self._state.open
        for detector, report in zip(detectors, reports, strict=True):
            if isinstance(report, Finding) or (open_alerts and detector.kind.name in open_alerts):
                late = with_lag(report, lag_s)
                changes += self.update(detector.kind, late, now, detector.has_worsened)
        return changes

    def update(
        self,
        kind: AlertKind,
        report: Report,
        now: SignalTime,
        has_worsened: Callable[[Alert, Finding], bool] | None = None,
    ) -> list[Alert]:
        """Raise an alert for a finding, and clear it for a recovery.

        While one is open, a finding supersedes it if it has become urgent or `has_worsened`.
        """
        alert = self._state.open.get(kind.name)
        if alert is None:
            return self.raise_alert(kind, report, now) if isinstance(report, Finding) else []
        episode = self._episode(alert, now)
        is_orphaned = kind.name in self._state.orphaned
        if report is None or (is_orphaned and isinstance(report, Recovery)):
            return []
        if isinstance(report, Recovery):
            return self.clear([kind.name], report.message, now, report.ended_s_ago)
        if kind.name in self.paused:
            episode.add(report)
            return []
        if is_orphaned:  # it must not hide a new episode of its kind
            cleared = self.clear([kind.name], "A new alert replaces it.", now)
            return cleared + self.raise_alert(kind, report, now)
        has_become_urgent = (report.severity or kind.severity) == "urgent" != alert.severity
        is_worse = has_become_urgent or bool(has_worsened and has_worsened(alert, report))
        changes = self._supersede(alert, kind, report, now) if is_worse else []
        episode.add(report)
        return changes

    def raise_alert(
        self, kind: AlertKind, finding: Finding, now: SignalTime, occurrence: int = 0
    ) -> list[Alert]:
        """Raise an alert, unless its kind is open, muted or paused.

        `occurrence` goes into its id.
        """
        state = self._state
        if kind.name in state.open or kind.name in state.muted or kind.name in self.paused:
            return []
        episode = AlertEpisode(as_of=now, age_s=finding.duration_s, worse=finding.worse)
        episode.add(finding)
        state.episodes[kind.name] = episode
        return [self._open(kind, finding.described(), now, occurrence)]

    def acknowledge(self, command: Command, now: SignalTime) -> list[Alert]:
        """Record that someone has seen an open alert. It stays open until its condition ends."""
        alert = next((alert for alert in self.open if alert.id == command.alert), None)
        if alert is None:
            raise ProtocolError("unknown_alert", f"no open alert has the id {quote(command.alert)}")
        if alert.state == "acknowledged":
            return []
        when = {"acknowledged_at": command.at} if command.at else {}
        self._episode(alert, now)  # before a later session resets the alert's onset
        alert = self._state.open[alert.kind] = _changed(
            alert, "acknowledged", now, alert.message, acknowledged_by=command.by, **when
        )
        return [alert]

    def clear(
        self, kinds: Iterable[str], message: str, now: SignalTime, ended_s_ago: float | None = 0.0
    ) -> list[Alert]:
        """Clear whichever of these kinds are open, even if their conditions still hold."""
        state, cleared = self._state, []
        for kind in kinds:
            if alert := state.open.pop(kind, None):
                summary = self._episode(alert, now).summary(ended_s_ago)
                cleared.append(_changed(alert, "cleared", now, message, **summary))
                del state.episodes[kind]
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

    def _episode(self, alert: Alert, now: SignalTime) -> AlertEpisode:
        """Return an open alert's episode, brought up to `now`."""
        episodes = self._state.episodes
        episode = episodes[alert.kind] = episodes.get(alert.kind) or AlertEpisode.of_alert(alert)
        episode.advance(now)
        return episode

    def _open(self, kind: AlertKind, finding: Finding, now: SignalTime, occurrence: int) -> Alert:
        alert = self._state.open[kind.name] = Alert(
            id=self._make_id(kind.name, now, occurrence),
            device=self._device,
            session=now.session,
            kind=kind.name,
            state="raised",
            severity=finding.severity or kind.severity,
            onset_s=round(max(0.0, now.at_s - finding.duration_s), 3),
            at_s=now.at_s,
            time=now.time,
            message=finding.message,
            evidence=finding.evidence,
        )
        return alert

    def _supersede(
        self, old: Alert, kind: AlertKind, finding: Finding, now: SignalTime
    ) -> list[Alert]:
        """Raise the new alert first, so that nobody sees a moment without one."""
        finding = finding.described()
        evidence = {**finding.evidence, "supersedes": old.id}
        new = self._open(kind, structs.replace(finding, evidence=evidence), now, 0)
        episode = self._state.episodes[kind.name]
        summary, episode.worse = episode.summary(0.0), finding.worse
        message = "It has become worse, and a new alert replaces it."
        return [new, _changed(old, "cleared", now, message, superseded_by=new.id, **summary)]

    def _make_id(self, kind: str, now: SignalTime, occurrence: int) -> str:
        """Derive the id from the stream alone, so that a replay gives the same one."""
        place = repr((self._device, now.session, kind, now.at_s))
        # A device can fall silent twice at one point of its signal.
        last_place, count = self._state.last_raised.get(kind, ("", 0))
        source = place, max(count + 1 if place == last_place else 0, occurrence)
        self._state.last_raised[kind] = source
        return hashlib.sha256(ascii(source).encode()).hexdigest()[:20]


def _changed(
    alert: Alert, state: AlertState, now: SignalTime, message: str, **more_evidence: object
) -> Alert:
    return replace(
        alert,
        state=state,
        session=now.session,
        onset_s=alert.onset_s if now.session == alert.session else 0.0,
        at_s=now.at_s,
        time=now.time,
        message=message,
        evidence={**alert.evidence, **more_evidence},
    )
