"""Deciding which of the episodes in late signal are news, and wording their alerts."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta, timezone

import msgspec

from streamer.protocol.events import Alert, format_elapsed, format_time, parse_time
from streamer.service.backfill.jobs import SETTLE_S, FoundAlert, LateSignalJob
from streamer.state import State
from streamer.views.encoding import View, pack, unpack

# An alert this soon after the replay has stopped is of an episode still open.
_RAISED_LATER_S = 30.0
_CUT_SHORT = "It was still going on where the late signal ends."


class Episode(State, tag="late_episode/1", kw_only=True):
    """The changes of the alerts that supersede each other, and the packed evidence by their ids.

    If it `was_live`, it was raised before the first late sample, and so by the live analysis too.
    `live_s` is how much live signal it has lasted for.
    """

    changes: list[Alert]
    evidence: dict[str, bytes] = {}
    was_live: bool = False
    live_s: float = 0.0


class Episodes:
    """Follows the clinical alerts of one replay. `found` collects the changes to publish."""

    def __init__(
        self, job: LateSignalJob, known: Sequence[str], carried: Iterable[Episode]
    ) -> None:
        self.open = {episode.changes[0].kind: episode for episode in carried}
        self.found: list[FoundAlert] = []
        self.reached_s = 0.0
        """How far the replay has come."""
        self._job = job
        self._known = [
            msgspec.convert(message, Alert)
            for message in map(json.loads, known)
            if message["state"] == "raised"
        ]

    @property
    def has_news(self) -> bool:
        """Whether an open episode is still to be reported, or to be cleared."""
        return any(self._unreported(each) or self._own(each) for each in self.open.values())

    def add(self, alert: Alert, evidence: View | None, has_had_late_signal: bool) -> None:
        if alert.severity == "technical":
            return
        if alert.kind not in self.open:
            self.open[alert.kind] = Episode(changes=[], was_live=not has_had_late_signal)
        episode = self.open[alert.kind]
        episode.changes.append(alert)
        if evidence:
            episode.evidence[alert.id] = pack(evidence)
        if alert.state == "cleared" and "superseded_by" not in alert.evidence:
            del self.open[alert.kind]
            if alert.at_s * self._job.fs_hz >= self._job.start - SETTLE_S * self._job.fs_hz:
                self._report(episode, self._unreported(episode))

    def count_live_signal(self, duration_s: float) -> None:
        for episode in self.open.values():
            episode.live_s += duration_s

    def report_open(self, end_s: float, end_time: str | None) -> None:
        """The signal has run out. Report what the live analysis cannot be expected to raise."""
        job = self._job
        for episode in self.open.values():
            is_raised_next = self._is_raised_in_next_session(episode, end_time)
            if job.conditions.live_may_raise and episode.live_s < SETTLE_S:
                continue
            changes = [] if is_raised_next and not self._own(episode) else self._unreported(episode)
            if job.must_clear and (changes or self._own(episode)):
                last = [each for each in episode.changes if each.state == "raised"][-1]
                lasted = {
                    "duration_s": round(end_s - episode.changes[0].onset_s, 1),
                    "extreme": None,
                }
                cleared = replace(last, state="cleared", at_s=end_s, time=end_time)
                changes.append(
                    replace(cleared, message=_CUT_SHORT, evidence={**last.evidence, **lasted})
                )
            self._report(episode, changes)

    def _matches(self, episode: Episode, alerts: Iterable[Alert]) -> list[Alert]:
        """Return those of the alerts that were raised during an episode.

        An alert that is merely open does not count: a live one stays open through an outage,
        whatever happens in it.
        """
        first, last = episode.changes[0], episode.changes[-1]
        is_over = last.state == "cleared" and "superseded_by" not in last.evidence
        end_s = last.at_s if is_over else self.reached_s + _RAISED_LATER_S
        return [
            alert
            for alert in alerts
            if (alert.kind, alert.session) == (first.kind, self._job.session)
            and first.onset_s <= alert.at_s <= end_s
        ]

    def _own(self, episode: Episode) -> Alert | None:
        """Return the open retrospective alert that an earlier job has raised for an episode."""
        return next(iter(self._matches(episode, self._job.open_alerts)), None)

    def _unreported(self, episode: Episode) -> list[Alert]:
        """Of an episode that is known already, only a rise to urgent is news."""
        changes = episode.changes
        if own := self._own(episode):
            return _after(own, changes)
        known = [*self._matches(episode, self._known), *changes[: episode.was_live]]
        if not known:
            return list(changes)
        urgent = [each for each in changes if each.severity == "urgent"]
        if not urgent or any(each.severity == "urgent" for each in known):
            return []
        return [_on_its_own(each) if each.id == urgent[0].id else each for each in urgent]

    def _is_raised_in_next_session(self, episode: Episode, end_time: str | None) -> bool:
        return end_time is not None and any(
            alert.kind == episode.changes[0].kind
            and alert.session != self._job.session
            and alert.time
            and 0 <= parse_time(alert.time) - parse_time(end_time) <= SETTLE_S
            for alert in self._known
        )

    def _report(self, episode: Episode, changes: list[Alert]) -> None:
        for change in changes:
            alert = as_retrospective(change, self._job.profile.utc_offset_min)
            packed = episode.evidence.get(alert.id) if alert.state == "raised" else None
            evidence = packed and pack(unpack(packed) | {"alert": alert.to_dict()})
            self.found.append(FoundAlert(alert, evidence))


def _on_its_own(alert: Alert) -> Alert:
    """A retrospective alert supersedes no live one."""
    return replace(alert, evidence={k: v for k, v in alert.evidence.items() if k != "supersedes"})


def _after(own: Alert, changes: list[Alert]) -> list[Alert]:
    """Return the changes that follow an open alert. This replay may have given it another id."""
    earlier = [each for each in changes if each.state == "raised" and each.at_s <= own.at_s]
    same = (earlier or changes)[-1 if earlier else 0]
    later = []
    for change in changes[changes.index(same) + 1 :]:
        if change.id == same.id:
            later.append(replace(_on_its_own(change), id=own.id))
        elif change.evidence.get("superseded_by") != same.id:
            renamed = {"supersedes": own.id} if change.evidence.get("supersedes") == same.id else {}
            later.append(replace(change, evidence={**change.evidence, **renamed}))
    return later


def as_retrospective(alert: Alert, utc_offset_min: float | None) -> Alert:
    """Mark an alert as found in late data. A raised one then says when it happened."""
    if alert.state != "raised":
        return replace(alert, retrospective=True)
    when = f"{format_elapsed(alert.onset_s)} into its session"
    if alert.time:
        onset_s = parse_time(alert.time) - alert.at_s + alert.onset_s + 60 * (utc_offset_min or 0)
        if local := format_time(1e6 * onset_s):
            zone = timezone(timedelta(minutes=max(-1439, min(round(utc_offset_min or 0), 1439))))
            when = f"at {local[:19].replace('T', ' ')} {zone}"
    found = alert.message.replace("Check the patient now.", "Check the patient and review the ECG.")
    message = f"Found in late data. This began {when}: {found}"
    return replace(alert, message=message, retrospective=True)
