"""Finishing `review` commands. The alert may be long over, so only the history knows of it."""

import json
import re

from streamer.protocol.errors import quote
from streamer.protocol.events import ALERT_ID
from streamer.service.audit import audit_row
from streamer.service.notes import note_row
from streamer.service.stay_list import find_stay
from streamer.service.store import Store
from streamer.service.worker.work import Refusal, WorkResult


async def add_reviews(result: WorkResult, store: Store) -> None:
    """Add the notes and the audit trail's entries for a result's reviews, or their refusals."""
    for command, actor, details, seq in result.reviews:
        assert command.alert
        found = await _find_alert(result, command.alert, store)
        outcome = {"outcome": "done" if found else "unknown_alert"}
        stay = found[1] if found else None
        result.rows.append(audit_row(actor, "review", result.device, stay, details | outcome, seq))
        if found is None:
            text = f"this device has no alert with the id {quote(command.alert)}"
            result.refusals.append(Refusal("unknown_alert", text))
            continue
        body = {"kind": found[0], "verdict": command.verdict, "note": command.note}
        who = {"by": command.by, "verified": command.by == actor.user and actor.is_verified}
        result.rows.append(
            note_row(result.device, found[1], command.alert, "review", body | who, seq)
        )


async def _find_alert(result: WorkResult, alert_id: str, store: Store) -> tuple[str, int] | None:
    """Return its kind and its stay."""
    if not re.fullmatch(ALERT_ID, alert_id):  # in a cluster, it would be taken for a subject
        return None
    rows = (await store.history.find_alert(alert_id)).changes
    known = [(row.message, row.stay, row.at) for row in rows[-1:]]
    new = [(each.payload, each.stay, None) for each in result.messages if each.channel == "alerts"]
    for text, stay, at in (*known, *new):
        alert = json.loads(text)
        if (alert["id"], alert["device"]) == (alert_id, result.device):
            record = find_stay(await store.stays.of_device(result.device), stay, at)
            return None if record and record.is_erased else (alert["kind"], stay)
    return None
