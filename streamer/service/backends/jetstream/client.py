"""A small JetStream client, which retries each request while a new leader is being elected.

nats-py's own JetStream layer is not used: it has no batched direct reads, and gives up at the
first timeout.
"""

import asyncio
import base64
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from nats import errors
from nats.aio.msg import Msg

from streamer.protocol.events import parse_time
from streamer.service.backends.jetstream.connection import Connection
from streamer.service.backends.jetstream.names import Names
from streamer.service.errors import ClusterError

_T = TypeVar("_T")

NO_MESSAGE, NAME_IN_USE, NO_STREAM, WRONG_SEQUENCE = 10037, 10058, 10059, 10071
# No meta leader, no stream leader, offline, the same id or subject in progress, too many requests.
_TRANSIENT = {10008, 10009, 10118, 10158, 10164, 10167}

_ANSWER_S, _RETRY_FOR_S = 2.0, 20.0
_BATCH, _BATCH_BYTES = 500, 1 << 20
_END_OF_BATCH, _NOT_FOUND = "204", "404"


class ApiError(ClusterError):
    """JetStream has answered with an error. `code` is its `err_code`."""

    def __init__(self, error: Mapping[str, Any]) -> None:
        super().__init__(f"JetStream refuses a request: {error.get('description')}")
        self.code = error.get("err_code")


class Message(NamedTuple):
    """A stored message. `at` is Unix time, to the microsecond."""

    seq: int
    subject: str
    at: float
    payload: bytes
    expires: bool = False
    """It has a time to live of its own. Only `get` sets this."""


class JetStream:
    """Requests to one cluster's streams. Every method may raise `ClusterError`.

    `stream` is a short name, such as `log` or `state`, which `names` turns into the full one.
    """

    def __init__(self, connection: Connection, names: Names) -> None:
        self.client = connection.client
        self.names = names
        self.connection = connection

    async def api(self, action: str, stream: str, body: object = None) -> Any:
        """Call JetStream's API about a stream. The stream's leader answers."""
        subject = f"$JS.API.{action}.{self.names.stream(stream)}"
        return await self._request(subject, json.dumps(body).encode() if body else b"")

    async def publish(
        self, subject: str, payload: bytes, message_id: str | None = None, **headers: str
    ) -> int:
        """Store a message and return its sequence number. One with an id is stored only once."""
        named = {f"Nats-{name.replace('_', '-')}": value for name, value in headers.items()}
        named |= {"Nats-Msg-Id": message_id} if message_id else {}
        return int((await self._request(subject, payload, named or None))["seq"])

    async def get(self, stream: str, **which: object) -> Message | None:
        """Read a message from the leader, which has every write that was acknowledged."""
        try:
            found = (await self.api("STREAM.MSG.GET", stream, which))["message"]
        except ApiError as error:
            if error.code == NO_MESSAGE:
                return None
            raise
        payload = base64.b64decode(found.get("data", ""))
        expires = b"Nats-TTL" in base64.b64decode(found.get("hdrs", ""))
        return Message(found["seq"], found["subject"], parse_time(found["time"]), payload, expires)

    async def get_unchecked(self, stream: str, subject: str) -> bytes:
        """Read a subject's last payload from any replica, in one attempt. That costs much less
        than `get`, but the payload may be out of date, or empty for no good reason."""
        with suppress(errors.Error, OSError):
            direct = f"$JS.API.DIRECT.GET.{self.names.stream(stream)}.{subject}"
            return (await self.client.request(direct, timeout=_ANSWER_S)).data
        return b""

    async def erase(self, stream: str, seq: int) -> None:
        """Delete a message, if it is still there, and have its bytes overwritten."""
        try:
            await self.api("STREAM.MSG.DELETE", stream, {"seq": seq})
        except ApiError:
            if await self.get(stream, seq=seq):
                raise

    async def subjects(self, stream: str, wanted: str) -> list[str]:
        """Return the subjects that match and have a message, from the leader."""
        found: list[str] = []
        while True:
            body = {"subjects_filter": wanted, "offset": len(found)}
            answer = await self.api("STREAM.INFO", stream, body)
            found += (page := answer["state"].get("subjects") or {})
            if not page or len(found) >= answer.get("total", 0):
                return found

    async def scan(
        self, stream: str, wanted: str, first: int, most: int | None = None
    ) -> AsyncIterator[Message]:
        """Yield up to `most` matching messages from `first` on. A lagging replica may answer."""
        has_more = True
        while has_more and most != 0:
            request = {"seq": max(1, first), "next_by_subj": wanted, "max_bytes": _BATCH_BYTES}
            request["batch"] = min(_BATCH, most or _BATCH)
            batch, has_more = await self._retry(self._read_batch, stream, request)
            for message in batch:
                yield message
                first, most = message.seq + 1, most and most - 1

    async def scan_to_end(
        self, stream: str, wanted: str, first: int, most: int | None = None
    ) -> AsyncIterator[Message]:
        """Like `scan`, but the leader supplies whatever a lagging replica does not have yet."""
        while True:
            async for message in self.scan(stream, wanted, first, most):
                yield message
                first, most = message.seq + 1, most and most - 1
            if most == 0:
                return
            if (missed := await self.get(stream, seq=max(1, first), next_by_subj=wanted)) is None:
                return
            yield missed
            first, most = missed.seq + 1, most and most - 1

    async def _read_batch(self, stream: str, request: object) -> tuple[list[Message], bool]:
        answers: asyncio.Queue[Msg] = asyncio.Queue()
        inbox, batch = self.client.new_inbox(), list[Message]()
        subscription = await self.client.subscribe(inbox, cb=answers.put)
        try:
            subject = f"$JS.API.DIRECT.GET.{self.names.stream(stream)}"
            await self.client.publish(subject, json.dumps(request).encode(), inbox)
            while True:
                async with asyncio.timeout(_ANSWER_S):
                    answer = await answers.get()
                headers = answer.headers or {}
                if "Nats-Sequence" in headers:
                    seq, at = int(headers["Nats-Sequence"]), parse_time(headers["Nats-Time-Stamp"])
                    batch.append(Message(seq, headers["Nats-Subject"], at, answer.data))
                elif headers.get("Status") in (_END_OF_BATCH, _NOT_FOUND):
                    return batch, bool(batch) and headers.get("Nats-Num-Pending", "0") != "0"
                else:
                    raise errors.NoRespondersError
        finally:
            with suppress(errors.Error):
                await subscription.unsubscribe()

    async def _request(self, subject: str, payload: bytes, headers: Any = None) -> Any:
        async def attempt() -> Any:
            answer = json.loads(
                (await self.client.request(subject, payload, _ANSWER_S, headers=headers)).data
            )
            if "error" in answer:
                raise ApiError(answer["error"])
            return answer

        return await self._retry(attempt)

    async def _retry(self, attempt: Callable[..., Awaitable[_T]], *arguments: object) -> _T:
        asked_at = time.monotonic()
        while True:
            try:
                return await attempt(*arguments)
            except ApiError as error:
                if error.code not in _TRANSIENT:
                    raise
                cause = str(error)
            except (errors.Error, OSError):
                cause = "JetStream does not answer: is it enabled, and are most of its servers up?"
            if time.monotonic() - asked_at > _RETRY_FOR_S or self.client.is_closed:
                raise ClusterError(self.connection.last_error or cause)
            await self.connection.move_if_unanswered(asked_at)
            await asyncio.sleep(0.1)
