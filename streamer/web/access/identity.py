"""Finding out who has sent a request."""

import hashlib
import hmac
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

from aiohttp import web

from streamer.config.users import ANONYMOUS_USER, TOKEN_USER, Role, User
from streamer.service.api import ServiceApi
from streamer.service.config import ServiceConfig
from streamer.service.metrics import Metrics
from streamer.web.access.directory import UserDirectory
from streamer.web.access.routes import Caller
from streamer.web.access.sessions import Sessions

_TOKEN = User(TOKEN_USER, Role.admin)


class Identity:
    """Knows the service's token, its users, their sessions, and the proxies that it trusts."""

    def __init__(self, config: ServiceConfig, api: ServiceApi, metrics: Metrics) -> None:
        self.users = UserDirectory(config.users, metrics)
        self.sessions = Sessions(api, config.token, self.find_user)
        self._config = config

    def find_user(self, name: str) -> User | None:
        return _TOKEN if name == TOKEN_USER and self._config.token else self.users.find(name)

    def is_token(self, given: str) -> bool:
        texts = given.strip(), self._config.token or ""
        given_bytes, own_bytes = (each.encode(errors="surrogateescape") for each in texts)
        return bool(own_bytes) and hmac.compare_digest(given_bytes, own_bytes)

    async def caller_of(self, request: web.Request) -> Caller | None:
        """Return None for one who has not signed in. Raises `Unavailable`."""
        config, address = self._config, self.address_of(request)
        if not config.needs_login:
            # Someone who merely reaches the port over a network must not be able to erase.
            role = Role.admin if config.http.is_loopback else Role.nurse
            return Caller(User(ANONYMOUS_USER, role), address, "nothing")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            if self.is_token(given):
                return Caller(_TOKEN, address, "token")
            if found := await self.sessions.check(given.strip()):
                return Caller(found[0], address, "bearer", found[1])
        if names := self.names_from_proxy(request):
            user = self.users.find(names[0]) if len(names) == 1 else None
            return Caller(user, address, "proxy") if user else None
        if found := await self.sessions.check(request.cookies.get(cookie_name(request), "")):
            return Caller(found[0], address, "cookie", found[1])
        return None

    def names_from_proxy(self, request: web.Request) -> list[str]:
        if not (self._config.user_header and self._is_proxy(request.remote)):
            return []
        return [each for each in request.headers.getall(self._config.user_header, []) if each]

    def address_of(self, request: web.Request) -> str | None:
        """Behind trusted proxies, it is the last one in `X-Forwarded-For` that is not theirs."""
        address = request.remote
        forwarded = ",".join(request.headers.getall("X-Forwarded-For", [])).split(",")
        with suppress(ValueError):
            while forwarded and self._is_proxy(address):
                address = str(ip_address(forwarded.pop().strip()))
        return address

    def _is_proxy(self, address: str | None) -> bool:
        if not (address and self._config.trusted_proxies):
            return False
        found = ip_address(address)
        plain = (isinstance(found, IPv6Address) and found.ipv4_mapped) or found
        return any(plain in network for network in self._config.trusted_proxies)


def cookie_name(request: web.Request) -> str:
    """Cookies ignore the port, so two services on one machine need different cookie names."""
    return f"ecg-{hashlib.sha256(ascii(request.host).encode()).hexdigest()[:8]}"


def set_cookie(request: web.Request, response: web.StreamResponse, ticket: str) -> None:
    is_secure = request.secure or request.headers.get("X-Forwarded-Proto") == "https"
    name = cookie_name(request)
    response.set_cookie(name, ticket, httponly=True, samesite="Lax", secure=is_secure)
