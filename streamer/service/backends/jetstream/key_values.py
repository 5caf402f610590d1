"""Small values by kind and key, in the stream `values`, which every instance follows."""

import asyncio
import hashlib
import json
import secrets
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from streamer.protocol.events import DAY_S
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.store import OnDamage

_DELETION_TTL_S = round(DAY_S)  # how long the message stays that tells the others of a deletion


class JetStreamKeyValues:
    """`KeyValues`. A message is `[kind, key, value]`, and its subject has a digest of the key."""

    def __init__(self, js: JetStream, on_damage: OnDamage) -> None:
        self._js = js
        self._on_damage = on_damage
        self._values: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        self._own_writes: dict[tuple[str, str], int] = {}
        self._seq = 0
        self._read_at = 0.0
        self._lock = asyncio.Lock()

    async def read(self, kind: str) -> Mapping[str, Any]:
        """Callers that wait together share one read."""
        asked_at = time.monotonic()
        async with self._lock:
            if self._read_at < asked_at:
                started = time.monotonic()
                await self._catch_up()
                self._read_at = started
        return dict(self._values[kind])

    async def write(self, kind: str, key: str, value: Any) -> None:
        digest = hashlib.sha256(ascii(key).encode()).hexdigest()[:32]
        payload = json.dumps([kind, key, value]).encode()
        expiry = {"TTL": str(_DELETION_TTL_S)} if value is None else {}
        subject = self._js.names.subject("values", kind, digest)
        seq = await self._js.publish(subject, payload, secrets.token_hex(8), **expiry)
        if seq > self._seq:  # the replica that answers the next read may not have it yet
            self._take(seq, payload)
            self._own_writes[kind, key] = seq

    async def _catch_up(self) -> None:
        wanted = self._js.names.subject("values", ">")
        async for message in self._js.scan("values", wanted, self._seq + 1):
            self._seq = message.seq
            try:
                self._take(message.seq, message.payload)
            except (ValueError, TypeError):
                self._on_damage("key_value", f"message {message.seq} is left out")
        self._own_writes = {key: seq for key, seq in self._own_writes.items() if seq > self._seq}

    def _take(self, seq: int, payload: bytes) -> None:
        kind, key, value = json.loads(payload)
        if seq < self._own_writes.get((kind, key), 0):
            return
        if value is None:
            self._values[kind].pop(key, None)
        else:
            self._values[kind][key] = value
