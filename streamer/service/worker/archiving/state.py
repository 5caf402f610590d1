"""What a checkpoint holds of a device's archive."""

from collections.abc import Collection

from msgspec import field

from streamer.archive.buffer import BufferState
from streamer.protocol.events import Alert
from streamer.service.worker.archiving.late_signal import LateSignal
from streamer.service.worker.archiving.sessions import StoredSession
from streamer.state import State


class Mark(State, tag="symptom_mark/1", kw_only=True):
    """A symptom whose strips are not complete. It lies at `index` of the gateway's `session`, or
    else at `unix_s`. Its strips were last made at `made_at`, from `n_stored` samples. It
    `needs_late_signal` once the live signal has passed it."""

    alert: Alert
    stay: int
    session: str | None
    index: int
    unix_s: float | None
    made_at: float
    n_stored: int = 0
    needs_late_signal: bool = False


class ArchiveState(State, tag="device_archive/1", kw_only=True):
    """`sessions` are by the gateway's names, oldest first.

    While the buffer `is_full`, nothing is taken, and so nothing is receipted. That changes only
    with a checkpoint, so a replay takes the same samples again.

    Every result since `results_since` is in the archive. It is None while results are not taken.
    `saved_monitor` is the session and the time at which the live monitor was last saved, if nobody
    has changed its settings since. `filled_s` adds up the late signal that has been analysed in
    the present stay.
    """

    buffer: BufferState = field(default_factory=BufferState)
    sessions: dict[str, StoredSession] = {}
    late: list[LateSignal] = []
    marks: list[Mark] = []
    is_full: bool = False
    results_since: float | None = None
    saved_monitor: tuple[str, float] | None = None
    filled_s: float = 0.0

    def erase(self, stays: Collection[int]) -> None:
        """Forget the work that is left on these stays."""
        self.late = [each for each in self.late if each.stay not in stays]
        self.marks = [each for each in self.marks if each.stay not in stays]

    def find(self, name: str) -> StoredSession | None:
        """Return the latest part of the session that results report as `name`."""
        return next((each for each in reversed(self.sessions.values()) if each.name == name), None)

    def find_late(self, stay: int, name: str) -> LateSignal | None:
        return next((each for each in self.late if (each.stay, each.session) == (stay, name)), None)

    def locate(self, unix_s: float, reach_s: float) -> tuple[StoredSession, int] | None:
        """Return the session whose stored signal is nearest to a time, and the index of that time.
        It may lie up to `reach_s` after the session's stored signal."""

        def distance_s(each: StoredSession) -> float:
            first_s = each.unix_s(each.stored[0][0] if each.stored else 0)
            return max(first_s - unix_s, unix_s - each.unix_s(each.end), 0.0)

        begun = [each for each in reversed(self.sessions.values()) if each.origin_s <= unix_s]
        near = [each for each in begun if unix_s - each.unix_s(each.end) <= reach_s]
        known = min(near, key=distance_s, default=None)
        return (known, round((unix_s - known.origin_s) * known.fs_hz)) if known else None
