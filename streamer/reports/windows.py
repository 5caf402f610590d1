"""A stay's stored results as windows on one clock, cut to the span of a report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from streamer.protocol.events import Beats, Quality, Result
from streamer.views.stay import TimedMessage


class Moment(NamedTuple):
    """A point in the signal: `at_s` into its session, and `clock_s` on the stay's clock."""

    session: str
    at_s: float
    clock_s: float

    def after(self, seconds: float) -> "Moment":
        return Moment(self.session, self.at_s + seconds, self.clock_s + seconds)


@dataclass(frozen=True)
class Window:
    """A result. Adding `offset_s` to one of its times gives the stay's clock."""

    result: Result
    offset_s: float

    @property
    def middle(self) -> Moment:
        return self.moment((self.result.start_s + self.result.end_s) / 2)

    def moment(self, at_s: float) -> Moment:
        return Moment(self.result.session, at_s, at_s + self.offset_s)

    def between(self, from_s: float, to_s: float) -> Result | None:
        """Return the part of the result between two times on the clock, if there is any."""
        result = self.result
        start_s = max(result.start_s, from_s - self.offset_s)
        end_s = min(result.end_s, to_s - self.offset_s)
        if (start_s, end_s) == (result.start_s, result.end_s):
            return result
        if end_s <= start_s:
            return None
        beats = zip(result.beats.r_s, result.beats.label, strict=True)
        kept = {r_s: label for r_s, label in beats if start_s <= r_s < end_s}
        return replace(
            result,
            start_s=start_s,
            end_s=end_s,
            beats=Beats(r_s=tuple(kept), label=tuple(kept.values())),
            pauses_s=tuple((a, b) for a, b in result.pauses_s if a < end_s and b > start_s),
        )


def read_window(timed: TimedMessage) -> Window:
    """Read what a report needs of a result. One that an earlier version stored has fewer keys."""
    message = timed.message
    quality, beats = message["quality"], message.get("beats") or {}
    r_s, coverage = tuple(beats.get("r_s") or ()), message.get("coverage")
    result = Result(
        device=message["device"],
        session=message["session"],
        start_s=message["start_s"],
        end_s=message["end_s"],
        time=message.get("time"),
        quality=Quality(
            quality["ok"],
            *(tuple(quality.get(key) or ()) for key in ("reasons", "bad_leads", "warnings")),
        ),
        heart_rate_bpm=message.get("heart_rate_bpm"),
        rhythm=message.get("rhythm"),
        beats=Beats(r_s=r_s, label=tuple(beats.get("label") or "Q" * len(r_s))),
        pauses_s=tuple((start_s, stop_s) for start_s, stop_s in message.get("pauses_s") or ()),
        st_uv=_numbers(message.get("st_uv")),
        st_change_uv=_numbers(message.get("st_change_uv")),
        score=message.get("score"),
        positive=message.get("positive"),
        serial_score=message.get("serial_score"),
        coverage=1.0 if coverage is None else coverage,
    )
    return Window(result, timed.clock_s - result.end_s)


def _numbers(by_lead: Mapping[str, Any] | None) -> dict[str, float]:
    return {lead: value for lead, value in (by_lead or {}).items() if value is not None}
