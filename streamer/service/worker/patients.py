"""The patients of one device: how each comes, leaves and is erased."""

import hashlib
import json

from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Command, Limits, Profile, read_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event
from streamer.protocol.fields import ignored
from streamer.service.messages import Entry, NewRow
from streamer.service.stay_list import StayRecord
from streamer.service.worker.checkpoint import DeviceState
from streamer.service.worker.frame_router import Applied
from streamer.service.worker.naming import patient_digest
from streamer.service.worker.stays import MOST_STAYS, Stay
from streamer.views.recorder import ViewRecorder

LOST_PROFILE = "lost"
"""The `profile_digest` of a device that has lost its checkpoint, and has had no profile since."""

_ERASED = ProtocolError(
    "erased_patient",
    "the profile names a patient who was erased, and is ignored: only 'admit' brings them back",
)


class Patients:
    """Changes the monitor's patient, and keeps the device's stays in step with that."""

    def __init__(
        self, device: str, monitor: Monitor, recorder: ViewRecorder, state: DeviceState
    ) -> None:
        self._device = device
        self._monitor = monitor
        self._recorder = recorder
        self._state = state
        self._naming = state.naming
        self._listed = self._records() if state.are_stays_listed else []
        self._has_changed = not state.are_stays_listed
        if not state.are_stays_listed:  # in such a checkpoint, only profiles have named anyone
            names = [each.profile.patient for each in state.stays if each.profile.patient]
            self._naming.note_profile(self._digest(names[-1]) if names else None)

    @property
    def has_listed_stays(self) -> bool:
        return bool(self._listed)

    def take_stay_rows(self) -> list[NewRow]:
        """Return what the list of stays lacks. Commit that together with a checkpoint."""
        if not self._has_changed:
            return []
        before, self._listed = self._listed, self._records()
        self._has_changed, self._state.are_stays_listed = False, True
        return [record.to_row() for record in self._listed if record not in before]

    def apply_profile(self, entry: Entry) -> Applied:
        state, monitor, naming = self._state, self._monitor, self._naming
        digest = hashlib.sha256(entry.payload).hexdigest()
        # The broker repeats a retained profile at each subscription, which must not undo a
        # discharge. If the last digest is lost, a discharged device takes it for such a repeat.
        is_repeat = entry.is_retained and (
            state.profile_digest == digest
            or (state.profile_digest == LOST_PROFILE and monitor.is_discharged)
        )
        is_deletion = naming.has_stale_profile and not entry.payload  # as an erasure sends
        profile, invalid, unknown = read_profile(entry.payload)
        named = self._digest(profile.patient)
        is_changed, state.profile_digest = named != naming.last_named, digest
        naming.note_profile(named)
        if is_repeat or is_deletion:
            return Applied([])
        if naming.has_stale_profile:
            may_be_wrong = is_changed and monitor.patient is not None
            events = monitor.report_gateway_fault("refused_profile") if may_be_wrong else []
            return Applied(events, [_ERASED])

        profile = naming.merge(profile, is_changed, monitor.profile)
        before = monitor.patient, monitor.is_discharged
        events = monitor.set_profile(profile, is_partial=bool(invalid))
        events += self._follow_monitor(*before, entry)
        self._recorder.on_events(muted := state.other_alerts.mute(profile.muted, entry.at))
        return Applied([*events, *muted], [ignored(error) for error in (*invalid, *unknown)])

    def admit(self, command: Command, entry: Entry) -> list[Event]:
        """Without a `ward`, the patient is on the one where the device was last."""
        assert command.patient
        monitor, stays = self._monitor, self._state.stays
        before = monitor.patient, monitor.is_discharged
        digest = patient_digest(self._device, command.patient)
        self._naming.admit(command, digest, is_same_patient=command.patient == monitor.patient)
        events = [*monitor.execute(command), *self._follow_monitor(*before, entry)]
        stays[-1].ward = command.ward or stays[-1].ward
        return events

    def discharge(self, entry: Entry) -> list[Event]:
        events = [*self._monitor.execute(Command("discharge")), *self._begin_stay(entry)]
        self._naming.discharge()
        self._state.is_online = False
        return events

    def erase(self, entry: Entry) -> tuple[list[Event], list[int]]:
        """Return the events of any discharge, and the numbers of all erased stays.

        The entry has the erasure's id, the patient's digest, and the stays that are known to be
        theirs. Those count too if this state has lost their name.
        """
        erasure, digest, numbers = json.loads(entry.payload)
        state, events = self._state, []
        digest = digest if self._naming.erase(erasure, digest) else None
        for stay in list(state.stays):
            patient = stay.profile.patient
            if stay.number in numbers if patient is None else self._digest(patient) == digest:
                events += self.discharge(entry) if stay is state.stays[-1] else []
                stay.profile, stay.limits = Profile(), Limits()
                stay.is_erased = self._has_changed = True
        if self._monitor.is_discharged and state.stays[-2:][0].is_erased:
            state.other_alerts.unseen = []
        others = {stay.number for stay in state.stays if not stay.is_erased}
        return events, sorted({*numbers, *(stay.number for stay in state.stays)} - others)

    def forget_saved_monitor(self) -> None:
        """The next gap must be analysed with the settings that hold then."""
        if self._state.archive:
            self._state.archive.saved_monitor = None

    def _follow_monitor(
        self, patient: str | None, was_discharged: bool, entry: Entry
    ) -> list[Alert]:
        """Naming the wearer of a device that has never had a name begins no new stay."""
        monitor, stays = self._monitor, self._state.stays
        is_new_stay = patient != monitor.patient and (patient is not None or was_discharged)
        cleared = self._begin_stay(entry) if is_new_stay else []
        if stays[-1].profile != monitor.profile:
            stays[-1].profile = monitor.profile
            self.forget_saved_monitor()
        self._state.last_message_at, self._has_changed = entry.at, True
        return cleared

    def _begin_stay(self, entry: Entry) -> list[Alert]:
        state, profile = self._state, self._monitor.profile
        state.latest, state.unseen, state.stay = None, None, entry.seq
        state.pause = state.silent_since = None
        ward = state.stays[-1].ward
        state.stays.append(Stay(number=entry.seq, began_at=entry.at, profile=profile, ward=ward))
        del state.stays[:-MOST_STAYS]
        self._has_changed = True
        self.forget_saved_monitor()
        if state.archive:
            state.archive.filled_s = 0.0
        return state.other_alerts.discharge()

    def _records(self) -> list[StayRecord]:
        records = (stay.to_record(self._device) for stay in self._state.stays)
        return [each for each in records if each.patient or each.ward or each.is_erased]

    def _digest(self, patient: str | None) -> str | None:
        return None if patient is None else patient_digest(self._device, patient)
