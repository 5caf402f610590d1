"""Writing to the audit trail what people do over HTTP. Commands get there through the log."""

import time
from collections.abc import Mapping

from streamer.service.api import ServiceApi
from streamer.service.audit import audit_row
from streamer.web.access.routes import Caller

_MOST_REMEMBERED = 10_000


class Trail:
    def __init__(self, api: ServiceApi) -> None:
        self._api = api
        self._written_at: dict[object, float] = {}

    async def add(
        self,
        caller: Caller,
        action: str,
        device: str | None = None,
        stay: int | None = None,
        details: Mapping[str, object] | None = None,
        once_in_s: float = 0.0,
    ) -> None:
        """Return once the entry is stored, or raise `Unavailable`.

        A page asks for the same thing every few seconds. With `once_in_s`, that gives one entry.
        """
        row, now = audit_row(caller.actor, action, device, stay, details), time.monotonic()
        key = row, caller.session and caller.session.id
        if key in self._written_at and now - self._written_at[key] < once_in_s:
            return
        await self._api.add_to_audit(row)
        if once_in_s:
            self._written_at.pop(key, None)
            self._written_at[key] = now
        if len(self._written_at) > _MOST_REMEMBERED:
            del self._written_at[next(iter(self._written_at))]
