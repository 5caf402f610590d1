"""Getting a device's view from the instance that owns it. Only that instance's worker has it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from nats import errors
from nats.aio.msg import Msg

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.errors import Unavailable
from streamer.service.scheduling.view_requests import WAIT_S, ViewRequests

_PROBLEM = "Problem"


class RemoteViews:
    """Asks for views over NATS, and answers such requests for this instance's partitions."""

    def __init__(self, js: JetStream, local: ViewRequests, has_lease: Callable[[], bool]) -> None:
        self._js = js
        self._local = local
        self._has_lease = has_lease
        self._answering: set[asyncio.Task[None]] = set()

    async def ask(self, partition: int, device: str) -> str:
        subject = self._js.names.subject("view", partition)
        try:
            answer = await self._js.client.request(subject, device.encode(), WAIT_S + 0.5)
        except errors.Error:
            raise Unavailable("the device is moving to another instance") from None
        if problem := (answer.headers or {}).get(_PROBLEM):
            raise Unavailable(problem)
        return answer.data.decode()

    async def serve(self, partition: int) -> None:
        """Answer requests about a partition's devices until cancelled."""
        subject = self._js.names.subject("view", partition)
        subscription = await self._js.client.subscribe(subject, cb=self._receive)
        try:
            await asyncio.Event().wait()
        finally:
            with suppress(errors.Error):
                await subscription.unsubscribe()

    async def _receive(self, request: Msg) -> None:
        if self._has_lease():
            self._answering.add(task := asyncio.create_task(self._answer(request)))
            task.add_done_callback(self._answering.discard)

    async def _answer(self, request: Msg) -> None:
        try:
            text, headers = await self._local.view(request.data.decode(errors="replace")), None
        except Unavailable as error:
            text, headers = "", {_PROBLEM: str(error)}
        with suppress(errors.Error):
            await self._js.client.publish(request.reply, text.encode(), headers=headers)
