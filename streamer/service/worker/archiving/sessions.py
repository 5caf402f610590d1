"""What the archive has of each of a gateway's sessions. Positions are the gateway's own."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

from streamer.archive import ranges
from streamer.archive.names import LAST_UNIX_S
from streamer.protocol.events import OLD_SIGNAL_S
from streamer.protocol.frames import Frame
from streamer.protocol.leads import are_same_leads
from streamer.service.worker.stays import Stay, stay_at
from streamer.state import State

_MOST_RANGES = 10_000
_AHEAD_S = 2.0  # signal that is dated further ahead of its arrival comes from a clock that is fast


class LiveSpan(State, tag="live_span/1"):
    """From `first` to `end`, the session was analysed live within one `stay`. `ahead_s` says by how
    much its first and its last frame were dated later than they arrived."""

    stay: int
    first: int
    end: int
    ahead_s: tuple[float, float]


class StoredSession(State, tag="stored_session/1", kw_only=True):
    """Results report it as `name`, with its sample 0 at `offset`. `origin_s` is that sample's Unix
    time. `final_index` is the end of the frame marked `last`, and `reported_s` the end of the last
    window that was analysed live."""

    name: str
    offset: int
    fs_hz: float
    leads: tuple[str, ...]
    origin_s: float
    is_dated: bool = False
    stored: list[ranges.Range] = []
    live: list[LiveSpan] = []
    final_index: int | None = None
    reported_s: float = 0.0

    @classmethod
    def of(cls, frame: Frame, name: str, offset: int, arrived: float) -> Self:
        """Until a frame gives the time, this one is taken to have ended when it arrived."""
        origin_s = arrived - frame.end_index / frame.fs_hz
        return cls(
            name=name, offset=offset, fs_hz=frame.fs_hz, leads=frame.leads, origin_s=origin_s
        )

    @property
    def end(self) -> int:
        return self.stored[-1][1] if self.stored else 0

    def fits(self, frame: Frame) -> bool:
        return are_same_leads(frame.leads, self.leads) and frame.fs_hz == self.fs_hz

    def note(self, frame: Frame) -> None:
        """Take a frame's time, and its word on where the session ends."""
        if frame.time_us is not None and 0 <= frame.time_us < LAST_UNIX_S * 1e6:
            self.origin_s, self.is_dated = frame.time_us / 1e6 - frame.index / self.fs_hz, True
        if frame.last:
            self.final_index = frame.end_index

    def unix_s(self, index: int) -> float:
        return self.origin_s + index / self.fs_hz

    def add_stored(self, first: int, end: int) -> None:
        ranges.add(self.stored, first, end)
        del self.stored[:-_MOST_RANGES]

    def add_live(self, stay: int, first: int, end: int, arrived: float) -> None:
        ahead_s = self.unix_s(end) - arrived
        if not self.live or self.live[-1].stay != stay:
            self.live.append(LiveSpan(stay, first, end, (ahead_s, ahead_s)))
        span = self.live[-1]
        span.end, span.ahead_s = max(span.end, end), (span.ahead_s[0], ahead_s)

    def split_by_stay(
        self, stays: Sequence[Stay], first: int, end: int
    ) -> Iterator[tuple[int, int, int]]:
        """Yield the stay, the first index and the end of each wearer's part of late samples."""
        stay_of = partial(self._stay_of, stays)  # which never falls as the index rises
        while first < end:
            stay, part_end = stay_of(first), end
            if stay_of(end - 1) != stay:
                part_end = first + bisect_right(range(first, end), stay, key=stay_of)
            yield stay, first, part_end
            first = part_end

    def _stay_of(self, stays: Sequence[Stay], index: int) -> int:
        """Time decides, within what the session's own live signal allows. Beyond that signal, the
        session passes to another wearer only if its clock can be believed."""
        before = [span for span in self.live if span.first <= index]
        after = [span for span in self.live if span.end > index]
        stay = stay_at(stays, self.unix_s(index))
        if before and not after and before[-1].ahead_s[1] > _AHEAD_S:
            return before[-1].stay
        if after and not before and after[0].ahead_s[0] < -OLD_SIGNAL_S:
            return after[0].stay
        stay = max(stay, before[-1].stay) if before else stay
        return min(stay, after[0].stay) if after else stay
