"""A device's recent stays, and who wore it at the time of a late sample."""

from collections.abc import Sequence

from msgspec import field

from streamer.protocol.control import Limits, Profile
from streamer.protocol.frames import Frame
from streamer.service.stay_list import StayRecord
from streamer.state import Document, State, upgrades

MOST_STAYS = 64

_ON_TIME_S = 5.0


class Stay(State, tag="stay/2", kw_only=True):
    """`began_at` is by the service's clock, and 0 if it is not known.

    `live_s` has the Unix times of the first and the last signal that was analysed live, by the
    gateway's clock. That last signal was dated `ahead_s` later than it arrived.

    A stay that `is_erased` keeps only its times, so that its late signal is known and discarded.
    """

    number: int
    began_at: float
    profile: Profile
    live_s: tuple[float, float] | None = None
    ahead_s: float = 0.0
    limits: Limits = field(default_factory=Limits)
    ward: str | None = None
    is_erased: bool = False

    def to_record(self, device: str) -> StayRecord:
        return StayRecord(
            device=device,
            stay=self.number,
            patient=self.profile.patient,
            age=self.profile.age,
            sex=self.profile.sex,
            utc_offset_min=self.profile.utc_offset_min,
            ward=self.ward,
            is_erased=self.is_erased,
        )

    def add_live(self, from_s: float, to_s: float, arrived: float) -> None:
        self.live_s = (self.live_s[0] if self.live_s else from_s, to_s)
        self.ahead_s = to_s - arrived


@upgrades("stay/1")
def _add_ward(old: Document) -> Document:
    return old | {"tag": "stay/2"}


def is_erased(stays: Sequence[Stay], number: int) -> bool:
    return any(each.is_erased and each.number == number for each in stays)


def stay_at(stays: Sequence[Stay], unix_s: float) -> int:
    """Return the stay in which a time of the gateway's clock lies."""
    for position in range(len(stays) - 1, 0, -1):
        if unix_s >= _start_s(stays, position):
            return stays[position].number
    return stays[0].number


def is_of_earlier_stay(stays: Sequence[Stay], frame: Frame) -> bool:
    """Tell whether a frame is the last wearer's backlog, although the gateway has not marked it.

    That needs a gateway whose clock was right, and no live signal since the wearer changed.
    """
    if frame.time_us is None or stays[-1].live_s:
        return False
    for position in range(len(stays) - 2, -1, -1):
        if live_s := stays[position].live_s:
            from_s, left_at = frame.time_us / 1e6, stays[position + 1].began_at
            is_between = live_s[1] - _ON_TIME_S <= from_s < left_at - _ON_TIME_S
            return is_between and abs(stays[position].ahead_s) <= _ON_TIME_S
    return False


def _start_s(stays: Sequence[Stay], position: int) -> float:
    """The two clocks may differ. But a stay begins after the live signal of the wearers before it,
    and no later than its own."""
    before = [stay.live_s[1] for stay in stays[:position] if stay.live_s]
    after = [stay.live_s[0] for stay in stays[position:] if stay.live_s]
    low_s, high_s = before[-1] if before else float("-inf"), after[0] if after else float("inf")
    began_at = stays[position].began_at
    return began_at if high_s < low_s - _ON_TIME_S else min(max(began_at, low_s), high_s)
