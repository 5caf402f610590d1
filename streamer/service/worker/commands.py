"""Carrying out the commands for one device, and recording who gave them."""

import json
from dataclasses import replace

from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Command, decode_command
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Event, format_time
from streamer.service.audit import Actor, audit_row
from streamer.service.messages import Entry, EntryKind, NewRow
from streamer.service.notes import note_row
from streamer.service.worker.checkpoint import DeviceState
from streamer.service.worker.patients import Patients
from streamer.service.worker.pausing import Pausing
from streamer.service.worker.work import PendingReview
from streamer.views.recorder import ViewRecorder


class Commands:
    """`count` is how many have come from the API."""

    def __init__(
        self,
        monitor: Monitor,
        recorder: ViewRecorder,
        state: DeviceState,
        patients: Patients,
        pausing: Pausing,
    ) -> None:
        self._rows: list[NewRow] = []
        self._reviews: list[PendingReview] = []
        self.count = 0
        self._monitor = monitor
        self._recorder = recorder
        self._state = state
        self._patients = patients
        self._pausing = pausing

    def take_records(self) -> tuple[list[NewRow], list[PendingReview]]:
        """Return what is to be stored of the commands since the last call."""
        records, self._rows, self._reviews = (self._rows, self._reviews), [], []
        return records

    def apply(self, entry: Entry) -> list[Event]:
        """Raises `ProtocolError`. One from the API is left out if its patient has left."""
        is_from_api = entry.kind == EntryKind.API_COMMAND
        self.count += is_from_api
        command, document = decode_command(entry.payload), json.loads(entry.payload)
        if entry.is_retained:
            # It would be carried out again at every reconnection, perhaps on another patient.
            raise ProtocolError("retained_command", "a retained command is not carried out again")
        actor, stay = Actor.over_mqtt(document.get("by")), self._state.stay
        details = _details_of(command) | {"via": "mqtt"}
        if is_from_api:
            actor = Actor(*document.get("actor", ("unknown", False)))  # version 0.1.0 did not say
            details |= {"via": "http", "by": None if command.by == actor.user else command.by}
            command, stay = replace(command, at=format_time(entry.at * 1e6)), document["stay"]
        if command.command == "review":
            self._reviews.append(PendingReview(command, actor, details, entry.seq))
            return []

        outcome, events = "internal", list[Event]()
        try:
            if stay == self._state.stay:
                events, outcome = self._execute(command, actor, entry), "done"
                stay = self._state.stay if command.command == "admit" else stay
            else:
                outcome = "outdated"
        except ProtocolError as error:
            outcome = error.code
            raise
        finally:
            details["outcome"] = outcome
            self._rows.append(
                audit_row(actor, command.command, entry.device, stay, details, entry.seq)
            )
        return events

    def _execute(self, command: Command, actor: Actor, entry: Entry) -> list[Event]:
        match command.command:
            case "acknowledge":
                return self._acknowledge(command, actor, entry)
            case "admit":
                return self._patients.admit(command, entry)
            case "discharge":
                return self._patients.discharge(entry)
            case "pause_alerts":
                return self._pausing.pause(command, entry.at)
            case "resume_alerts":
                return self._pausing.resume(entry.at)
        events = self._monitor.execute(command)
        self._state.stays[-1].limits = self._monitor.limits
        self._patients.forget_saved_monitor()
        return events

    def _acknowledge(self, command: Command, actor: Actor, entry: Entry) -> list[Event]:
        """One that changes no alert is kept as a note. The API has checked that the alert is this
        patient's, so it counts even if the alert has ended since."""
        assert command.alert
        state, events = self._state, list[Event]()
        if state.unseen and state.unseen["id"] == command.alert:
            state.unseen = None
        elif (changes := state.other_alerts.acknowledge(command)) is not None:
            self._recorder.on_events(changes)
            events += changes
        elif entry.kind != EntryKind.API_COMMAND or any(
            alert.id == command.alert for alert in self._monitor.open_alerts
        ):
            events += self._monitor.execute(command)
        if not events:
            who = {"by": command.by, "verified": command.by == actor.user and actor.is_verified}
            self._rows.append(
                note_row(entry.device, state.stay, command.alert, "seen", who, entry.seq)
            )
        return events


def _details_of(command: Command) -> dict[str, object]:
    """Return what the audit trail may hold: nothing that names or describes the patient."""
    keys = "alert", "ward", "limits", "minutes", "kinds", "verdict"
    return {key: getattr(command, key) for key in keys}
