"""Limiting password guesses, without letting one guesser lock a user out from everywhere."""

import math
from dataclasses import dataclass

_MOST_COUNTERS = 100_000


@dataclass(frozen=True)
class _Limit:
    """After `burst` failures, one more attempt is allowed every `interval_s`."""

    burst: int
    interval_s: float


_NAME_FROM_ADDRESS = _Limit(5, 60.0)
_NAME = _Limit(50, 30.0)  # twice as fast, so that one address cannot use it up
_ADDRESS = _Limit(100, 6.0)


class Throttle:
    """A token bucket for each name, each address, and each pair of them. Times are monotonic."""

    def __init__(self) -> None:
        self._full_at: dict[tuple[_Limit, str, str], float] = {}

    def take(self, name: str, address: str, now: float) -> int:
        """Count an attempt as failed and return 0, or else return the seconds to wait.

        It is counted before it is checked, so that guesses sent together gain nothing.
        """
        keys = _keys(name, address)
        ahead_s = {key: max(0.0, self._full_at.get(key, now) - now) for key in keys}
        wait_s = max(ahead_s[key] - (key[0].burst - 1) * key[0].interval_s for key in keys)
        if wait_s > 0:
            return math.ceil(wait_s)
        for key in keys:
            self._full_at.pop(key, None)
            self._full_at[key] = now + ahead_s[key] + key[0].interval_s
        while len(self._full_at) > _MOST_COUNTERS:
            del self._full_at[next(iter(self._full_at))]
        return 0

    def give_back(self, name: str, address: str) -> None:
        """Undo `take`, for an attempt that was not a wrong guess."""
        for key in _keys(name, address):
            if key in self._full_at:
                self._full_at[key] -= key[0].interval_s


def _keys(name: str, address: str) -> list[tuple[_Limit, str, str]]:
    return [(_NAME_FROM_ADDRESS, name, address), (_NAME, name, ""), (_ADDRESS, "", address)]
