"""The HTTP server: metrics and probes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from streamer.protocol.addresses import Address
from streamer.service.config import StartupError, socket_failure
from streamer.service.service import Service

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def http_server(service: Service, listen: Address) -> AsyncIterator[Address]:
    """Serve the routes, and yield the address, which has a real port where `listen` had 0."""

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics.render(), headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if service.is_ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="starting, stopping, or cut off from the broker\n")

    app = web.Application()
    app.add_routes(web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, listen.host, listen.port).start()
        except OSError as error:
            cause = socket_failure(error)
            raise StartupError(
                f"cannot serve HTTP on {listen}: {cause}. Choose another address with --http"
            ) from None
        yield Address(listen.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()
