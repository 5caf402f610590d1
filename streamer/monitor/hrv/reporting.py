"""From segments of RR intervals to the messages of the `hrv` topic."""

import math
from collections.abc import Mapping

from streamer.features.hrv import SEGMENT_S
from streamer.inference.network import Network
from streamer.monitor.hrv.day import Day, DayState, DaySummary, Part
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.session import Session
from streamer.protocol.control import Profile, is_male
from streamer.protocol.events import Hrv, HrvPart, HrvScore, HrvSummary
from streamer.state import State

_MAX_AGE = 110.0  # some databases write 300 for "over 89"


class HrvReporterState(State, tag="hrv_reporter/1"):
    """`last_segment` is that segment's session, its end in seconds, and its end in Unix time."""

    day: DayState
    last_segment: tuple[str, float, float | None] | None


class HrvReporter:
    """Reports one patient's segments, and sums them into a day that goes on across sessions."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._day = Day()
        self._last: tuple[str, float, float | None] | None = None

    def snapshot(self) -> HrvReporterState:
        return HrvReporterState(self._day.snapshot(), self._last)

    def restore(self, state: HrvReporterState) -> None:
        self._day.restore(state.day)
        self._last = state.last_segment

    def report(
        self, segment: Segment, session: Session, profile: Profile, network: Network | None
    ) -> list[Hrv | HrvSummary]:
        measured, time = segment.measured, session.time_at(segment.end_s)
        events: list[Hrv | HrvSummary] = [
            Hrv(
                device=self._device,
                session=session.name,
                start_s=segment.start_s,
                end_s=segment.end_s,
                time=time,
                parameters=None if isinstance(measured, str) else _rounded(measured),
                reason=measured if isinstance(measured, str) else None,
            )
        ]
        unix_s = session.unix_s_at(segment.end_s)
        offset_s = 60 * (profile.utc_offset_min or 0) - SEGMENT_S / 2
        lost_s = self._lost_s(session.name, segment, unix_s)
        for summary in self._day.add(
            segment, lost_s, None if unix_s is None else unix_s + offset_s
        ):
            parameters = summary.whole.parameters if summary.is_enough else None
            events.append(
                HrvSummary(
                    device=self._device,
                    session=session.name,
                    start_s=max(0.0, segment.end_s - summary.span_s),
                    end_s=segment.end_s,
                    time=time,
                    complete=summary.is_complete,
                    hours=round(summary.whole.hours, 2),
                    parameters=_rounded(parameters) if parameters else None,
                    reason=None if summary.is_enough else "too_few_hours",
                    day=_describe(summary.day),
                    night=_describe(summary.night),
                    classifier=_classify(summary, profile, network) if network else None,
                )
            )
        return events

    def _lost_s(self, session: str, segment: Segment, unix_s: float | None) -> float:
        """Return the time since the last segment. Between sessions it takes the gateway's clock."""
        last, self._last = self._last, (session, segment.end_s, unix_s)
        if last and last[0] == session:
            return max(0.0, segment.start_s - last[1])
        if last and last[2] is not None and unix_s is not None:
            return max(0.0, unix_s - last[2] - SEGMENT_S)
        return 0.0


def _classify(summary: DaySummary, profile: Profile, network: Network) -> HrvScore:
    age = None if profile.age is None or profile.age > _MAX_AGE else profile.age
    patient = {"age": age, "male": is_male(profile.sex), "lvef": profile.lvef}
    inputs = {**(summary.whole.parameters or {}), **patient}
    score, reason = None, None
    if not summary.is_enough:
        reason = "too_few_hours"
    elif missing := [name for name in network.features if inputs[name] is None]:
        reason = "needs_" + missing[0].replace("male", "sex")
    else:
        score = network.score([float(inputs[name] or 0) for name in network.features])
        reason = "no_variation" if score is None else None
    return HrvScore(score, reason, network.name, network.target, network.is_experimental)


def _describe(part: Part | None) -> HrvPart | None:
    if part is None:
        return None
    return HrvPart(round(part.hours, 2), _rounded(part.parameters) if part.parameters else None)


def _rounded(parameters: Mapping[str, float]) -> dict[str, float | None]:
    return {
        name: round(value, 4) + 0.0 if math.isfinite(value) else None
        for name, value in parameters.items()
    }
