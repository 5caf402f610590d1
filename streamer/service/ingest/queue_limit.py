"""Limiting what nats-server keeps for MQTT clients that have not yet taken their messages.

It keeps those messages in one stream, which has no limit. So one persistent session whose client
never returns would fill the disk. No setting of the server limits that stream, so the service does
it through JetStream's API. At the limit, the oldest messages are deleted.

The server's `consumer_inactive_threshold` is not used. It does not apply to sessions that already
exist, and a client that returns after that time is accepted but receives nothing.
"""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from nats import errors
from nats.aio.client import Client

from streamer.protocol.addresses import Broker
from streamer.protocol.events import parse_time

_log = logging.getLogger(__name__)

_STREAM = "$MQTT_msgs"
INFO, UPDATE = (f"$JS.API.STREAM.{action}.{_STREAM}" for action in ("INFO", "UPDATE"))

_NO_ROOM, _NO_STREAM = 10047, 10059
_ANSWER_S, _RETRY_S = 5.0, 10.0
_SMALLEST_BYTES = 1 << 20


class _Refusal(Exception):
    """JetStream has answered with an error."""


async def limit_queues(
    connect: Callable[[], AbstractAsyncContextManager[Client]], max_bytes: int, replace: bool
) -> None:
    """Set the limit, and retry until that succeeds. Only with `replace` is an existing one changed.

    The server creates the stream at its first MQTT connection, so call this after that.
    """
    has_warned = False
    while True:
        try:
            async with connect() as client:
                return await _set_limit(client, max_bytes, replace)
        except (errors.Error, OSError, _Refusal) as error:
            if not has_warned:
                cause = str(error) or "no answer"
                _log.warning("cannot limit the stream %s (%s); trying again", _STREAM, cause)
            has_warned = True
        await asyncio.sleep(_RETRY_S)


async def oldest_queued_s(client: Client) -> float:
    """Return for how long the oldest message has been waiting for some client."""
    answer = await _request(client, INFO)
    if "error" in answer or not answer["state"]["messages"]:
        return 0.0
    return parse_time(answer["ts"]) - parse_time(answer["state"]["first_ts"])


@asynccontextmanager
async def brief_connection(server: Broker) -> AsyncIterator[Client]:
    """Connect to a NATS port without TLS, and do not reconnect."""

    async def ignore(_: Exception) -> None:
        """The failure is raised to the caller as well."""

    client = Client()
    async with asyncio.timeout(_ANSWER_S):
        await client.connect(
            f"nats://{server.address}",
            user=server.username,
            password=server.password,
            allow_reconnect=False,
            error_cb=ignore,
        )
    try:
        yield client
    finally:
        await client.close()


async def _set_limit(client: Client, max_bytes: int, replace: bool) -> None:
    answer = await _request(client, INFO)
    if _error_code(answer) == _NO_STREAM:
        return  # the MQTT clients use another broker
    settings = _checked(answer)["config"]
    if settings["max_bytes"] > 0 and not replace:
        return
    # The server refuses a limit that its disk has no room for.
    while max_bytes != settings["max_bytes"]:
        answer = await _request(client, UPDATE, settings | {"max_bytes": max_bytes})
        if _error_code(answer) == _NO_ROOM and max_bytes > _SMALLEST_BYTES:
            max_bytes //= 2
        else:
            _checked(answer)
            break
    _log.info("the broker keeps at most %g MB of undelivered messages", max_bytes / 2**20)


async def _request(client: Client, subject: str, body: object = None) -> Any:
    payload = json.dumps(body).encode() if body else b""
    return json.loads((await client.request(subject, payload, _ANSWER_S)).data)


def _error_code(answer: Any) -> int | None:
    return answer["error"].get("err_code") if "error" in answer else None


def _checked(answer: Any) -> Any:
    if "error" in answer:
        raise _Refusal(answer["error"].get("description"))
    return answer
