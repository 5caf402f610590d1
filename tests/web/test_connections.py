"""The HTTP server closes the connections of clients that have stalled."""

import asyncio
from contextlib import suppress

import pytest
from aiohttp import web

from streamer.config.credentials import Certificate
from streamer.protocol.addresses import Address
from streamer.web import connections
from tests.service.test_security import make_secrets

LIMIT_S = 0.3
GET = b"GET / HTTP/1.1\r\nHost: localhost\r\n"
POST = b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\r\n"


@pytest.fixture(autouse=True)
def short_limits(monkeypatch):
    monkeypatch.setattr(connections, "_IDLE_S", LIMIT_S)
    monkeypatch.setattr(connections, "_TRANSFER_S", LIMIT_S)


def answer_until_closed(request, trickle=b"", context=None):
    """Send a request, and then `trickle` again and again. Return all that the server answers."""

    async def slow_route(incoming):
        await incoming.read()
        await asyncio.sleep(2 * LIMIT_S)
        return web.Response(text="done")

    async def keep_sending(writer):
        while trickle and not writer.is_closing():
            writer.write(trickle)
            await asyncio.sleep(LIMIT_S / 4)

    async def run():
        app, answer = web.Application(), b""
        app.router.add_route("*", "/", slow_route)
        async with connections.listening(app, Address("127.0.0.1", 0), context) as address:
            reader, writer = await asyncio.open_connection(address.host, address.port)
            writer.write(request)
            sending = asyncio.create_task(keep_sending(writer))
            with suppress(ConnectionError):
                while piece := await asyncio.wait_for(reader.read(1000), 30):
                    answer += piece
            sending.cancel()
            writer.close()
        return answer

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("sent", "trickle", "status"),
    [
        (b"", b"", b""),
        (GET, b"", b""),
        (GET + b"Name: ", b"x", b""),
        (POST, b"", b"408"),
        (POST, b"x", b"408"),
        (GET + b"\r\n", b"", b"200"),
        (POST + bytes(1000), b"", b"200"),
    ],
    ids=["nothing", "headers", "slow headers", "body", "slow body", "idle", "idle after a body"],
)
def test_a_stalled_client_is_closed_but_a_slow_route_is_not(sent, trickle, status):
    assert answer_until_closed(sent, trickle)[9:12] == status


def test_a_stalled_handshake_is_closed(tmp_path):
    secrets = make_secrets(tmp_path)
    context = Certificate(secrets / "broker.crt", secrets / "broker.key").serving()
    assert answer_until_closed(b"\x16\x03\x01", context=context) == b""
