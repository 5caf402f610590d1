"""Telling a gateway what was refused, without answering a flood with a flood."""

from dataclasses import dataclass

from streamer.service.messages import Outbound

_BURST = 20.0
_PER_SECOND = 1.0
_MAX_SENDERS = 20_000
_FRAME_OUTCOMES = {
    "late": "late",
    "finished_session": "late",
    "too_many_devices": "refused",
    "too_many_sessions": "refused",
    "overload": "dropped",
    "internal": "failed",
}


def frame_outcome(code: str) -> str:
    """Return the label under which a frame that was refused with `code` is counted."""
    return _FRAME_OUTCOMES.get(code, "invalid")


@dataclass
class _Allowance:
    tokens: float
    updated: float
    suppressed: int = 0


class Refusals:
    """A token bucket for each device. The next error sent says how many were not."""

    def __init__(self) -> None:
        self._allowances: dict[str, _Allowance] = {}

    def report(self, device: str, code: str, message: str, now: float) -> list[Outbound]:
        """Return the error to publish, or nothing if this device has had too many."""
        allowance = self._allowances.pop(device, None) or _Allowance(_BURST, now)
        self._allowances[device] = allowance
        if len(self._allowances) > _MAX_SENDERS:
            del self._allowances[next(iter(self._allowances))]
        earned = max(0.0, now - allowance.updated) * _PER_SECOND
        allowance.tokens, allowance.updated = min(_BURST, allowance.tokens + earned), now
        if allowance.tokens < 1:
            allowance.suppressed += 1
            return []
        body = {"code": code, "message": message, "suppressed": allowance.suppressed}
        allowance.tokens, allowance.suppressed = allowance.tokens - 1, 0
        return [Outbound.of(device, "errors", "error", body)]
