"""Comparing a stream with an outage and its backfill with the same stream unbroken."""

from dataclasses import replace
from typing import NamedTuple

from streamer import Alert, Monitor
from tests.archive.bed import Bed, marked
from tests.support import push_all

ORDERS = ("live first", "upload first", "in turns", "newest first")
_LATER_S = 30.0  # a live alert that the outage has delayed still belongs to the episode


class Episode(NamedTuple):
    kind: str
    onset_s: float
    at_s: float
    cleared_s: float
    severity: str
    later_s: tuple[float, ...] = ()  # when alerts were raised that superseded the first


def episodes_of(alerts):
    """Return the clinical episodes in alert messages. Alerts that supersede each other are one."""
    first, episodes = {}, {}
    for alert in alerts:
        evidence = alert["evidence"]
        if alert["severity"] == "technical":
            continue
        if alert["state"] == "raised":
            key = first[alert["id"]] = first.get(evidence.get("supersedes"), alert["id"])
            times = alert["onset_s"], alert["at_s"], 1e99
            episode = episodes.setdefault(key, Episode(alert["kind"], *times, alert["severity"]))
            if key != alert["id"]:
                episodes[key] = episode._replace(later_s=(*episode.later_s, alert["at_s"]))
        elif alert["state"] == "cleared" and "superseded_by" not in evidence:
            key = first[alert["id"]]
            episodes[key] = episodes[key]._replace(cleared_s=alert["at_s"])
    return list(episodes.values())


def unbroken(frames):
    events = push_all(Monitor("bed"), frames)
    return episodes_of([event.to_dict() for event in events if isinstance(event, Alert)])


def with_outage(folder, frames, first, end, order):
    """Hold back the frames from `first` to `end`, and send them later in one of `ORDERS`."""
    bed, late, after = Bed(folder), marked(frames[first:end]), frames[end:]
    bed.stream(frames[:first])
    bed.fall_silent(sum(frame.duration_s for frame in late))
    if order == "upload first":
        bed.upload(late)
        late = []
    elif order == "newest first":
        late = late[::-1]
    elif order == "live first":
        bed.stream(after)
        after = []
    for position, frame in enumerate(after):
        bed.stream([frame])
        bed.upload(late[:20])
        del late[:20]
        if position % 3 == 0 and (bed.result.archive.job_due_at or 1e99) <= bed.now:
            bed.run_job()
    bed.upload([replace(frame, backfill=False) for frame in late])  # unmarked, and merely late
    bed.settle()
    bed.fall_silent()
    bed.settle()
    return bed


def reports_by_episode(episodes, found):
    """Return, for each episode of the unbroken stream, those of the `found` ones that report it.

    Each alert that was raised reports one episode at most: the last that had begun by then.
    """
    reports = {episode: [] for episode in episodes}
    for each in found:
        for at_s in (each.at_s, *each.later_s):
            same = [
                e
                for e in episodes
                if e.kind == each.kind and e.onset_s <= at_s <= e.cleared_s + _LATER_S
            ]
            best = min(same, key=lambda e: (at_s > e.cleared_s, -e.at_s), default=None)
            if best and each not in reports[best]:
                reports[best].append(each)
    return reports
