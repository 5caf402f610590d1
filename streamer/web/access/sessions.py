"""Sessions: signed tickets, and the stored list of those that have been revoked.

A ticket is `NAME.ID.EXPIRY.SIGNATURE`. It is the browser's cookie, and the token of `/api/login`.
Its key is made from a stored secret, the user's password hash, and the user's generation. So a new
password or a new generation ends all of a user's sessions, and the users' file alone is not enough
to forge one. The service's token takes the place of the first two, so its sessions need no state.
"""

import asyncio
import base64
import hashlib
import hmac
import json
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from streamer.config.users import TOKEN_USER, User, folded
from streamer.service.api import ServiceApi
from streamer.service.errors import Unavailable
from streamer.web.access.routes import Session

SESSION_S = 12 * 3600

_KIND = "sessions"
_SECRET, _REVOKED, _GENERATION = "secret/", "revoked/", "generation/"
_READ_S = 1.0
_CLOCK_MARGIN_S = 3600  # between the instances of a cluster


class Sessions:
    """Every method but `ticket` may raise `Unavailable`."""

    def __init__(
        self, api: ServiceApi, token: str | None, find_user: Callable[[str], User | None]
    ) -> None:
        self._api = api
        self._token = token
        self._find_user = find_user
        self._values: Mapping[str, Any] | None = None

    async def begin(self, user: User) -> str:
        """Return a new session's ticket."""
        if not self._keys(user, await self._read()):
            # Two instances may both do this, so there can be several.
            await self._api.write_value(
                _KIND, _SECRET + secrets.token_hex(4), secrets.token_hex(32)
            )
            await self._read()
        return self.ticket(user, secrets.token_hex(12))

    def ticket(self, user: User, session_id: str) -> str:
        """Return a ticket that lasts from now, for a session that has been begun or checked."""
        name = base64.urlsafe_b64encode(user.name.encode()).decode().rstrip("=")
        claim = f"{name}.{session_id}.{round(time.time()) + SESSION_S}"
        return f"{claim}.{_sign(self._keys(user, self._values or {})[0], claim)}"

    async def check(self, ticket: str) -> tuple[User, Session] | None:
        """Return whose ticket this is, unless it is forged, expired or revoked."""
        if (session := _parse(ticket)) is None or session.expires_at <= time.time():
            return None
        if (user := self._find_user(session.name)) is None:
            return None
        values, (claim, _, signature) = await self._read(), ticket.rpartition(".")
        keys = self._keys(user, values)
        if "." not in claim:  # a cookie of version 0.1.0
            is_current = _GENERATION + TOKEN_USER not in values
            keys, claim = [self._token or ""] * is_current, f"session until {claim}"
        is_signed = any(hmac.compare_digest(signature, _sign(key, claim)) for key in keys)
        return (user, session) if is_signed and _REVOKED + session.id not in values else None

    async def revoke(self, session: Session) -> None:
        """It is listed until every copy of its ticket has expired."""
        now = time.time()
        await self._api.write_value(_KIND, _REVOKED + session.id, now + SESSION_S + _CLOCK_MARGIN_S)
        for key, until in (await self._read()).items():
            if key.startswith(_REVOKED) and until < now:
                await self._api.write_value(_KIND, key, None)

    async def revoke_all(self, user: User) -> None:
        await self._api.write_value(_KIND, _GENERATION + folded(user.name), secrets.token_hex(8))
        await self._read()

    async def _read(self) -> Mapping[str, Any]:
        """While the storage fails, sessions go on, so that their pages can say what is wrong."""
        try:
            async with asyncio.timeout(None if self._values is None else _READ_S):
                self._values = await self._api.read_values(_KIND)
        except (Unavailable, TimeoutError):
            if self._values is None:
                raise
        return self._values

    def _keys(self, user: User, values: Mapping[str, Any]) -> list[str]:
        generation = values.get(_GENERATION + folded(user.name))
        if user.name == TOKEN_USER:
            return [json.dumps([self._token, generation])]
        stored = [values[key] for key in sorted(values) if key.startswith(_SECRET)]
        return [json.dumps([secret, user.password_hash, generation]) for secret in stored]


def _sign(key: str, claim: str) -> str:
    return hmac.new(key.encode(errors="surrogateescape"), claim.encode(), "sha256").hexdigest()


def _parse(ticket: str) -> Session | None:
    with suppress(ValueError):
        match ticket.encode("ascii").split(b"."):
            case [name, session_id, expiry, _]:
                name = base64.urlsafe_b64decode(name + b"==")
                return Session(name.decode(), session_id.decode(), int(expiry))
            case [expiry, signature]:
                return Session(TOKEN_USER, hashlib.sha256(signature).hexdigest()[:24], int(expiry))
    return None
