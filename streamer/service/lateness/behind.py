"""Whose results are late, and by how much."""

from collections.abc import Callable, Iterable

import msgspec

from streamer.protocol.events import format_time

LATE_S = 10.0
"""A device's results count as late from this delay on."""


class Behind(msgspec.Struct, frozen=True):
    """`delays_s` has each late device, and is never empty. `since` is the Unix time from which
    some device has been late."""

    since: float
    delays_s: dict[str, int]

    @property
    def delay_s(self) -> int:
        return max(self.delays_s.values())

    def only(self, is_wanted: Callable[[str], bool]) -> "Behind | None":
        """Return the part that concerns some devices, if any does."""
        delays_s = {device: late_s for device, late_s in self.delays_s.items() if is_wanted(device)}
        return Behind(self.since, delays_s) if delays_s else None

    def headline(self) -> dict[str, object]:
        """Return the JSON for messages, which name no device."""
        since = format_time(self.since * 1e6)
        return {"since": since, "delay_s": self.delay_s, "devices": len(self.delays_s)}

    def __str__(self) -> str:
        count = len(self.delays_s)
        devices = f"{count} device{'s' * (count > 1)}"
        return f"results and alerts of {devices} are up to {self.delay_s} s late"


def combine(parts: Iterable[Behind | None]) -> Behind | None:
    """Return several instances' late devices as one."""
    found = [part for part in parts if part and part.delays_s]
    delays_s = {device: late_s for part in found for device, late_s in part.delays_s.items()}
    return Behind(min(part.since for part in found), delays_s) if found else None
