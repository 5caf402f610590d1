"""Getting a device's view or snapshot from the instance that owns it. Only its worker has them."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nats import errors
from nats.aio.msg import Msg

from streamer import state
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.fencing import MAX_MESSAGE_BYTES
from streamer.service.errors import Unavailable
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.view_requests import WAIT_S, ViewRequests, request_snapshot
from streamer.service.worker.archiving.requests import DeviceSnapshot

_PROBLEM, _MORE = "Problem", "More"
_MOVING = "the device is moving to another instance"


class RemoteViews:
    """Asks over NATS, and answers such requests for this instance's partitions.

    An answer that is too large for one message is split, and each part but the last says so.
    """

    def __init__(
        self,
        js: JetStream,
        local: ViewRequests,
        registry: DeviceRegistry,
        has_lease: Callable[[], bool],
    ) -> None:
        self._js = js
        self._local = local
        self._registry = registry
        self._has_lease = has_lease
        self._answering: set[asyncio.Task[None]] = set()

    async def ask(self, partition: int, device: str) -> str:
        return (await self._ask("view", partition, device)).decode()

    async def ask_snapshot(self, partition: int, device: str) -> DeviceSnapshot:
        try:
            return state.decode(await self._ask("snapshot", partition, device), DeviceSnapshot)
        except state.StateError:
            raise Unavailable("the answer of the device's instance cannot be read") from None

    async def serve(self, partition: int) -> None:
        """Answer requests about a partition's devices until cancelled."""
        subscriptions = []
        try:
            for kind in ("view", "snapshot"):
                subject = self._js.names.subject(kind, partition)
                subscriptions.append(await self._js.client.subscribe(subject, cb=self._receive))
            await asyncio.Event().wait()
        finally:
            for subscription in subscriptions:
                with suppress(errors.Error):
                    await subscription.unsubscribe()

    async def _ask(self, kind: str, partition: int, device: str) -> bytes:
        client, answers, parts = self._js.client, asyncio.Queue[Msg](), []
        try:
            subscription = await client.subscribe(inbox := client.new_inbox(), cb=answers.put)
            try:
                await client.publish(
                    self._js.names.subject(kind, partition), device.encode(), inbox
                )
                async with asyncio.timeout(WAIT_S + 0.5):
                    while True:
                        answer = await answers.get()
                        headers = answer.headers or {}
                        if _PROBLEM in headers or "Status" in headers:  # the latter: nobody listens
                            raise Unavailable(headers.get(_PROBLEM, _MOVING))
                        parts.append(answer.data)
                        if _MORE not in headers:
                            return b"".join(parts)
            finally:
                await subscription.unsubscribe()
        except (errors.Error, TimeoutError):
            raise Unavailable(_MOVING) from None

    async def _receive(self, request: Msg) -> None:
        if self._has_lease():
            make = self._view if request.subject.split(".")[1] == "view" else self._snapshot
            self._answering.add(task := asyncio.create_task(self._answer(request, make)))
            task.add_done_callback(self._answering.discard)

    async def _view(self, device: str) -> bytes:
        return (await self._local.view(device)).encode()

    async def _snapshot(self, device: str) -> bytes:
        return state.encode((await request_snapshot(self._registry, device)).snapshot)

    async def _answer(self, request: Msg, make: Callable[[str], Awaitable[bytes]]) -> None:
        publish = self._js.client.publish
        with suppress(errors.Error):
            try:
                content = await make(request.data.decode(errors="replace"))
            except Unavailable as error:
                return await publish(request.reply, b"", headers={_PROBLEM: str(error)})
            for start in range(0, len(content), MAX_MESSAGE_BYTES):
                end = start + MAX_MESSAGE_BYTES
                more = {_MORE: "1"} if end < len(content) else None
                await publish(request.reply, content[start:end], headers=more)
