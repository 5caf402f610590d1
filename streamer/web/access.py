"""Access control for HTTP: a request needs the token, and must not come from another site."""

import hashlib
import hmac
import time
from contextlib import suppress
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streamer.protocol.addresses import Address
from streamer.service.config import ServiceConfig
from streamer.web.pages import login_page
from streamer.web.replies import failure, html

_PUBLIC = ("/metrics", "/healthz", "/readyz")
_SESSION_S, _RENEW_S = 12 * 3600, 600


class Access:
    """The sign-in routes, and the middleware that guards every route that is not public.

    A browser gives the token once, and gets a cookie that lasts 12 hours from its last use. The
    cookie holds its own expiry time, signed with the token, so the service stores no sessions.
    """

    def __init__(self, config: ServiceConfig) -> None:
        self._config = config
        self._token = (config.token or "").encode(errors="surrogateescape")

    def routes(self) -> list[web.RouteDef]:
        routes = [web.post("/", self._sign_in), web.post("/sign-out", self._sign_out)]
        return routes if self._token else []

    def guard(self) -> Middleware:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.path in _PUBLIC:
                return await handler(request)
            if _is_cross_site(request):
                return failure(403, "a page of another site may not ask this")
            if not self._token:
                refusal = self._check_host(request)
                return failure(403, refusal) if refusal else await handler(request)
            if self._has_token(request) or (request.method, request.path) == ("POST", "/"):
                return await handler(request)
            return await self._admit_browser(request, handler)

        return guard

    async def _admit_browser(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        left_s = self._session_left_s(request)
        if left_s <= 0:
            text = "send the header 'Authorization: Bearer TOKEN'"
            refusal = html(login_page(), 401) if request.path == "/" else failure(401, text)
            refusal.headers["WWW-Authenticate"] = "Bearer"
            return refusal
        response = await handler(request)
        if left_s < _SESSION_S - _RENEW_S and request.method == "GET":
            self._start_session(request, response)
        return response

    async def _sign_in(self, request: web.Request) -> web.Response:
        is_right = False
        with suppress(ValueError, LookupError):  # a form may name any encoding
            given = (await request.post()).get("token")
            is_right = isinstance(given, str) and self._is_token(given)
        if not is_right:
            return html(login_page("That is not the token."), 401)
        response = web.Response(status=303, headers={"Location": "./"})
        self._start_session(request, response)
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        response = web.Response(status=303, headers={"Location": "./"})
        response.del_cookie(_cookie_name(request))
        return response

    def _has_token(self, request: web.Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return self._is_token(given) and scheme.lower() == "bearer"

    def _is_token(self, given: str) -> bool:
        return hmac.compare_digest(given.strip().encode(errors="surrogateescape"), self._token)

    def _start_session(self, request: web.Request, response: web.StreamResponse) -> None:
        expiry = str(round(time.time()) + _SESSION_S)
        is_secure = request.secure or request.headers.get("X-Forwarded-Proto") == "https"
        name, value = _cookie_name(request), f"{expiry}.{self._sign(expiry)}"
        response.set_cookie(name, value, httponly=True, samesite="Lax", secure=is_secure)

    def _session_left_s(self, request: web.Request) -> float:
        cookie = request.cookies.get(_cookie_name(request), "")
        expiry, _, signature = cookie.partition(".")
        is_ours = cookie.isascii() and hmac.compare_digest(signature, self._sign(expiry))
        return int(expiry) - time.time() if is_ours else 0

    def _sign(self, expiry: str) -> str:
        return hmac.new(self._token, f"session until {expiry}".encode(), "sha256").hexdigest()

    def _check_host(self, request: web.Request) -> str | None:
        """Return why the Host header is refused, if it is. This guards against DNS rebinding, in
        which another site points a name of its own at this address to read the answers."""
        config, host = self._config, ""
        with suppress(ValueError):
            host = (request.url.host or "").lower()
        if Address(host, 0).is_loopback or host in config.http_names:
            return None
        if not config.allow_anonymous:
            return "without a token, ask for localhost or 127.0.0.1"
        if "." in host and host != config.http.host.lower() and not _is_address(host):
            return "without a token, ask by address, or give the service this name in --http-names"
        return None


def _is_cross_site(request: web.Request) -> bool:
    """Go by what the browser says of the origin. A link to the dashboard is always allowed."""
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        is_link = (request.method, request.path) == ("GET", "/")
        is_link &= headers.get("Sec-Fetch-Dest") == "document"
        return site not in ("same-origin", "none") and not is_link
    if (origin := headers.get("Origin")) is None:
        return False
    return origin.partition("://")[2].lower() != request.host.lower()


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False


def _cookie_name(request: web.Request) -> str:
    """Cookies ignore the port, so two services on one machine need different cookie names."""
    return f"ecg-{hashlib.sha256(ascii(request.host).encode()).hexdigest()[:8]}"
