"""What a receiver is told. It names the device and the ward, but never the patient."""

from typing import NamedTuple

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.events import format_time, to_json
from streamer.service.escalation.schedule import PendingStep


class Message(NamedTuple):
    """`title` and `text` are for people, and `payload` is the JSON for a webhook."""

    title: str
    text: str
    payload: str


def compose(pending: PendingStep, device: str, ward: str | None, now: float) -> Message:
    alert = pending.record.alert
    label = ALERT_KINDS[kind].label if (kind := alert["kind"]) in ALERT_KINDS else kind
    place = f"{device}, ward {ward}" if ward else device
    waited = _duration(now - pending.since)
    if pending.reason == "unmonitored":
        title = f"Not monitored: {place}"
        text = f"{label} on {place}. The patient has not been monitored for {waited}."
    else:
        title = f"Urgent: {label} on {place}"
        text = f"{label} on {place}. Nobody has acknowledged it for {waited}."
        text += " It was found in signal that came late." * bool(alert.get("retrospective"))
        text += " It is about an earlier wearer." * ("earlier_stay" in pending.record.evidence)
        text += " It has ended." * (alert["state"] == "cleared")
    escalation = {
        "step": pending.step.number,
        "reason": pending.reason,
        "ward": ward,
        "since": format_time(pending.since * 1e6),
        "text": text,
    }
    return Message(title, text, to_json({**alert, "escalation": escalation}))


def _duration(seconds: float) -> str:
    minutes = int(seconds // 60)
    if minutes < 2:
        return f"{max(seconds, 0):.0f} s"
    return f"{minutes} min" if minutes < 120 else f"{minutes // 60} h"
