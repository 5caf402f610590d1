"""Finding out how many unacknowledged messages the broker allows. MQTT 3.1.1 does not say."""

from collections import deque

_PROMPT_S = 0.05  # well under the time for which a batch is collected
_TRUST_S = 5.0
_RECENT_ROUNDS = 50


class InFlight:
    """Counts the messages that await acknowledgement, and estimates the broker's limit on them.

    A round lasts from one set of acknowledgements to the next. A broker that is at its limit
    answers acknowledgements with new messages at once, up to the same number in each round, and
    then sends no more. When a round looks like that, `limit` becomes that number.

    Steady traffic can look the same. So `limit` returns to 0, for unknown, as soon as the broker
    exceeds it, and otherwise after 5 s, when it must be found again. Limits of `ceiling` or more
    are ignored. All times are monotonic.
    """

    def __init__(self, ceiling: int) -> None:
        self.limit = 0
        self._ceiling = ceiling
        self._count = 0
        self._recent_counts: deque[int] = deque(maxlen=_RECENT_ROUNDS)
        self._acknowledged_at = self._received_at = self._found_at = 0.0

    @property
    def may_be_reached(self) -> bool:
        """False if the last round stayed below an earlier one, and well below the ceiling."""
        last = self._recent_counts[-1] if self._recent_counts else 0
        is_busy = 4 * max(last, self._count) >= 3 * self._ceiling
        return is_busy or last == max(self._recent_counts, default=0)

    def on_received(self, now: float) -> None:
        self._count += 1
        self._received_at = now
        if self._count > self.limit:
            self.limit = 0

    def on_acknowledged(self, messages: int, now: float) -> float:
        """End a round. Return its length in seconds if the limit held messages back, or else 0."""
        began_at, count = self._acknowledged_at, self._count
        was_refilled = (
            self._ceiling > count == max(self._recent_counts, default=0) > 0
            and self._received_at - began_at < _PROMPT_S
        )
        if was_refilled and now - self._received_at >= _PROMPT_S:
            self.limit, self._found_at = count, now
        held_back_s = now - began_at if was_refilled and self.limit else 0.0
        if now - self._found_at > _TRUST_S:
            self.limit = 0
        self._recent_counts.append(count)
        self._count, self._acknowledged_at = max(0, count - messages), now
        return held_back_s
