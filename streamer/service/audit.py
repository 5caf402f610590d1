"""An entry of the audit trail: who did what, and about which device and stay.

No entry names a patient. The name is looked up in the list of stays when the trail is read, so an
erasure need not change the trail.
"""

from collections.abc import Mapping
from typing import NamedTuple

from streamer.protocol.events import to_json
from streamer.service.messages import NewRow

NO_DEVICE = "_none"
"""Stands in the row of an entry about no device. No device can have this id."""


class Actor(NamedTuple):
    """Who has asked for something. `user` is only a claim unless it `is_verified`."""

    user: str
    is_verified: bool
    address: str | None = None

    @classmethod
    def over_mqtt(cls, claimed: object) -> "Actor":
        """MQTT does not tell a subscriber who has published a message."""
        has_name = isinstance(claimed, str) and claimed
        return cls(f"unverified: {claimed!s:.256}" if has_name else "unverified", False)


def audit_row(
    actor: Actor,
    action: str,
    device: str | None = None,
    stay: int | None = None,
    details: Mapping[str, object] | None = None,
    cause: int = 0,
) -> NewRow:
    """`details` that are None are left out."""
    entry = {"user": actor.user, "action": action, "device": device, "stay": stay}
    more = {"verified": actor.is_verified, "address": actor.address, **(details or {})}
    message = to_json(entry | {key: value for key, value in more.items() if value is not None})
    return NewRow("audit", device or NO_DEVICE, stay or 0, message, cause)
