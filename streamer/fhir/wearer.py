"""The `Patient` and the `Device` that every other resource refers to."""

from dataclasses import dataclass

from streamer.fhir.codes import own_system
from streamer.fhir.datatypes import Json, resource_id, string
from streamer.protocol.control import is_male

_GENDERS = {True: "male", False: "female"}


@dataclass(frozen=True)
class Wearer:
    """Who wore a device during one stay. `patient` is None if nobody was named.

    `identifier_system` is the URI under which the health record knows patients' ids.
    """

    device: str
    stay: int
    patient: str | None = None
    sex: str | None = None
    identifier_system: str | None = None

    def id_of(self, *parts: str | float | None) -> str:
        """Return the id of a resource that belongs to this stay."""
        return resource_id(self.device, self.stay, *parts)


def patient_resource(wearer: Wearer) -> Json:
    """A named patient is the same resource in all stays. An unnamed one is known by the stay."""
    if wearer.patient:
        system, value = wearer.identifier_system or own_system("patient"), wearer.patient
    else:
        system, value = own_system("stay"), f"{wearer.device}/{wearer.stay}"
    male = is_male(wearer.sex)
    return {
        "resourceType": "Patient",
        "id": resource_id("Patient", system, value),
        "identifier": [{"system": system, "value": string(value)}],
        **({} if male is None else {"gender": _GENDERS[male]}),
    }


def device_resource(wearer: Wearer) -> Json:
    """It names no patient, because a late message about an earlier wearer would undo that."""
    return {
        "resourceType": "Device",
        "id": resource_id("Device", wearer.device),
        "identifier": [{"system": own_system("device"), "value": wearer.device}],
        "deviceName": [{"name": wearer.device, "type": "user-friendly-name"}],
        "type": {"text": "ECG monitor"},
    }
