"""The HTTP server. The probes and the metrics are public, and all else needs the token."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from streamer.archive.errors import SpanError
from streamer.protocol.addresses import Address
from streamer.protocol.errors import ProtocolError
from streamer.service.api import NotFound, Outdated, ServiceApi
from streamer.service.config import ServiceConfig
from streamer.service.errors import Unavailable
from streamer.service.review import Review
from streamer.service.service import Service
from streamer.web.access import Access
from streamer.web.alerts import AlertRoutes
from streamer.web.connections import listening
from streamer.web.devices import DeviceRoutes
from streamer.web.pages import dashboard_page
from streamer.web.replies import BadRequest, failure, html
from streamer.web.stays import StayRoutes
from streamer.web.ward import WardRoutes

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LARGEST_REQUEST = 16 << 10
_STATUSES: dict[type[Exception], int] = {
    BadRequest: 400,
    ProtocolError: 400,
    SpanError: 400,
    NotFound: 404,
    Outdated: 409,
    Unavailable: 503,
}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}


@asynccontextmanager
async def http_server(service: Service, config: ServiceConfig) -> AsyncIterator[Address]:
    """Serve the routes, and yield the address. If `config` has port 0, a free port is chosen."""

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics.render(), headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        problem = service.problem
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ready'}\n")

    async def dashboard(_: web.Request) -> web.Response:
        return html(dashboard_page(bool(config.token)))

    api, access = ServiceApi(service), Access(config)
    app = web.Application(
        middlewares=[access.guard(), _errors_as_json], client_max_size=_LARGEST_REQUEST
    )
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz))
    app.add_routes([web.get("/", dashboard)])
    for part in (
        access,
        DeviceRoutes(api),
        StayRoutes(api, Review(service, api)),
        AlertRoutes(api),
        WardRoutes(api, config.monitor.hop_s),
    ):
        app.add_routes(part.routes())
    context = config.certificate.serving() if config.certificate else None
    async with listening(app, config.http, context) as address:
        yield address


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except tuple(_STATUSES) as error:
        return failure(_STATUSES[type(error)], str(error))
    except web.HTTPClientError as error:
        return failure(error.status, error.reason.lower())


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
