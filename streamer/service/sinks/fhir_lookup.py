"""What the FHIR sink looks up just before it sends: whose a message is, and an alert's state."""

import json
from typing import Any, NamedTuple

from streamer.fhir.alerts import Change
from streamer.fhir.wearer import Wearer
from streamer.service.sinks.base import SinkContext
from streamer.service.stay_list import StayRecord, find_stay
from streamer.views.encoding import View


class KnownAlert(NamedTuple):
    changes: list[Change]
    evidence: View | None

    @property
    def has_changed(self) -> bool:
        """Whether it has had more than one state."""
        return any(change.alert["state"] != "raised" for change in self.changes)


async def look_up_stay(context: SinkContext, device: str, stay: int, at: float) -> StayRecord:
    """Return the stay that had this number at a Unix time."""
    if record := find_stay(await context.store.stays.of_device(device), stay, at):
        return record
    # It has no name, or a replica of the list does not have its row yet.
    summary = context.summaries.get(device)
    patient = summary.patient if summary and summary.stay == stay else None
    return StayRecord(device=device, stay=stay, patient=patient)


def wearer_of(context: SinkContext, record: StayRecord) -> Wearer:
    assert context.config.fhir
    system = context.config.fhir.identifier_system
    return Wearer(record.device, record.stay, record.patient, record.sex, system)


async def look_up_alert(
    context: SinkContext, device: str, stay: int, alert_id: str, queued: Change | None
) -> KnownAlert | None:
    """Return an alert as it is now, whichever of its changes was `queued`.

    Return None if only an outdated state is still known. The change that cleared the alert has a
    message of its own.
    """
    rows, evidence = await context.store.history.find_alert(alert_id)
    changes = [Change(json.loads(row.message), row.at) for row in rows if row.stay == stay]
    if rows and rows[-1].stay != stay:  # a session's name was used again, for a later wearer
        evidence = None
    if changes:
        return KnownAlert([*changes, *filter(None, [queued])], evidence)
    if queued is None:
        return None
    if queued.alert["state"] == "cleared":
        return KnownAlert([queued], evidence)
    if present := _open_alert(context, device, stay, alert_id):
        return KnownAlert([queued, Change(present, queued.recorded_at)], evidence)
    return None


def _open_alert(context: SinkContext, device: str, stay: int, alert_id: str) -> Any:
    summary = context.summaries.get(device)
    alerts = summary.parsed_status()["alerts"] if summary and summary.stay == stay else []
    return next((alert for alert in alerts if alert["id"] == alert_id), None)
