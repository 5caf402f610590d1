"""Rate-limiting the `errors` channel, so that a flood of bad messages gets no flood of replies."""

from dataclasses import dataclass

from streamer.service.messages import Outbound

_BURST = 20.0
_PER_SECOND = 1.0
_MAX_DEVICES = 20_000


@dataclass
class _Bucket:
    tokens: float
    updated: float
    suppressed: int = 0


class ErrorLimiter:
    """A token bucket for each device. Each error says how many were suppressed before it."""

    def __init__(self) -> None:
        self._buckets: dict[str, _Bucket] = {}  # the least recently used comes first

    def allow(self, device: str, code: str, message: str, now: float) -> Outbound | None:
        """Return the error to publish, or None if this device has had too many."""
        bucket = self._buckets.pop(device, None) or _Bucket(_BURST, now)
        self._buckets[device] = bucket
        if len(self._buckets) > _MAX_DEVICES:
            del self._buckets[next(iter(self._buckets))]
        earned = max(0.0, now - bucket.updated) * _PER_SECOND
        bucket.tokens, bucket.updated = min(_BURST, bucket.tokens + earned), now
        if bucket.tokens < 1:
            bucket.suppressed += 1
            return None
        body = {"code": code, "message": message, "suppressed": bucket.suppressed}
        bucket.tokens, bucket.suppressed = bucket.tokens - 1, 0
        return Outbound.of(device, "errors", "error", body)
