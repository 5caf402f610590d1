"""The middleware that every request passes: it denies whatever a `Route` does not allow."""

import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streamer.service.api import ServiceApi
from streamer.service.config import ServiceConfig
from streamer.service.errors import Unavailable
from streamer.web.access.identity import Identity, set_cookie
from streamer.web.access.origins import check_host, is_cross_site
from streamer.web.access.routes import CALLER, Caller, Route
from streamer.web.access.sessions import SESSION_S
from streamer.web.access.trail import Trail
from streamer.web.access.wards import Subject, find_subject
from streamer.web.pages import dashboard_page, login_page
from streamer.web.replies import failure, html

_RENEW_S = 600
_SAME_VISIT_S = 600.0
_BEFORE_SENDING = web.RequestKey[Callable[[], Awaitable[None]]]("before_sending")
_SIGN_IN = "sign in, or send the header 'Authorization: Bearer TOKEN'"


async def before_sending(request: web.Request) -> None:
    """A handler that streams its answer calls this first. For any other, the guard does."""
    if check := request.pop(_BEFORE_SENDING, None):
        await check()


class Guard:
    def __init__(
        self, config: ServiceConfig, api: ServiceApi, identity: Identity, trail: Trail
    ) -> None:
        self._config = config
        self._api = api
        self._identity = identity
        self._trail = trail

    def middleware(self, routes: Iterable[Route]) -> Middleware:
        by_handler = {route.handler: route for route in routes}

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            route = by_handler.get(request.match_info.handler)
            is_public = route is not None and route.role is None
            if is_public and request.method != "POST":
                return await handler(request)
            if is_cross_site(request):
                return failure(403, "a page of another site may not ask this")
            if not self._config.needs_login and (refusal := check_host(request, self._config)):
                return failure(403, refusal)
            return await (handler(request) if is_public else self._admit(request, route, handler))

        return guard

    async def _admit(
        self, request: web.Request, route: Route | None, handler: Handler
    ) -> web.StreamResponse:
        try:
            caller = await self._identity.caller_of(request)
        except Unavailable:
            if request.path == "/":  # the page holds no data, and will say what is wrong
                return html(dashboard_page())
            raise
        if caller is None:
            return self._ask_to_sign_in(request)
        if route is None or route.role is None:
            raise request.match_info.http_exception or web.HTTPForbidden()
        if caller.by == "proxy":
            with suppress(Unavailable):
                details = {"via": "proxy"}
                await self._trail.add(caller, "login", details=details, once_in_s=SESSION_S)
        user = caller.user
        if not user.role.includes(route.role):
            return await self._refuse(caller, route, f"this needs the role {route.role}")
        if route.about == "everyone" and user.wards is not None:
            return await self._refuse(caller, route, "this is only for users who see all wards")

        request[CALLER] = caller
        if subject := await find_subject(self._api, request, route, user):
            request[_BEFORE_SENDING] = lambda: self._release(request, route, subject)
        response = await handler(request)
        if response.status == 200:
            await before_sending(request)
        session = caller.session
        is_aging = session and session.expires_at - time.time() < SESSION_S - _RENEW_S
        if session and is_aging and caller.by == "cookie" and request.method == "GET":
            set_cookie(request, response, self._identity.sessions.ticket(user, session.id))
        return response

    async def _release(self, request: web.Request, route: Route, subject: Subject) -> None:
        """The device may have gone to another ward's patient while the answer was being made."""
        caller = request[CALLER]
        if caller.user.wards is not None and route.about != "alert":
            await find_subject(self._api, request, route, caller.user)
        if route.action is None or request.method == "HEAD":
            return
        details: dict[str, object] = {"alert": subject.alert}
        is_repeated = route.action == "open"
        if route.action == "export":
            details["what"] = what = _what(request)
            is_repeated = what == "ecg.json"  # the review page reads the signal like this
        once_in_s = _SAME_VISIT_S * is_repeated
        await self._trail.add(caller, route.action, *subject[:2], details, once_in_s)

    async def _refuse(self, caller: Caller, route: Route, reason: str) -> web.Response:
        details = {"what": f"{route.method} {route.path}"}  # the true path could name a patient
        with suppress(Unavailable):
            await self._trail.add(caller, "denied", details=details, once_in_s=_SAME_VISIT_S)
        return failure(403, reason)

    def _ask_to_sign_in(self, request: web.Request) -> web.Response:
        is_stranger = self._identity.names_from_proxy(request)
        problem = "The proxy has named someone who is not a user here." if is_stranger else ""
        page = login_page(bool(self._config.users), bool(self._config.token), problem)
        refusal = html(page, 401) if request.path == "/" else failure(401, problem or _SIGN_IN)
        refusal.headers["WWW-Authenticate"] = "Bearer"
        return refusal


def _what(request: web.Request) -> str:
    name = request.path.rpartition("/")[2]
    return f"ecg.{request.query.get('format') or 'json'}" if name == "ecg" else name
