"""Failed messages that wait apart from their queue, so that later ones can pass them."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Generic, TypeVar

_T = TypeVar("_T")


@dataclass
class _Failed(Generic[_T]):
    """One device's messages, by how often each has failed."""

    by_failures: dict[int, deque[_T]] = field(default_factory=dict)
    wait_s: float = 0.0
    timer: asyncio.TimerHandle | None = None


class RetryList(Generic[_T]):
    """Hands one of each device's messages to `retry` after each wait, which doubles.

    The message that has failed least often goes first, so those that can never be delivered do not
    keep one that can from its turn.
    """

    def __init__(self, retry_s: tuple[float, float], retry: Callable[[_T], None]) -> None:
        self._first_s, self._longest_s = retry_s
        self._retry = retry
        self._devices: dict[str, _Failed[_T]] = {}

    def __len__(self) -> int:
        return sum(len(own) for each in self._devices.values() for own in each.by_failures.values())

    @property
    def devices(self) -> Collection[str]:
        return self._devices.keys()

    def add(self, device: str, message: _T, failures: int) -> None:
        failed = self._devices.setdefault(device, _Failed())
        failed.by_failures.setdefault(failures, deque()).append(message)
        if failed.timer is None:
            self._wait(device, self._first_s * 2 ** min(failures - 1, 32))

    def take(self, device: str) -> list[_T]:
        """Remove all of a device's messages, and return them."""
        failed = self._devices.pop(device, _Failed())
        if failed.timer:
            failed.timer.cancel()
        return [message for own in failed.by_failures.values() for message in own]

    def _wait(self, device: str, wait_s: float) -> None:
        failed = self._devices[device]
        failed.wait_s = min(wait_s, self._longest_s)
        failed.timer = asyncio.get_running_loop().call_later(failed.wait_s, self._release, device)

    def _release(self, device: str) -> None:
        failed = self._devices[device]
        fewest = min(failed.by_failures)
        message = failed.by_failures[fewest].popleft()
        if not failed.by_failures[fewest]:
            del failed.by_failures[fewest]
        if failed.by_failures:
            self._wait(device, 2 * failed.wait_s)
        else:
            del self._devices[device]
        self._retry(message)
