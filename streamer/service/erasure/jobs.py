"""An erasure that is under way. It is stored, so that a restart or another instance finishes it."""

import json
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol

import msgspec

from streamer.protocol.fields import REFUSALS
from streamer.service.audit import Actor
from streamer.service.messages import EntryKind
from streamer.service.stay_list import StayRecord
from streamer.service.store import KeyValues, Store
from streamer.service.summary import DeviceSummary

_KIND = "erasures"


class Site(Protocol):
    """What an erasure needs of a pipeline, where these are explained."""

    store: Store

    async def append(self, device: str, kind: str, payload: bytes) -> int: ...

    async def summaries(self) -> Mapping[str, DeviceSummary]: ...

    async def delete_set_aside(self, patient: str, devices: list[str]) -> None: ...

    async def delete_retained_profile(self, device: str) -> None: ...

    async def rewrite_files(self) -> list[str]: ...


class Erasure(msgspec.Struct, kw_only=True):
    """It holds no name. `digests` has the patient's for each of their devices, or None where only
    a stale profile is to be removed. `alert_ids` are of alerts whose evidence names them."""

    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))
    requested_at: float = msgspec.field(default_factory=time.time)
    actor: Actor | None = None
    digests: dict[str, str | None]
    stays: list[StayRecord] = []
    alert_ids: list[str] = []

    async def save(self, key_values: KeyValues) -> None:
        await key_values.write(_KIND, self.id, msgspec.to_builtins(self))

    async def finish(self, key_values: KeyValues) -> None:
        await key_values.write(_KIND, self.id, None)

    async def tell_workers(self, site: Site) -> dict[str, int]:
        """Write an entry to the log for each device that is known, and return each one's `seq`.

        That can be repeated: a worker goes by the digest only the first time, so a patient who has
        been admitted again since then stays.
        """
        known, seqs = await site.summaries(), {}
        for device, digest in self.digests.items():
            if device in known:
                own = [e.stay for e in self.stays if e.device == device and e.until is None]
                payload = json.dumps([self.id, digest, own]).encode()
                seqs[device] = await site.append(device, EntryKind.ERASE, payload)
        return seqs


async def pending_erasures(key_values: KeyValues) -> list[Erasure]:
    """Return them oldest first."""
    found = []
    for value in (await key_values.read(_KIND)).values():
        with suppress(*REFUSALS):
            found.append(msgspec.convert(value, Erasure))
    return sorted(found, key=lambda each: each.requested_at)


async def are_applied(site: Site, seqs: Mapping[str, int]) -> bool:
    """Tell whether the workers have committed these entries, by device."""
    known = await site.summaries()
    return all(device not in known or known[device].done >= seq for device, seq in seqs.items())
