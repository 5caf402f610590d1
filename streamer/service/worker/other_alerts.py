"""The alerts that do not come from the live monitor: symptoms, and retrospective ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.control import Command
from streamer.protocol.events import Alert
from streamer.service.backfill.jobs import SETTLE_S
from streamer.state import State

_MOST_UNSEEN, _REMEMBERED_SYMPTOMS = 100, 64


class OtherAlerts(State, tag="other_alerts/1", kw_only=True):
    """`unseen` are the retrospective alerts that were cleared before anyone acknowledged them.

    `live_from_s` has, by the id of each open retrospective alert, the first live window after it.
    `symptom_ids` reveals a symptom that is sent again. The methods return the changes to publish.
    """

    open: list[Alert] = []
    unseen: list[dict[str, Any]] = []
    live_from_s: dict[str, float] = {}
    symptom_ids: list[str] = []

    @property
    def retrospective(self) -> list[Alert]:
        return [alert for alert in self.open if alert.retrospective]

    def is_new_symptom(self, alert_id: str) -> bool:
        if alert_id in self.symptom_ids:
            return False
        self.symptom_ids = [*self.symptom_ids, alert_id][-_REMEMBERED_SYMPTOMS:]
        return True

    def raise_symptom(self, alert: Alert) -> list[Alert]:
        """It stays open until someone has seen it, or until the next one replaces it."""
        earlier = [each for each in self.open if each.kind == SYMPTOM.name]
        self.open.append(alert)
        message = "The wearer has marked another symptom."
        return [alert, *(self._clear(each, message, 0.0, followed_by=alert.id) for each in earlier)]

    def add_retrospective(self, alert: Alert, now: float) -> list[Alert]:
        """Take a change that a backfill job has found."""
        if alert.state == "raised":
            self.open.append(alert)
            return [alert]
        if (old := next((each for each in self.open if each.id == alert.id), None)) is None:
            return []  # something else has cleared it while the job ran
        alert = replace(alert, evidence={**old.evidence, **alert.evidence})
        self._remove(alert, now)
        return [alert]

    def on_live_alert(self, alert: Alert, now: float) -> list[Alert]:
        same = [each for each in self.retrospective if each.kind == alert.kind]
        message = "The live analysis now has an alert of this kind."
        same = [_up_to(each, alert.session, alert.at_s, alert.time) for each in same]
        return [self._clear(each, message, now) for each in same if alert.state == "raised"]

    def on_live_window(
        self, end_s: float, is_followed: Callable[[Alert], bool] | None, now: float
    ) -> list[Alert]:
        """Clear what no backfill job will, once the live analysis has had time to raise it."""
        cleared = []
        for alert in self.retrospective:
            from_s = self.live_from_s[alert.id] = min(self.live_from_s.get(alert.id, end_s), end_s)
            if end_s - from_s >= SETTLE_S and not (is_followed and is_followed(alert)):
                cleared.append(self._clear(alert, "The live signal does not show it.", now))
        return cleared

    def acknowledge(self, command: Command) -> list[Alert] | None:
        """Return None if the command is about none of these alerts."""
        if any(each["id"] == command.alert for each in self.unseen):
            self.unseen = [each for each in self.unseen if each["id"] != command.alert]
            return []
        for position, alert in enumerate(self.open):
            if alert.id == command.alert and alert.state == "acknowledged":
                return []
            if alert.id == command.alert:
                seen = {"acknowledged_by": command.by}
                seen |= {"acknowledged_at": command.at} if command.at else {}
                alert = replace(alert, state="acknowledged", evidence={**alert.evidence, **seen})
                self.open[position] = alert
                is_over = alert.kind == SYMPTOM.name
                return (
                    [alert, self._clear(alert, "Someone has seen it.", 0.0)] if is_over else [alert]
                )
        return None

    def discharge(self) -> list[Alert]:
        cleared = [self._clear(each, "The patient was discharged.", 0.0) for each in [*self.open]]
        self.unseen = []
        return cleared

    def _clear(self, alert: Alert, message: str, now: float, **more: object) -> Alert:
        lasted = {"duration_s": round(alert.at_s - alert.onset_s, 1), "extreme": None}
        evidence = {**alert.evidence, **lasted, **more}
        self._remove(
            alert := replace(alert, state="cleared", message=message, evidence=evidence), now
        )
        return alert

    def _remove(self, cleared: Alert, now: float) -> None:
        self.open = [each for each in self.open if each.id != cleared.id]
        self.live_from_s.pop(cleared.id, None)
        if cleared.retrospective and not is_dealt_with(cleared):
            self.add_unseen(cleared, now)

    def add_unseen(self, alert: Alert, now: float) -> None:
        """The most pressing comes first: urgent ones, and of those the latest."""
        entry = {"id": alert.id, "kind": alert.kind, "ended": now, "severity": alert.severity}
        self.unseen.insert(0, entry | {"retrospective": True})
        self.unseen.sort(key=lambda each: each["severity"] != "urgent")
        del self.unseen[_MOST_UNSEEN:]


def _up_to(alert: Alert, session: str, at_s: float, time: str | None) -> Alert:
    """Move an open alert on to a later point, if that is in its own session."""
    is_later = session == alert.session and at_s > alert.at_s
    return replace(alert, at_s=at_s, time=time) if is_later else alert


def is_dealt_with(cleared: Alert) -> bool:
    return "acknowledged_by" in cleared.evidence or "superseded_by" in cleared.evidence


def of_earlier_stay(alert: Alert, stay: int) -> Alert:
    """Alerts are published by device, so one about an earlier wearer must say so."""
    message = f"This is about an earlier wearer of the device. {alert.message}"
    evidence = {**alert.evidence, "earlier_stay": stay}
    return replace(alert, message=message, evidence=evidence, retrospective=True)
