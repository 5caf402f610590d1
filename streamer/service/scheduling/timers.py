"""What the passing of time means for the devices. Each decision goes through the log."""

import json
import time
from collections.abc import Callable, Iterable

from streamer.monitor.ordering import REORDER_S
from streamer.service.config import ServiceConfig
from streamer.service.scheduling.queue import Lane
from streamer.service.scheduling.registry import Roster

DAY_S = 86_400

Submit = Callable[[str, str, bytes], int]
"""Sends an entry of a device, a kind and a payload to the log, and returns its least `seq`."""


def keep_time(
    config: ServiceConfig,
    roster: Roster,
    lanes: Iterable[Lane],
    submit: Submit,
    since: float,
    until: float,
) -> bool:
    """Act on what is due. Silence counts only from `since` to `until`, while the broker was heard.

    Return whether more is due by now, and waits only for a sign that the broker is still there.
    """
    now, expired_at, needs_proof = time.monotonic(), time.time() - config.keep_days * DAY_S, False
    lately = max(now, until) - min(config.silent_s, REORDER_S)
    for lane in lanes:
        lane.must_save |= lane.is_due_for_saving(now)
        if lane.must_save or lane.rests_until:
            roster.wake(lane)
        standing = lane.standing
        if lane.asked > lane.done or (standing.is_online and max(lane.heard, since) > lately):
            continue
        if standing.is_online:
            limit_s = min(config.silent_s, REORDER_S) if standing.is_ending else config.silent_s
            if (quiet_s := _quiet_s(lane, since, until)) >= limit_s:
                kind = "silence" if quiet_s >= config.silent_s else "timeout"
                payload = json.dumps([standing.last_frame, quiet_s]).encode()
                lane.asked = submit(lane.device, kind, payload)
            else:
                needs_proof |= _quiet_s(lane, since, now) >= limit_s
        elif standing.heard_at < expired_at and lane.newest <= lane.done and _is_calm(lane):
            lane.asked = submit(lane.device, "forget", b"")
    return needs_proof


def _quiet_s(lane: Lane, since: float, until: float) -> float:
    """What is still waiting may be a frame, so a backlog is no silence."""
    known_to = min(until, lane.waiting[0].arrived) if lane.waiting else until
    return known_to - max(lane.heard, since)


def _is_calm(lane: Lane) -> bool:
    return set(lane.standing.open_kinds) <= {"device_silent", "poor_signal"}
