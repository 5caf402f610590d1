"""Waiting for a condition, and running duties side by side."""

import asyncio
import time
from collections.abc import Callable, Collection, Coroutine, Iterable
from typing import Any


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Return whether the condition came to hold in time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.02)
    return True


async def until_first_ends(duties: Iterable[Coroutine[Any, Any, object]]) -> None:
    """Run them all; when one returns or fails, cancel the rest and pass on its outcome."""
    tasks = [asyncio.create_task(duty) for duty in duties]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel_all(tasks)
    failures = [task.exception() for task in (*done, *tasks) if not task.cancelled()]
    if failure := next(filter(None, failures), None):
        raise failure


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Return once all have ended. It insists, since asyncio.wait_for can swallow a cancellation."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=1)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # or asyncio would log it
