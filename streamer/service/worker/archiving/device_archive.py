"""When one device's buffer becomes files, and when it stops taking signal."""

from streamer.monitor.monitor import Monitor
from streamer.service.worker.archiving.archiver import Archiver
from streamer.service.worker.archiving.planner import Planner
from streamer.service.worker.archiving.requests import (
    ArchiveWork,
    Closing,
    DeviceSnapshot,
    SessionPlace,
)
from streamer.service.worker.archiving.state import ArchiveState
from streamer.service.worker.checkpoint_times import place_of
from streamer.service.worker.stays import Stay

# Less than the smallest file goes into the checkpoint. The largest bounds a device's memory.
_SMALLEST_FILE_BYTES, _LARGEST_FILE_BYTES = 64 << 10, 192 << 10
_FIRST_FILE_BYTES, _GROWTH = 32 << 10, 1.5
_LONGEST_WAIT_S = 600.0  # for a file that stays small
# The most that a device holds while the archive is failing, and while it is merely behind.
_FAILING_BYTES, _BEHIND_BYTES = 2 << 20, 16 << 20


class DeviceArchive:
    """One device's archiver and planner."""

    def __init__(
        self, device: str, monitor: Monitor, state: ArchiveState, stays: list[Stay]
    ) -> None:
        self.state = state
        self.archiver = Archiver(device, monitor, state, stays)
        self.planner = Planner(state, stays)
        self.buffer = self.archiver.buffer
        self._stays = stays
        # The first files are small, because learning a baseline takes memory too. Their size
        # depends on the device's name, so that devices which start together do not write at once.
        self._full_bytes = _FIRST_FILE_BYTES * (1 + place_of(device))

    def begin(self, work: ArchiveWork, first_at: float) -> None:
        """Call this before a work item's entries, the first of which arrived at `first_at`."""
        state = self.state
        if work.written:
            self.buffer.drop_written(work.written)
        if state.is_full or not work.keeps_results:
            state.results_since = None
        elif state.results_since is None:
            state.results_since = first_at

    def close_files(self, closing: Closing | None, now: float) -> None:
        buffer = self.buffer
        if closing == "due":
            buffer.compress()
        size = buffer.loose_bytes
        is_due = closing == "due" and (
            size >= _SMALLEST_FILE_BYTES or now - buffer.oldest_loose >= _LONGEST_WAIT_S
        )
        if closing == "all" or is_due or size >= self._full_bytes:
            buffer.close_files()
            self._full_bytes = min(_GROWTH * self._full_bytes, _LARGEST_FILE_BYTES)

    def can_take_again(self, work: ArchiveWork) -> bool:
        return (
            self.state.is_full and not work.is_failing and self.buffer.size_bytes < _FAILING_BYTES
        )

    def before_checkpoint(self, work: ArchiveWork) -> None:
        """The buffer must not become full during a replay, which has to take again every sample
        that was receipted."""
        self.buffer.compress()
        is_over = self.buffer.size_bytes > (_FAILING_BYTES if work.is_failing else _BEHIND_BYTES)
        if is_over and self.archiver.now > work.restarted_at:
            self.state.is_full = True
        elif self.can_take_again(work):
            self.state.is_full = False

    def snapshot(self) -> DeviceSnapshot:
        return DeviceSnapshot(
            stays=self._stays,
            unwritten=dict(self.buffer.unwritten()),
            sessions={
                source: SessionPlace(each.name, each.offset / each.fs_hz, each.unix_s(-each.offset))
                for source, each in self.state.sessions.items()
            },
            results_since=self.state.results_since,
        )
