"""Waiting for a condition, and running coroutines side by side."""

import asyncio
import time
from collections.abc import Callable, Collection, Coroutine, Iterable
from typing import Any


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Poll a condition, and return whether it became true in time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.02)
    return True


async def until_first_ends(coroutines: Iterable[Coroutine[Any, Any, object]]) -> None:
    """Run the coroutines until one returns or fails. Cancel the rest, and raise any failure."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel_all(tasks)
    failures = [task.exception() for task in (*done, *tasks) if not task.cancelled()]
    if failure := next(filter(None, failures), None):
        raise failure


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel the tasks, and return once all have ended.

    The cancellation is repeated, because `asyncio.wait_for` can swallow one.
    """
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=1)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # asyncio logs an exception that nobody has retrieved
