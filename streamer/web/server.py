"""The HTTP server: probes and metrics for anyone, and everything else behind the token."""

import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streamer.protocol.addresses import Address
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError, socket_failure
from streamer.service.service import Service
from streamer.web.api import Api, failure

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PUBLIC = ("/metrics", "/healthz", "/readyz")


@asynccontextmanager
async def http_server(service: Service, config: ServiceConfig) -> AsyncIterator[Address]:
    """Serve the routes, and yield the address, which has a real port where `config` had 0."""

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics.render(), headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        problem = service.problem
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ready'}\n")

    app, listen = web.Application(middlewares=[_guard(config)]), config.http
    app.add_routes(web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz))
    app.add_routes(Api(service).routes())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    context = config.certificate.serving() if config.certificate else None
    try:
        try:
            await web.TCPSite(runner, listen.host, listen.port, ssl_context=context).start()
        except OSError as error:
            cause = socket_failure(error)
            raise StartupError(
                f"cannot serve HTTP on {listen}: {cause}. Choose another address with --http"
            ) from None
        yield Address(listen.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _guard(config: ServiceConfig) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in _PUBLIC:
            return await handler(request)
        if config.token:
            _check_token(request, config.token)
        elif not config.allow_anonymous and not _names_loopback(request):
            # Any web page can point a name of its own at 127.0.0.1, and then read the answers.
            raise failure(web.HTTPForbidden, "without a token, ask for localhost or 127.0.0.1")
        response = await handler(request)
        response.headers.update({"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"})
        return response

    return guard


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    both = (text.encode(errors="surrogateescape") for text in (given.strip(), token))
    if not (hmac.compare_digest(*both) and scheme.lower() == "bearer"):
        refusal = failure(web.HTTPUnauthorized, "send the header 'Authorization: Bearer TOKEN'")
        refusal.headers["WWW-Authenticate"] = "Bearer"
        raise refusal


def _names_loopback(request: web.Request) -> bool:
    try:
        return Address(request.url.host or "", 0).is_loopback
    except ValueError:
        return False
