"""Which of a device's alerts still need someone, according to its summary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streamer.protocol.alert_kinds import (
    DEVICE_SILENT,
    GATEWAY_FAULT,
    MODEL_FAILED,
    POOR_SIGNAL,
    severity_of,
)
from streamer.service.summary import DeviceSummary

_UNMONITORED = {kind.name for kind in (DEVICE_SILENT, POOR_SIGNAL, GATEWAY_FAULT, MODEL_FAILED)}


class Unattended(NamedTuple):
    """`urgent` are the open urgent alerts that nobody has acknowledged, and `unmonitored` those
    that say that the patient is not watched. `ended_ids` are of alerts that ended unacknowledged,
    at least one of which was urgent."""

    urgent: tuple[Mapping[str, Any], ...] = ()
    unmonitored: tuple[Mapping[str, Any], ...] = ()
    ended_ids: tuple[str, ...] = ()

    @property
    def states(self) -> dict[str, str]:
        """Each alert's state, by its id."""
        still_open = {each["id"]: each["state"] for each in (*self.urgent, *self.unmonitored)}
        return dict.fromkeys(self.ended_ids, "cleared") | still_open


def may_be_unattended(summary: DeviceSummary) -> bool:
    """A quick test that spares most devices the parsing of their status."""
    return bool(summary.unseen) or any(
        kind in _UNMONITORED or severity_of(kind) == "urgent" for kind in summary.open_kinds
    )


def find_unattended(summary: DeviceSummary) -> Unattended:
    status, unseen = summary.parsed_status(), summary.unseen
    alerts, paused = status["alerts"], status.get("paused", ())
    urgent = (each for each in alerts if (each["severity"], each["state"]) == ("urgent", "raised"))
    unmonitored = [a for a in alerts if means_unmonitored(a) and a["kind"] not in paused]
    ended_ids = []
    if unseen and unseen.get("severity", "urgent") == "urgent":  # the most pressing comes first
        ended_ids = [unseen["id"], *unseen.get("others", ())]
    has_wearer = not summary.is_evictable
    return Unattended(tuple(urgent), tuple(unmonitored) if has_wearer else (), tuple(ended_ids))


def means_unmonitored(alert: Mapping[str, Any]) -> bool:
    """A refused profile is the one gateway fault that leaves the signal as it is."""
    reasons = alert.get("evidence", {}).get("reasons")
    return alert.get("kind") in _UNMONITORED and reasons != ["refused_profile"]
