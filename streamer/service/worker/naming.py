"""Who decides which patient wears a device: the staff, or the gateway's profile."""

import hashlib
from dataclasses import replace

from streamer.protocol.control import Command, Profile
from streamer.state import State

_MOST_ERASED = 256


def patient_digest(device: str, patient: str) -> str:
    """Return what recognises a patient's id on one device, without holding it."""
    return hashlib.sha256(ascii((device, patient)).encode()).hexdigest()[:16]


class Naming(State, tag="naming/1", kw_only=True):
    """Patients are known here only by `patient_digest`."""

    last_named: str = ""
    """The patient of the last profile that named one."""
    is_admitted: bool = False
    """The staff have admitted someone, and no profile has brought another patient since."""
    age: float | None = None
    sex: str | None = None
    """What the staff gave for the present patient. Both win over a profile."""
    erased: list[str] = []
    erasures: list[str] = []
    """The ids of the latest erasures, whose entries may come again."""
    has_stale_profile: bool = False
    """The last profile names an erased patient, and the broker may have retained it."""
    needs_erasure: bool = False
    """Such a profile has arrived since the last erasure, so the name is in the files again."""

    def admit(self, command: Command, digest: str, is_same_patient: bool) -> None:
        if not is_same_patient:
            self.discharge()
        self.is_admitted = True
        self.age = self.age if command.age is None else command.age
        self.sex = command.sex or self.sex
        if digest in self.erased:
            self.erased.remove(digest)
            self.has_stale_profile &= self.last_named != digest

    def discharge(self) -> None:
        self.age = self.sex = None

    def erase(self, erasure: str, digest: str | None) -> bool:
        """Tell whether there is a patient to look for, as there is only the first time."""
        self.needs_erasure = False
        if digest is None or erasure in self.erasures:
            return False
        self.erasures = [*self.erasures, erasure][-_MOST_ERASED:]
        self.erased = [*(each for each in self.erased if each != digest), digest][-_MOST_ERASED:]
        self.has_stale_profile |= self.last_named == digest
        return True

    def note_profile(self, digest: str | None) -> None:
        """Remember whom a profile names, if anyone."""
        self.has_stale_profile = digest in self.erased
        self.needs_erasure |= self.has_stale_profile
        self.last_named = digest or self.last_named

    def merge(self, profile: Profile, is_changed: bool, present: Profile) -> Profile:
        """Return what takes effect of a profile. It `is_changed` if its patient is not the last
        profile's."""
        names_another = profile.patient not in (None, present.patient)
        if names_another and (is_changed or not self.is_admitted):
            self.is_admitted = False
            self.discharge()
            return profile
        if names_another:  # its limits and mutes are for that other patient
            return replace(present, utc_offset_min=profile.utc_offset_min)
        age = profile.age if self.age is None else self.age
        return replace(profile, age=age, sex=self.sex or profile.sex)
