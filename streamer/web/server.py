"""The HTTP server, and the list of all its routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from streamer.archive.errors import SpanError
from streamer.config.users import Role
from streamer.protocol.addresses import Address
from streamer.protocol.errors import ProtocolError
from streamer.service.api import NotFound, Outdated, ServiceApi
from streamer.service.config import ServiceConfig
from streamer.service.errors import Unavailable
from streamer.service.review import Review
from streamer.service.service import Service
from streamer.web.access.guard import Guard
from streamer.web.access.identity import Identity
from streamer.web.access.logins import LoginRoutes
from streamer.web.access.routes import Route
from streamer.web.access.trail import Trail
from streamer.web.administration import AdminRoutes
from streamer.web.alert_list import AlertList
from streamer.web.alerts import AlertRoutes
from streamer.web.connections import listening
from streamer.web.devices import DeviceRoutes
from streamer.web.pages import dashboard_page
from streamer.web.replies import BadRequest, Forbidden, failure, html
from streamer.web.review_export import ReviewExport
from streamer.web.stays import StayRoutes
from streamer.web.ward import WardRoutes

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LARGEST_REQUEST = 16 << 10
_STATUSES: dict[type[Exception], int] = {
    BadRequest: 400,
    ProtocolError: 400,
    SpanError: 400,
    Forbidden: 403,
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
    context = config.certificate.serving() if config.certificate else None
    async with listening(make_app(service, config), config.http, context) as address:
        yield address


def make_app(service: Service, config: ServiceConfig) -> web.Application:

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics.render(), headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if problem := service.problem:
            return web.Response(status=503, text=f"{problem}\n")
        # Being behind passes: a restart would add to the delay, and hide it from the ward.
        behind = service.pipeline and service.pipeline.lateness.own
        return web.Response(text=f"ready, but {behind}\n" if behind else "ready\n")

    async def dashboard(_: web.Request) -> web.Response:
        return html(dashboard_page())

    api = ServiceApi(service)
    identity, trail = Identity(config, api, service.metrics), Trail(api)
    routes = [
        Route("GET", "/healthz", healthz, None),
        Route("GET", "/readyz", readyz, None),
        Route("GET", "/metrics", metrics, Role.viewer if config.private_metrics else None),
        Route("GET", "/", dashboard, Role.viewer, "nobody"),
        *LoginRoutes(config, identity, trail, service.metrics).routes(),
        *DeviceRoutes(api).routes(),
        *StayRoutes(api, Review(service, api)).routes(),
        *AlertList(api).routes(),
        *AlertRoutes(api, config.fhir).routes(),
        *ReviewExport(api, trail).routes(),
        *WardRoutes(api, config.monitor).routes(),
        *AdminRoutes(api).routes(),
    ]
    guard = Guard(config, api, identity, trail).middleware(routes)
    app = web.Application(middlewares=[_errors_as_json, guard], client_max_size=_LARGEST_REQUEST)
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.route(route.method, route.path, route.handler) for route in routes)
    return app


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
