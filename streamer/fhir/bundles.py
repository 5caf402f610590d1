"""Bundles: a `collection` to read, or a `transaction` that a server can apply more than once."""

import re
from collections.abc import Sequence
from urllib.parse import quote

from streamer.fhir.datatypes import Json, full_url
from streamer.fhir.wearer import Wearer, device_resource, patient_resource


def collection(resources: Sequence[Json], wearer: Wearer) -> Json:
    """Return the resources with their `Patient` and `Device`."""
    every = [*resources, patient_resource(wearer), device_resource(wearer)]
    entries = [{"fullUrl": full_url(each), "resource": each} for each in every]
    return {"resourceType": "Bundle", "type": "collection", "entry": entries}


def transaction(resources: Sequence[Json], wearer: Wearer) -> Json:
    """Return the same, with each resource put under its own id.

    A patient whose id is of the health record's own system may be there already. That `Patient` is
    created only if it is missing, and is never changed.
    """
    bundle: Json = collection(resources, wearer) | {"type": "transaction"}
    for entry in bundle["entry"]:
        resource, kind = entry["resource"], entry["resource"]["resourceType"]
        if kind == "Patient" and wearer.patient and wearer.identifier_system:
            del resource["id"]
            entry["request"] = {"method": "POST", "url": kind, "ifNoneExist": _search(resource)}
        else:
            entry["request"] = {"method": "PUT", "url": f"{kind}/{resource['id']}"}
    return bundle


def _search(patient: Json) -> str:
    """In a search, FHIR gives `|`, `,` and `$` a meaning unless they are escaped."""
    (identifier,) = patient["identifier"]
    system, value = (
        quote(re.sub(r"[\\|,$]", r"\\\g<0>", identifier[key]), safe=":/")
        for key in ("system", "value")
    )
    return f"identifier={system}|{value}"
