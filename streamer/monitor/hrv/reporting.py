"""From segments of RR intervals to the messages of the `hrv` topic."""

import math
from collections.abc import Mapping

from streamer.features.hrv import SEGMENT_S
from streamer.inference.network import Network
from streamer.monitor.hrv.day import Day, Digest, Part
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.session import Session
from streamer.protocol.control import Profile, is_male
from streamer.protocol.events import Hrv, HrvPart, HrvScore, HrvSummary

_MAX_AGE = 110.0  # some databases write 300 for "over 89"


class Variability:
    """One patient's day, which goes on across sessions."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._day = Day()
        self._last: tuple[str, float, float | None] | None = None  # session, end, Unix time

    def report(
        self, segment: Segment, session: Session, profile: Profile, network: Network | None
    ) -> list[Hrv | HrvSummary]:
        outcome, time = segment.outcome, session.time_at(segment.end_s)
        events: list[Hrv | HrvSummary] = [
            Hrv(
                device=self._device,
                session=session.name,
                start_s=segment.start_s,
                end_s=segment.end_s,
                time=time,
                parameters=None if isinstance(outcome, str) else _rounded(outcome),
                reason=outcome if isinstance(outcome, str) else None,
            )
        ]
        unix_s = session.unix_s_at(segment.end_s)
        offset_s = 60 * (profile.utc_offset_min or 0) - SEGMENT_S / 2
        lost_s = self._lost_s(session.name, segment, unix_s)
        for digest in self._day.add(segment, lost_s, None if unix_s is None else unix_s + offset_s):
            parameters = digest.whole.parameters if digest.is_enough else None
            events.append(
                HrvSummary(
                    device=self._device,
                    session=session.name,
                    start_s=max(0.0, segment.end_s - digest.span_s),
                    end_s=segment.end_s,
                    time=time,
                    complete=digest.is_complete,
                    hours=round(digest.whole.hours, 2),
                    parameters=_rounded(parameters) if parameters else None,
                    reason=None if digest.is_enough else "too_few_hours",
                    day=_describe(digest.day),
                    night=_describe(digest.night),
                    classifier=_classify(digest, profile, network) if network else None,
                )
            )
        return events

    def _lost_s(self, session: str, segment: Segment, unix_s: float | None) -> float:
        """Between sessions, only the gateway's clock can tell how much time has passed."""
        last, self._last = self._last, (session, segment.end_s, unix_s)
        if last and last[0] == session:
            return max(0.0, segment.start_s - last[1])
        if last and last[2] is not None and unix_s is not None:
            return max(0.0, unix_s - last[2] - SEGMENT_S)
        return 0.0


def _classify(digest: Digest, profile: Profile, network: Network) -> HrvScore:
    age = None if profile.age is None or profile.age > _MAX_AGE else profile.age
    wearer = {"age": age, "male": is_male(profile.sex), "lvef": profile.lvef}
    inputs = {**(digest.whole.parameters or {}), **wearer}
    score, reason = None, None
    if not digest.is_enough:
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
