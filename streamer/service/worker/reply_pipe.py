"""Reading a child process's replies. asyncio's streams would copy each checkpoint four times."""

import asyncio
import os

LENGTH_BYTES = 8


class ReplyPipe:
    """The reading end of a pipe on which each reply follows its length. It closes the pipe."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._loop = asyncio.get_running_loop()
        self._buffer, self._filled, self._is_body = bytearray(LENGTH_BYTES), 0, False
        self._reply: bytearray | None = None
        self._has_ended = False
        self._waiter: asyncio.Future[None] | None = None
        os.set_blocking(descriptor, False)
        self._loop.add_reader(descriptor, self._read)

    async def receive(self, timeout_s: float | None) -> bytearray | None:
        """Return the next reply, or None if it has not come in time. Raises `EOFError`."""
        if self._reply is None and not self._has_ended:
            self._waiter = self._loop.create_future()
            timer = self._loop.call_later(timeout_s, self._wake) if timeout_s else None
            try:
                await self._waiter
            finally:
                if timer:
                    timer.cancel()
        reply, self._reply = self._reply, None
        if reply is None and self._has_ended:
            raise EOFError
        return reply

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _read(self) -> None:
        while self._filled < len(self._buffer):
            try:
                count = os.readv(self._descriptor, [memoryview(self._buffer)[self._filled :]])
            except BlockingIOError:
                return
            if not count:
                self._has_ended = True
                self._loop.remove_reader(self._descriptor)
                return self._wake()
            self._filled += count
            if self._filled == LENGTH_BYTES and not self._is_body:
                self._buffer = bytearray(int.from_bytes(self._buffer))
                self._filled, self._is_body = 0, True
        self._reply = self._buffer
        self._buffer, self._filled, self._is_body = bytearray(LENGTH_BYTES), 0, False
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
