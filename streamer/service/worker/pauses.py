"""A pause of one patient's alerts. It goes by the clock, which a monitor does not have."""

from streamer.protocol.alert_kinds import ALERT_KINDS, NO_BEATS, VENTRICULAR_FIBRILLATION
from streamer.protocol.control import Command
from streamer.protocol.events import Alert
from streamer.state import State

MOST_HELD_SYMPTOMS = 20

_ONLY_WHEN_NAMED = (NO_BEATS.name, VENTRICULAR_FIBRILLATION.name)


class Pause(State, tag="pause_of_alerts/1", kw_only=True):
    """No alert of these `kinds` is raised before the Unix time `until`.

    A symptom does not recur by itself, as a condition does. So `symptoms` wait here for the end.
    """

    until: float
    kinds: tuple[str, ...]
    symptoms: list[Alert] = []

    @classmethod
    def of(cls, command: Command, now: float) -> "Pause":
        assert command.minutes
        kinds = command.kinds or tuple(k for k in ALERT_KINDS if k not in _ONLY_WHEN_NAMED)
        return cls(until=round(now + 60 * command.minutes, 3), kinds=kinds)
