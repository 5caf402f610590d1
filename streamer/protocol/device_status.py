"""What a frame may say about the device itself: `lead_off` and `battery_pc`."""

from typing import Annotated

from streamer.protocol import fields
from streamer.protocol.leads import canonical_lead, lead_key

_Percent = Annotated[float, fields.number_from(0, 100)]


def check_lead_off(lead_off: object, leads: tuple[str, ...]) -> tuple[str, ...]:
    """Return the leads that are off, spelled as in `leads`. Raises `ProtocolError`."""
    if lead_off is None or isinstance(lead_off, bool):
        return leads if lead_off else ()
    if isinstance(lead_off, list | tuple) and all(isinstance(name, str) for name in lead_off):
        keys = {lead_key(canonical_lead(name)) for name in lead_off}
        found = tuple(lead for lead in leads if lead_key(lead) in keys) if keys else ()
        if len(found) == len(keys):
            return found
    raise fields.invalid("lead_off", "true, false, or a list of names from 'leads'", lead_off)


def check_battery(battery_pc: object) -> float | None:
    """Return the battery's charge in percent. Raises `ProtocolError`."""
    return None if battery_pc is None else fields.check("battery_pc", battery_pc, _Percent)
