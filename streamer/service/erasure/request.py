"""Starting an erasure. Only this step knows the patient's id."""

import json

from streamer.service.audit import Actor, audit_row
from streamer.service.erasure.jobs import Erasure, Site
from streamer.service.stay_list import StayRecord, find_stay
from streamer.service.worker.naming import patient_digest


async def start_erasure(site: Site, patient: str, actor: Actor) -> Erasure | None:
    """Store an erasure, and hide its stays. Return None if nothing names the patient."""
    store = site.store
    stays = await store.stays.of_patient(patient)
    alert_ids = await store.history.find_evidence(patient)
    for record in await _unlisted_stays(site, patient, alert_ids):
        if not any(
            (e.device, e.stay, e.until) == (record.device, record.stay, None) for e in stays
        ):
            stays.append(record)
    if not (stays or alert_ids):
        return None

    devices = sorted({record.device for record in stays})
    erasure = Erasure(
        actor=actor,
        digests={device: patient_digest(device, patient) for device in devices},
        stays=[record.erased() for record in stays],
        alert_ids=alert_ids,
    )
    await site.delete_set_aside(patient, devices)
    details = {"erasure": erasure.id}
    entries = [audit_row(actor, "erase", each.device, each.stay, details) for each in stays]
    await store.history.append(entries or [audit_row(actor, "erase", details=details)])
    await erasure.save(store.key_values)
    await store.history.append([record.to_row() for record in erasure.stays])
    return erasure


async def _unlisted_stays(site: Site, patient: str, alert_ids: list[str]) -> list[StayRecord]:
    """Find the stays from before there was a list, by the devices and by the alerts' evidence."""
    summaries = await site.summaries()
    places: dict[tuple[str, int], float | None] = {
        (device, each.stay): None for device, each in summaries.items() if each.patient == patient
    }
    for alert_id in alert_ids:
        for row in (await site.store.history.find_alert(alert_id)).changes[:1]:
            places[json.loads(row.message)["device"], row.stay] = row.at
    records = []
    for (device, stay), at in places.items():
        listed = find_stay(await site.store.stays.of_device(device), stay, at)
        present = summaries.get(device)
        wearer = present.patient if present and present.stay == stay else None
        if not (listed and listed.patient) and wearer in (None, patient):
            records.append(listed or StayRecord(device=device, stay=stay))
    return records
