"""The `gateway_fault` alert: data arrives, but cannot be trusted or gives no window."""

from typing import Literal

from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.events import Alert
from streamer.state import State, Stateful

Cause = Literal[
    "refused_profile",
    "two_senders",
    "reused_positions",
    "short_sessions",
    "refused_frames",
    "too_slow",
]

_MESSAGES: dict[str, str] = {
    "refused_profile": "A profile was refused, wholly or in part, so the patient's name, limits "
    "or muted alerts may be wrong. Check who wears the device, and send a valid profile.",
    "two_senders": "Two gateways are sending under this device's id. Only the one that started "
    "later is analysed, and it may be another patient's. Stop one of them.",
    "reused_positions": "The gateway is using its session's name and positions again, so some "
    "signal may go unanalysed or be another patient's. It must choose a new name when it restarts.",
    "short_sessions": "The gateway keeps starting sessions that end before 10 s have arrived, so "
    "the patient is not monitored. Check the gateway.",
    "refused_frames": "Frames are arriving, but each is refused, so the patient is not monitored. "
    "Their session has finished, or else the device's errors topic says why.",
    "too_slow": "Signal is arriving too slowly to be analysed, so the patient is not monitored. "
    "Check the gateway and its connection.",
}
# A cause is over after this much analysed signal without it. A refused profile needs a valid one.
_CLEAR_S = 30.0
_SHORT_SESSIONS = 3
_REFUSED_FRAMES = 5
_TOO_SLOW_S = 30.0


class GatewayFaultsState(State, tag="gateway_faults/1", kw_only=True):
    """`causes` has the seconds that were analysed since each was last seen.

    Since the last window, `short_sessions` have ended, and frames have been arriving for `waited_s`
    with breaks of up to `longest_break_s`. `refused_frames` counts since the last accepted one.
    """

    causes: dict[str, float] = {}
    short_sessions: int = 0
    refused_frames: int = 0
    arrived_s: float | None = None
    waited_s: float = 0.0
    longest_break_s: float = 0.0


class GatewayFaults(Stateful[GatewayFaultsState]):
    """Collects the causes of one device's `gateway_fault`."""

    def __init__(self) -> None:
        self._state = GatewayFaultsState()

    @property
    def may_be_another_patient(self) -> bool:
        """Whether the frames that are not accepted may be someone else's."""
        return not self._state.causes.keys().isdisjoint(("two_senders", "reused_positions"))

    def add(self, cause: Cause) -> None:
        self._state.causes[cause] = 0.0

    def remove(self, cause: Cause) -> None:
        self._state.causes.pop(cause, None)

    def reset(self) -> None:
        self._state = GatewayFaultsState()

    def on_frame(self, arrived_s: float | None) -> None:
        """Take an accepted frame, before its windows. One break is an outage, and no fault."""
        state = self._state
        if arrived_s is not None and state.arrived_s is not None:
            break_s = max(0.0, arrived_s - state.arrived_s)
            state.waited_s += break_s
            state.longest_break_s = max(state.longest_break_s, break_s)
        state.arrived_s, state.refused_frames = arrived_s, 0

    def on_refused_frame(self) -> None:
        self._state.refused_frames += 1

    def on_short_session(self) -> None:
        self._state.short_sessions += 1
        if self._state.short_sessions >= _SHORT_SESSIONS:
            self.add("short_sessions")

    def on_window(self, step_s: float) -> None:
        state = self._state
        state.short_sessions, state.waited_s, state.longest_break_s = 0, 0.0, 0.0
        if state.causes:
            state.causes = {
                cause: age_s + step_s
                for cause, age_s in state.causes.items()
                if cause == "refused_profile" or age_s + step_s < _CLEAR_S
            }

    def report(self, is_silent: bool) -> Report:
        """`is_silent` tells whether no frame has been accepted for too long."""
        state = self._state
        if is_silent and state.refused_frames >= _REFUSED_FRAMES:
            self.add("refused_frames")
        if state.waited_s - state.longest_break_s > _TOO_SLOW_S and not state.short_sessions:
            self.add("too_slow")
        if not state.causes:
            return _RECOVERY
        causes = [cause for cause in _MESSAGES if cause in state.causes]
        return Finding(0.0, " ".join(_MESSAGES[cause] for cause in causes), {"reasons": causes})


_RECOVERY = Recovery("The gateway's data is in order again.", ended_s_ago=0.0)


def has_new_cause(alert: Alert, finding: Finding) -> bool:
    before, now = alert.evidence.get("reasons"), finding.evidence["reasons"]
    return isinstance(before, list) and isinstance(now, list) and not set(now) <= set(before)
