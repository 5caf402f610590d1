"""How long frames wait at the broker, because the main process does not get round to them."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

from streamer.service.summary import DeviceSummary

_DEVICES = 50
_RECENT_S = 5.0


@dataclass(slots=True)
class _Followed:
    version: int = 0
    least_lag_s: float | None = None


class BrokerDelay:
    """MQTT does not say when the broker received a message, so this is an estimate from the lag of
    some devices' signal.

    A gateway's clock may be wrong, so only a rise above a device's least lag counts. One gateway
    may be late, but the broker's queue delays all alike, so the smallest of the recent rises
    counts. The network may delay all of them too, so the delay cannot exceed the time for which the
    main process has been short of CPU.
    """

    def __init__(self) -> None:
        self._followed: dict[str, _Followed] = {}
        self._rises: deque[tuple[float, float]] = deque()

    def measure(self, summaries: Mapping[str, DeviceSummary], now: float, short_s: float) -> float:
        """Return the delay in seconds. The main process has been short of CPU for `short_s`."""
        online = islice((each for each in summaries.values() if each.is_online), _DEVICES)
        known, self._followed, rises = self._followed, {}, self._rises
        for summary in online:
            followed = self._followed[summary.device] = known.get(summary.device) or _Followed()
            if summary.version != followed.version:
                followed.version = summary.version
                lag_s, least_s = summary.parsed_status().get("lag_s"), followed.least_lag_s
                if lag_s is not None and least_s is not None:
                    rises.append((now, max(0, lag_s - least_s)))
                if lag_s is not None and (least_s is None or lag_s < least_s):
                    followed.least_lag_s = lag_s
        while rises and (rises[0][0] < rises[-1][0] - _RECENT_S or not self._followed):
            rises.popleft()
        return min(short_s, min((rise_s for _, rise_s in rises), default=0.0))
