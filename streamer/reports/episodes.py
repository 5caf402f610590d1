"""Episodes and symptoms, put together from the published changes of alerts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from streamer.protocol.alert_kinds import SYMPTOM
from streamer.reports.windows import Moment, Window
from streamer.views.alert_strength import direction_of, value_when_raised
from streamer.views.stay import TimedMessage


@dataclass(frozen=True)
class Symptom:
    id: str
    marked: Moment
    text: str | None


@dataclass
class Peak:
    """The worst of an episode in one direction: its `value` in the alert's unit, the `leads` that
    the alerts named, and the `window` that shows it best."""

    direction: int
    leads: list[str] = field(default_factory=list)
    value: float | None = None
    window: Window | None = None

    def include(self, value: float | None) -> None:
        if value is not None and (self.value is None or self.direction * (value - self.value) > 0):
            self.value = value


@dataclass(kw_only=True)
class Episode:
    """An alert, and those that superseded it.

    `end_s` is on the stay's clock, and None if the episode was not over by the end of the span.
    `peaks` is keyed by direction. `is_complete` if the alerts give the whole episode's extreme.
    `seen_s` is the last time at which it could be observed: its alert stays open after that.
    `before` is a window ahead of an ST episode, to compare it with.
    """

    kind: str
    severity: str
    alert_ids: list[str]
    onset: Moment
    end_s: float | None
    seen_s: float
    is_retrospective: bool
    is_complete: bool
    likely_cause: str | None
    peaks: dict[int, Peak] = field(default_factory=dict)
    before: Window | None = None


def read_symptoms(changes: Iterable[TimedMessage], from_s: float, to_s: float) -> list[Symptom]:
    """Return the symptoms that were marked during the span, in order."""
    found = {
        alert["id"]: Symptom(
            alert["id"],
            Moment(alert["session"], alert["at_s"], clock_s),
            alert["evidence"].get("text"),
        )
        for clock_s, alert in changes
        if alert["kind"] == SYMPTOM.name
        and alert["state"] == "raised"
        and from_s <= clock_s <= to_s
    }
    return sorted(found.values(), key=lambda symptom: symptom.marked.clock_s)


def read_episodes(changes: Iterable[TimedMessage], from_s: float, to_s: float) -> list[Episode]:
    """Return the episodes that reach into the span, in the order of their onsets."""
    chains: dict[str, list[TimedMessage]] = {}
    first_ids: dict[str, str] = {}
    for change in changes:
        alert = change.message
        if alert["kind"] != SYMPTOM.name:
            older = first_ids.get(alert["evidence"].get("supersedes"), alert["id"])
            chains.setdefault(first_ids.setdefault(alert["id"], older), []).append(change)
    episodes = (_join(chain, from_s, to_s) for chain in chains.values())
    inside = (
        episode
        for episode in episodes
        if episode.onset.clock_s <= to_s and (episode.end_s is None or episode.end_s >= from_s)
    )
    return sorted(inside, key=lambda episode: episode.onset.clock_s)


def _join(chain: Sequence[TimedMessage], from_s: float, to_s: float) -> Episode:
    (clock_s, first), alerts = chain[0], [change.message for change in chain]
    onset = Moment(first["session"], first["onset_s"], clock_s - first["at_s"] + first["onset_s"])
    end_s = _end_s(chain, onset)
    end_s = None if end_s is None or end_s > to_s else end_s
    is_inside = end_s is not None and onset.clock_s >= from_s
    is_inside &= "supersedes" not in first["evidence"]  # else its start is not among the changes
    is_urgent = any(alert["severity"] == "urgent" for alert in alerts)
    episode = Episode(
        kind=first["kind"],
        severity="urgent" if is_urgent else first["severity"],
        alert_ids=list(dict.fromkeys(alert["id"] for alert in alerts)),
        onset=onset,
        end_s=end_s,
        seen_s=min(clock_s, to_s),
        is_retrospective=any(alert.get("retrospective") for alert in alerts),
        is_complete=is_inside and any("extreme" in alert["evidence"] for alert in alerts),
        likely_cause=alerts[-1]["evidence"].get("likely_cause"),
    )
    for clock_s, alert in chain:
        evidence = alert["evidence"]
        direction = direction_of(episode.kind, evidence)
        is_raised_inside = alert["state"] == "raised" and from_s <= clock_s <= to_s
        if alert["state"] == "raised" or not episode.peaks:
            episode.peaks.setdefault(direction, Peak(direction))
        if peak := episode.peaks.get(direction):
            peak.leads = list(dict.fromkeys([*peak.leads, *evidence.get("leads", ())]))
            # Windows cannot give the level of an ST elevation, so its alerts have to.
            if is_inside or is_raised_inside or episode.kind == "st_elevation":
                peak.include(value_when_raised(episode.kind, evidence))
            if is_inside:
                peak.include(evidence.get("extreme"))
    return episode


def _end_s(chain: Sequence[TimedMessage], onset: Moment) -> float | None:
    """Return when the condition last held, which is before its last alert was cleared."""
    for clock_s, alert in reversed(chain):
        evidence = alert["evidence"]
        if alert["state"] == "cleared" and "superseded_by" not in evidence:
            # Without times in the frames, `duration_s` leaves out the breaks between sessions.
            lacks_breaks = alert["session"] != onset.session and not alert.get("time")
            if evidence.get("duration_s") is None or lacks_breaks:
                return max(onset.clock_s, clock_s)
            return max(onset.clock_s, min(clock_s, onset.clock_s + evidence["duration_s"]))
    return None
