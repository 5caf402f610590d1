"""The routes for signing in and out, and for ending a user's sessions."""

import asyncio
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from aiohttp import web

from streamer.config.users import TOKEN_USER, Role, User, folded, hash_password, is_password
from streamer.protocol.fields import parse_json_object
from streamer.service.api import NotFound
from streamer.service.config import ServiceConfig
from streamer.service.errors import Unavailable
from streamer.service.metrics import Metrics
from streamer.web.access.identity import Identity, cookie_name, set_cookie
from streamer.web.access.routes import CALLER, Caller, Route
from streamer.web.access.sessions import SESSION_S
from streamer.web.access.throttle import Throttle
from streamer.web.access.trail import Trail
from streamer.web.pages import login_page
from streamer.web.replies import BadRequest, failure, html

_MOST_WAITING = 32
_UNKNOWN = User("unknown", Role.viewer)  # what was typed may be a password, so it is not recorded


class _Refused(Exception):
    def __init__(self, text: str, wait_s: int = 0) -> None:
        super().__init__(text)
        self.status = 429 if wait_s else 401
        self.headers = {"Retry-After": str(wait_s)} if wait_s else {"WWW-Authenticate": "Bearer"}


class LoginRoutes:
    """Passwords are checked one at a time, so that guesses cannot take the analysis's CPU."""

    def __init__(
        self, config: ServiceConfig, identity: Identity, trail: Trail, metrics: Metrics
    ) -> None:
        self._config = config
        self._identity = identity
        self._trail = trail
        self._metrics = metrics
        self._throttle = Throttle()
        self._checking = asyncio.Lock()
        self._waiting = 0

    def routes(self) -> list[Route]:
        if not self._config.needs_login:
            return []
        return [
            Route("POST", "/", self._sign_in, None),
            Route("POST", "/sign-out", self._sign_out, None),
            Route("POST", "/api/login", self._login, None),
            Route("POST", "/api/logout", self._logout, Role.viewer, "nobody"),
            Route("DELETE", "/api/users/{user:.+}/sessions", self._revoke, Role.admin),
        ]

    async def _login(self, request: web.Request) -> web.Response:
        is_json = (body := await request.read()).lstrip()[:1] == b"{"
        fields = parse_json_object(body) if is_json else await _form(request)
        name, password = fields.get("user"), fields.get("password")
        if not (isinstance(name, str) and isinstance(password, str)):
            raise BadRequest("send a JSON object with the texts 'user' and 'password'")
        try:
            caller, ticket = await self._begin(request, name, password)
        except _Refused as refusal:
            response = failure(refusal.status, str(refusal))
            response.headers.update(refusal.headers)
            return response
        about = {"token": ticket, "expires_in_s": SESSION_S, "user": caller.describe()}
        return web.json_response(about)

    async def _sign_in(self, request: web.Request) -> web.Response:
        form = await _form(request)
        name = str(form["user"]) if "user" in form else None
        try:
            secret = str(form.get("token" if name is None else "password", ""))
            _, ticket = await self._begin(request, name, secret)
        except (_Refused, Unavailable) as error:
            problem = f"{str(error)[:1].upper()}{str(error)[1:]}."
            page = login_page(bool(self._config.users), bool(self._config.token), problem)
            return html(page, error.status if isinstance(error, _Refused) else 503)
        response = web.Response(status=303, headers={"Location": "./"})
        set_cookie(request, response, ticket)
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        """The browser loses its cookie even if the session cannot be revoked."""
        with suppress(Unavailable):
            if caller := await self._identity.caller_of(request):
                await self._end(caller)
        response = web.Response(status=303, headers={"Location": "./"})
        response.del_cookie(cookie_name(request))
        return response

    async def _logout(self, request: web.Request) -> web.Response:
        if request[CALLER].session is None:
            raise BadRequest("this request belongs to no session that could be ended")
        await self._end(request[CALLER])
        return web.json_response({"done": True})

    async def _revoke(self, request: web.Request) -> web.Response:
        if (user := self._identity.find_user(request.match_info["user"])) is None:
            raise NotFound("there is no such user")
        await self._trail.add(request[CALLER], "revoke_sessions", details={"what": user.name})
        await self._identity.sessions.revoke_all(user)
        return web.json_response({"done": True})

    async def _end(self, caller: Caller) -> None:
        if caller.session:
            await self._identity.sessions.revoke(caller.session)
            await self._trail.add(caller, "logout")

    async def _begin(
        self, request: web.Request, name: str | None, secret: str
    ) -> tuple[Caller, str]:
        """Check a password or, without a name, the token. Raises `_Refused` and `Unavailable`."""
        identity, outcomes = self._identity, self._metrics.logins
        address = identity.address_of(request)
        attempt = ":token" if name is None else folded(name)[:256], address or ""
        is_busy = self._waiting >= _MOST_WAITING
        if wait_s := 2 if is_busy else self._throttle.take(*attempt, time.monotonic()):
            outcomes.labels("throttled").inc()
            raise _Refused(f"too many attempts: try again in {wait_s} s", wait_s)

        if name is None:
            user, is_right = identity.find_user(TOKEN_USER), identity.is_token(secret)
        else:
            user = identity.users.find(name)
            is_right = await self._is_password(secret, user)
        if not (user and is_right):
            outcomes.labels("failed").inc()
            with suppress(Unavailable):
                await self._trail.add(Caller(user or _UNKNOWN, address, "nothing"), "login_failed")
            is_token = name is None
            raise _Refused("that is not the token" if is_token else "wrong user name or password")

        self._throttle.give_back(*attempt)
        caller, ticket = Caller(user, address, "bearer"), await identity.sessions.begin(user)
        await self._trail.add(caller, "login")
        outcomes.labels("accepted").inc()
        return caller, ticket

    async def _is_password(self, password: str, user: User | None) -> bool:
        """An unknown name takes as long as a known one."""
        own_hash = user and user.password_hash
        self._waiting += 1
        try:
            async with self._checking:
                return await asyncio.to_thread(
                    lambda: is_password(password, own_hash or _no_hash())
                )
        finally:
            self._waiting -= 1


@cache
def _no_hash() -> str:
    return hash_password(secrets.token_hex(16))


async def _form(request: web.Request) -> Mapping[str, Any]:
    with suppress(ValueError, LookupError):  # a form may name any encoding
        return await request.post()
    return {}
