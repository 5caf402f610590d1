"""Telling a cluster's other instances whose results are late, so that any can serve the ward."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import msgspec

from streamer.service.errors import StorageError
from streamer.service.lateness.behind import Behind, combine
from streamer.service.store import KeyValues

_KIND = "behind"
_EVERY_S = 2.0
_VALID_S = 20.0  # an instance that writes nothing for this long has lost its devices to another


class _Shared(msgspec.Struct):
    format: Literal[1]
    at: float
    behind: Behind


class SharedLateness:
    """An instance keeps a value in the store only while it is behind. `elsewhere` has the late
    devices of all other instances."""

    def __init__(self, values: KeyValues, instance: str) -> None:
        self.elsewhere: Behind | None = None
        self._values = values
        self._instance = instance

    async def run(self, own: Callable[[], Behind | None]) -> None:
        """Work until cancelled. Other tasks report a failing store."""
        while True:
            await asyncio.sleep(_EVERY_S)
            with suppress(StorageError):
                await self.exchange(own(), time.time())

    async def exchange(self, own: Behind | None, unix_now: float) -> None:
        if own:
            value = msgspec.to_builtins(_Shared(1, unix_now, own))
            await self._values.write(_KIND, self._instance, value)
        others = []
        for instance, value in (await self._values.read(_KIND)).items():
            with suppress(msgspec.ValidationError):  # a later version has written it
                shared = msgspec.convert(value, _Shared)
                is_own = instance == self._instance
                if (is_own and not own) or unix_now - shared.at > _VALID_S:
                    await self._values.write(_KIND, instance, None)
                elif not is_own:
                    others.append(shared.behind)
        self.elsewhere = combine(others)
