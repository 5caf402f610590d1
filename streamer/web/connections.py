"""Accepting HTTP connections, and closing those whose client has stalled."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from streamer.protocol.addresses import Address
from streamer.service.errors import StartupError, socket_failure
from streamer.web.replies import failure

_IDLE_S = 30.0
"""The longest wait for a request's complete headers, or for a client to take more of an answer."""
_TRANSFER_S = 10.0
"""The longest time for a TLS handshake, or for a request's body."""


@asynccontextmanager
async def listening(
    app: web.Application, address: Address, context: ssl.SSLContext | None
) -> AsyncIterator[Address]:
    """Serve the application, and yield the address. For port 0, a free port is chosen."""
    app.middlewares.insert(0, _read_body_in_time)
    runner = web.AppRunner(
        app,
        access_log=None,
        shutdown_timeout=1,
        keepalive_timeout=_IDLE_S,
        lingering_time=_TRANSFER_S,
    )
    await runner.setup()
    try:
        server = await _start_server(runner, address, context)
        try:
            yield Address(address.host, server.sockets[0].getsockname()[1])
        finally:
            server.close()
    finally:
        await runner.cleanup()


async def _start_server(
    runner: web.AppRunner, address: Address, context: ssl.SSLContext | None
) -> asyncio.Server:
    """aiohttp's own `TCPSite` cannot limit the time of a handshake."""
    assert runner.server
    tls_s = _TRANSFER_S if context else None
    try:
        server = await asyncio.get_running_loop().create_server(
            runner.server,
            address.host,
            address.port,
            backlog=128,
            ssl=context,
            ssl_handshake_timeout=tls_s,
            ssl_shutdown_timeout=tls_s,
        )
    except OSError as error:
        cause = socket_failure(error)
        raise StartupError(
            f"cannot serve HTTP on {address}: {cause}. Choose another address with --http"
        ) from None
    if option := getattr(socket, "TCP_USER_TIMEOUT", None):
        for listener in server.sockets:  # each connection inherits the option
            listener.setsockopt(socket.IPPROTO_TCP, option, round(_IDLE_S * 1000))
    return server


@web.middleware
async def _read_body_in_time(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer 408 if a request's body does not arrive in time."""
    if not request.body_exists:
        return await handler(request)
    deadline = asyncio.timeout(_TRANSFER_S)
    is_answered = False

    def lift_deadline() -> None:
        if not (is_answered or deadline.expired()):
            deadline.reschedule(None)

    try:
        async with deadline:
            request.content.on_eof(lift_deadline)
            return await handler(request)
    except TimeoutError:
        if not deadline.expired():
            raise
        response = failure(408, f"the request's body did not arrive within {_TRANSFER_S:g} s")
        response.force_close()
        return response
    finally:
        is_answered = True
