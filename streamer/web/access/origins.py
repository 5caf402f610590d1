"""Refusing requests that a page of another site has made a browser send."""

from contextlib import suppress
from ipaddress import ip_address

from aiohttp import web

from streamer.protocol.addresses import Address
from streamer.service.config import ServiceConfig


def is_cross_site(request: web.Request) -> bool:
    """Go by what the browser says of the origin. A link to the dashboard is always allowed."""
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        is_link = (request.method, request.path) == ("GET", "/")
        is_link &= headers.get("Sec-Fetch-Dest") == "document"
        return site not in ("same-origin", "none") and not is_link
    if (origin := headers.get("Origin")) is None:
        return False
    return origin.partition("://")[2].lower() != request.host.lower()


def check_host(request: web.Request, config: ServiceConfig) -> str | None:
    """Return why the Host header is refused, if it is. This guards against DNS rebinding, in
    which another site points a name of its own at this address to read the answers."""
    host = ""
    with suppress(ValueError):
        host = (request.url.host or "").lower()
    if Address(host, 0).is_loopback or host in config.http_names:
        return None
    if not config.allow_anonymous:
        return "without a token, ask for localhost or 127.0.0.1"
    if "." in host and host != config.http.host.lower() and not _is_address(host):
        return "without a token, ask by address, or give the service this name in --http-names"
    return None


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False
