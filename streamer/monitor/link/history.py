"""What is remembered of a device's sessions, to recognise a gateway that misuses their names."""

from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S
from streamer.monitor.link.fingerprint import Fingerprint
from streamer.protocol.frames import Frame
from streamer.state import State, Stateful

_REMEMBERED_NAMES, _REMEMBERED_ENDINGS, _MOST_SENDERS = 64, 2, 4
_RESTART_S = WINDOW_S + LOOK_AHEAD_S  # a restarted session could give no window any sooner
# A second sender's signal advances at about the live session's pace, for at least this long.
_PACE, _PACE_S = (0.6, 1.7), 5.0
_STALLED_S, _LONGEST_S = 15.0, 60.0  # after these, the pace is measured anew


class Ending(State, tag="session_ending/1"):
    """A finished session. Its frames' indices plus `offset` are those of the `fingerprint`."""

    name: str
    end_index: int
    offset: int
    fingerprint: Fingerprint


class SessionHistoryState(State, tag="session_history/1", kw_only=True):
    """`live_s` adds up the signal that was accepted. `senders` has, for each finished session that
    goes on sending, its own time and `live_s` when that was noticed.

    `reused` holds the frames that have contradicted earlier ones since the last that was accepted.
    `restarts` counts how often such frames have become a session of their own.
    """

    finished: list[str] = []
    endings: list[Ending] = []
    live_s: float = 0.0
    senders: dict[str, tuple[float, float]] = {}
    reused: list[Frame] = []
    restarts: int = 0


class SessionHistory(Stateful[SessionHistoryState]):
    """Knows the last 64 finished sessions by name, and the last two by their samples."""

    def __init__(self) -> None:
        self._state = SessionHistoryState()

    def is_finished(self, name: str) -> bool:
        return name in self._state.finished

    def ending_of(self, name: str) -> Ending | None:
        return next((each for each in self._state.endings if each.name == name), None)

    def add(self, name: str, ending: Ending | None = None) -> None:
        state = self._state
        if name not in state.finished:
            state.finished = [*state.finished, name][-_REMEMBERED_NAMES:]
        if ending:
            state.endings = [*state.endings, ending][-_REMEMBERED_ENDINGS:]

    def on_accepted(self, frame: Frame) -> None:
        self._state.live_s += frame.duration_s
        self._state.reused.clear()

    def keeps_pace(self, frame: Frame) -> bool:
        """Take a frame of a finished session, and tell whether a second gateway is sending it.
        Frames that are merely late, repeated or uploaded from a buffer come at another pace."""
        state, end_s = self._state, frame.end_index / frame.fs_hz
        if (ending := self.ending_of(frame.session)) and frame.end_index <= ending.end_index:
            return False
        first_s, live_s = state.senders.pop(frame.session, (end_s, state.live_s))
        own_s, other_s = end_s - first_s, state.live_s - live_s
        keeps_pace = own_s >= _PACE_S and _PACE[0] * own_s <= other_s <= _PACE[1] * own_s
        if keeps_pace or other_s > _PACE[1] * own_s + _STALLED_S or own_s > _LONGEST_S:
            first_s, live_s = end_s, state.live_s
        state.senders = dict(
            [*state.senders.items(), (frame.session, (first_s, live_s))][-_MOST_SENDERS:]
        )
        return keeps_pace

    def follows_reused(self, frame: Frame) -> bool:
        """Tell whether a frame goes on from one that contradicted earlier samples."""
        last = self._state.reused[-1] if self._state.reused else None
        return bool(last and (last.session, last.end_index) == (frame.session, frame.index))

    def hold_reused(self, frame: Frame) -> list[Frame]:
        """Keep a frame that contradicts earlier samples. Once such frames have taken the place of
        the live ones for 12 s, return them: the gateway has restarted under an old name."""
        state = self._state
        first = state.reused[0] if state.reused else frame
        if (first.session, first.fs_hz, first.leads) != (frame.session, frame.fs_hz, frame.leads):
            state.reused.clear()
        if frame.duration_s and all(held.index != frame.index for held in state.reused):
            state.reused.append(frame)
        if sum(held.duration_s for held in state.reused) < _RESTART_S:
            return []
        frames, state.reused = sorted(state.reused, key=lambda held: held.index), []
        return frames

    def reopen(self, name: str) -> str:
        """Accept a finished session's name again. Return the name to report it under, so that
        its windows and alerts cannot be mistaken for repeats."""
        state = self._state
        state.finished = [each for each in state.finished if each != name]
        state.endings = [each for each in state.endings if each.name != name]
        state.restarts += 1
        return f"{name}~{state.restarts}"

    def drop_held_frames(self) -> None:
        self._state.reused.clear()
