"""Which steps a device's alerts still have to take, and when. No I/O, and no clock."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from streamer.config.escalation import Step
from streamer.service.escalation.alert_records import AlertRecord
from streamer.service.escalation.unattended import Unattended, means_unmonitored

Reason = Literal["unacknowledged", "unmonitored"]
Records = Mapping[str, AlertRecord]

_SHORTEST_RECOVERY_S = 60.0  # monitoring that comes back for less does not restart the clock


class PendingStep(NamedTuple):
    """A step that has not been delivered. `since` and `due_at` are Unix times.

    `episode` stays the same while one alert takes over from another. `has_failed` tells whether a
    failure of this step is on record.
    """

    step: Step
    reason: Reason
    episode: str
    record: AlertRecord
    since: float
    due_at: float
    has_failed: bool


def pending_steps(
    unattended: Unattended, records: Records, steps: Sequence[Step], unmonitored_s: float
) -> list[PendingStep]:
    """`records` must have every open alert of `unattended`. An `unmonitored_s` of 0 means never."""
    pending: list[PendingStep] = []
    for alert_id in (*(alert["id"] for alert in unattended.urgent), *unattended.ended_ids):
        record = records.get(alert_id)  # one that has ended may be erased
        if record and record.is_urgent and record.seen_at is None:
            earlier = _displaced_by(record, records, unattended.ended_ids)
            pending += _urgent_steps(
                [_episode(each, records) for each in (record, *earlier)], steps
            )
    if unattended.unmonitored and unmonitored_s:
        still_open = [records[alert["id"]] for alert in unattended.unmonitored]
        pending += _unmonitored_steps(still_open, records, steps, unmonitored_s)
    return pending


def _urgent_steps(
    episodes: Sequence[Sequence[AlertRecord]], steps: Sequence[Step]
) -> Iterator[PendingStep]:
    """The first episode is the present one. It takes over the clocks of the steps that the earlier
    ones had not reached, or else a run of short episodes would never be escalated."""
    notes = [[note for record in each for note in record.escalations] for each in episodes]
    for step in steps:
        has_failed, first = False, None
        for episode, own_notes in zip(episodes, notes, strict=True):
            outcomes = _outcomes(own_notes, step)
            if "delivered" in outcomes:
                break
            has_failed, first = has_failed or bool(outcomes), episode[-1]
        if first:
            since, about = first.raised_at, (first.alert["id"], episodes[0][0])
            yield PendingStep(
                step, "unacknowledged", *about, since, since + step.after_s, has_failed
            )


def _episode(record: AlertRecord, records: Records) -> list[AlertRecord]:
    """Return an alert and the unseen urgent ones that it has superseded, newest first."""
    episode = [record]
    while (older := records.get(episode[-1].evidence.get("supersedes", ""))) is not None:
        if not older.is_urgent or older.seen_at is not None or older in episode:
            break
        episode.append(older)
    return episode


def _displaced_by(record: AlertRecord, records: Records, shown: Sequence[str]) -> list[AlertRecord]:
    """The ward shows only the last live alert that ended unseen. Return those whose place this
    one has taken, newest first."""
    if record.cleared_at is None or record.alert.get("retrospective"):
        return []
    ended = [
        each
        for each in records.values()
        if each.is_urgent
        and each.stay == record.stay
        and each.cleared_at is not None
        and each.cleared_at <= record.cleared_at
        and not each.alert.get("retrospective")
        and not {"superseded_by", "acknowledged_by"} & each.evidence.keys()
        and each is not record
    ]
    displaced = []
    for each in sorted(ended, key=lambda each: each.cleared_at or 0.0, reverse=True):
        if each.seen_at is not None or each.alert["id"] in shown:
            break
        displaced.append(each)
    return displaced


def _unmonitored_steps(
    still_open: Sequence[AlertRecord], records: Records, steps: Sequence[Step], wait_s: float
) -> Iterator[PendingStep]:
    """An acknowledgement does not bring the monitoring back, so it only starts the wait again."""
    latest = max(still_open, key=lambda each: each.raised_at)
    began_at = min(each.raised_at for each in still_open)
    stretch = list(still_open)
    ended = (each for each in records.values() if each.cleared_at and each.stay == latest.stay)
    for each in sorted(ended, key=lambda each: each.cleared_at or 0.0, reverse=True):
        if (
            means_unmonitored(each.alert)
            and began_at - (each.cleared_at or 0) < _SHORTEST_RECOVERY_S
        ):
            began_at = min(began_at, each.raised_at)
            stretch.append(each)
    seen_at = max(each.seen_at or 0.0 for each in stretch)
    notes = [note for each in stretch for note in each.escalations if note["due_at"] > seen_at]
    for step in steps:
        if "delivered" not in (outcomes := _outcomes(notes, step)):
            due_at = max(began_at, seen_at) + wait_s + step.after_s
            yield PendingStep(step, "unmonitored", "", latest, began_at, due_at, bool(outcomes))


def _outcomes(notes: Iterable[Mapping[str, Any]], step: Step) -> set[str]:
    return {note["outcome"] for note in notes if note["step"] == step.number}
