"""The alerts that do not come from the live monitor: symptoms, and retrospective ones."""

from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from typing import Any

from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.control import Command
from streamer.protocol.events import Alert, Event, Result
from streamer.service.backfill.jobs import SETTLE_S
from streamer.state import State

IsFollowed = Callable[[str, Alert], bool]
"""`Planner.is_following`."""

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

    def on_live_events(
        self, events: Iterable[Event], is_followed: IsFollowed | None, now: float
    ) -> list[Alert]:
        """Clear a retrospective alert if the live analysis raises its kind. Clear it too if that
        has had time to do so, and no backfill job will see the episode end."""
        cleared = []
        for event in events:
            for alert in self.retrospective:
                if isinstance(event, Alert) and (event.kind, event.state) == (alert.kind, "raised"):
                    alert = _up_to(alert, event.session, event.at_s, event.time)
                    message = "The live analysis now has an alert of this kind."
                    cleared.append(self._clear(alert, message, now))
                elif isinstance(event, Result) and self._has_settled(alert, event.end_s):
                    may_still_end = is_followed and is_followed(event.session, alert)
                    if not may_still_end:
                        cleared.append(self._clear(alert, "The live signal does not show it.", now))
        return cleared

    def mute(self, kinds: Container[str], now: float) -> list[Alert]:
        muted = [each for each in self.open if each.kind in kinds]
        return [self._clear(each, "Muted for this patient.", now) for each in muted]

    def most_pressing_unseen(self, live: dict[str, Any] | None) -> dict[str, Any] | None:
        """Return the latest urgent one, or else the latest, with the ids of the `others`. `live`
        is the last urgent live alert that ended unseen."""
        if not self.unseen:
            return live
        unseen = sorted([*filter(None, [live]), *self.unseen], key=_least_pressing_last)
        others = {"others": [each["id"] for each in unseen[1:]]} if unseen[1:] else {}
        return unseen[0] | others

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

    def _has_settled(self, alert: Alert, end_s: float) -> bool:
        from_s = self.live_from_s[alert.id] = min(self.live_from_s.get(alert.id, end_s), end_s)
        return end_s - from_s >= SETTLE_S

    def _clear(self, alert: Alert, message: str, now: float, **more: object) -> Alert:
        lasted = {"duration_s": round(alert.at_s - alert.onset_s, 1), "extreme": None}
        evidence = {**alert.evidence, **lasted, **more}
        alert = replace(alert, state="cleared", message=message, evidence=evidence)
        self._remove(alert, now)
        return alert

    def _remove(self, cleared: Alert, now: float) -> None:
        self.open = [each for each in self.open if each.id != cleared.id]
        self.live_from_s.pop(cleared.id, None)
        if cleared.retrospective and not is_dealt_with(cleared):
            self.add_unseen(cleared, now)

    def add_unseen(self, alert: Alert, now: float) -> None:
        entry = {"id": alert.id, "kind": alert.kind, "ended": now, "severity": alert.severity}
        self.unseen.insert(0, entry | {"retrospective": True})
        self.unseen.sort(key=_least_pressing_last)
        del self.unseen[_MOST_UNSEEN:]


def _least_pressing_last(unseen: dict[str, Any]) -> tuple[bool, float]:
    return unseen.get("severity", "urgent") != "urgent", -unseen["ended"]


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
