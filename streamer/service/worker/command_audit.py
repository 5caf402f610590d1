"""The audit trail's entry for a command in the log."""

from streamer.protocol.control import decode_command
from streamer.protocol.errors import ProtocolError
from streamer.protocol.fields import parse_json_object
from streamer.service.audit import Actor, audit_row
from streamer.service.messages import Entry, EntryKind, NewRow


def audit_command(
    entry: Entry, stay_before: int, stay_after: int, refusal: str | None
) -> NewRow | None:
    """Return None for an entry that is no command. `refusal` is the error's code, if any."""
    if entry.kind not in (EntryKind.MQTT_COMMAND, EntryKind.API_COMMAND) or entry.is_retained:
        return None
    try:
        command, document = decode_command(entry.payload), parse_json_object(entry.payload)
    except ProtocolError:
        return None
    details = {"via": "mqtt", "alert": command.alert, "ward": command.ward}
    actor = Actor.over_mqtt(document.get("by"))
    if entry.kind == EntryKind.API_COMMAND:
        actor = Actor(*document.get("actor", ("unknown", False)))  # version 0.1.0 did not say
        details |= {"via": "http", "by": None if command.by == actor.user else command.by}
        if document["stay"] != stay_before:
            refusal, stay_before = "outdated", document["stay"]
    stay = stay_after if command.command == "admit" and not refusal else stay_before
    details["outcome"] = refusal or "done"
    return audit_row(actor, command.command, entry.device, stay, details, entry.seq)
