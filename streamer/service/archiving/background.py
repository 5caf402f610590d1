"""Calling functions in a process of low priority, which runs only while it is needed."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from streamer.service.errors import BackgroundFailure
from streamer.service.metrics import Metrics
from streamer.service.worker.process import WorkerDied, WorkerProcess, worker_process

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

_IDLE_S, _LONGEST_CALL_S = 300.0, 600.0


class _Call(NamedTuple):
    function: Callable[[], Any]
    answer: asyncio.Future[Any]


class BackgroundProcess:
    """Makes one call at a time."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._calls: asyncio.Queue[_Call] = asyncio.Queue()

    @property
    def waiting_calls(self) -> int:
        return self._calls.qsize()

    async def call(self, function: Callable[[], _T]) -> _T:
        """Return what a function that can be pickled returns there.

        Raises its `ArchiveError` or `SpanError`, and `BackgroundFailure` for any other failure.
        """
        answer: asyncio.Future[_T] = asyncio.get_running_loop().create_future()
        self._calls.put_nowait(_Call(function, answer))
        return await answer

    async def run(self) -> None:
        """Work until cancelled."""
        try:
            while True:
                call = await self._calls.get()
                async with worker_process("streamer.service.worker.background") as process:
                    self._metrics.processes.watch("background", process.pid)
                    with suppress(TimeoutError, WorkerDied):
                        while True:
                            await _make(call, process)
                            call = await asyncio.wait_for(self._calls.get(), _IDLE_S)
        finally:
            while not self._calls.empty():
                _fail(self._calls.get_nowait(), BackgroundFailure("the service has stopped"))


async def _make(call: _Call, process: WorkerProcess) -> None:
    try:
        if not call.answer.done():
            value, error = await process.ask(call.function, _LONGEST_CALL_S)
            if error:
                _fail(call, error)
            elif not call.answer.done():
                call.answer.set_result(value)
    except WorkerDied as death:
        _log.error("a background process %s", death)
        raise
    finally:
        _fail(call, BackgroundFailure("its process has ended"))


def _fail(call: _Call, error: Exception) -> None:
    if not call.answer.done():
        call.answer.set_exception(error)
