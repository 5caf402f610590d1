"""Placing a wearer's symptom in the signal, and wording its alert."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from streamer.monitor.reports import SignalTime
from streamer.monitor.session import Session
from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.events import Alert, format_time, parse_time
from streamer.protocol.symptoms import Symptom
from streamer.service.worker.archiving.state import ArchiveState, Mark
from streamer.service.worker.stays import Stay, stay_at


class _Place(NamedTuple):
    """`at_s` is 0, and the session may be empty, if nothing says where the mark lies."""

    session: str
    at_s: float
    unix_s: float | None
    stay: int


class SymptomContext(NamedTuple):
    """`live` is None unless the device is sending, and `archive` if the service has none. `newest`
    is where the signal ends, if the device has not fallen silent."""

    device: str
    now: float
    live: Session | None
    newest: SignalTime | None
    archive: ArchiveState | None
    stays: Sequence[Stay]


def mark_symptom(symptom: Symptom, context: SymptomContext) -> Mark:
    """Return a symptom's alert, and where to look for its ECG."""
    unix_s = None if symptom.time_us is None else symptom.time_us / 1e6
    session, index, newest = symptom.session, symptom.index, context.newest
    if session is not None and index is not None and (unix_s is None or _knows(session, context)):
        place, unix_s = _by_index(session, index, context), None
    elif unix_s is None and newest:
        at_unix_s = parse_time(newest.time) if newest.time else None
        place = _Place(newest.session, newest.at_s, at_unix_s, context.stays[-1].number)
        session, index = _in_own_terms(newest, context.archive)
    else:
        place = _by_time(unix_s := context.now if unix_s is None else unix_s, context)
    # A symptom that says when it happened is the same one if it is sent again.
    says_when = symptom.time_us is not None or symptom.index is not None
    source = context.device, symptom.time_us, symptom.session, symptom.index, symptom.text
    said = f': "{symptom.text}"' if symptom.text else "."
    alert = Alert(
        id=hashlib.sha256(ascii((source, says_when or context.now)).encode()).hexdigest()[:20],
        device=context.device,
        session=place.session,
        kind=SYMPTOM.name,
        state="raised",
        severity=SYMPTOM.severity,
        onset_s=round(place.at_s, 3),
        at_s=round(place.at_s, 3),
        time=None if place.unix_s is None else format_time(place.unix_s * 1e6),
        message=f"The wearer has marked a symptom{said} Review the ECG of that moment.",
        evidence={"text": symptom.text},
    )
    return Mark(
        alert=alert,
        stay=place.stay,
        session=session,
        index=index or 0,
        unix_s=unix_s,
        made_at=context.now,
    )


def _in_own_terms(point: SignalTime, archive: ArchiveState | None) -> tuple[str | None, int]:
    """Return the gateway's session and index for a point that the results name."""
    for source, known in reversed(archive.sessions.items()) if archive else ():
        if known.name == point.session:
            return source, round(point.at_s * known.fs_hz) - known.offset
    return None, 0


def _knows(session: str, context: SymptomContext) -> bool:
    is_live = context.live is not None and context.live.source == session
    return is_live or (context.archive is not None and session in context.archive.sessions)


def _by_index(session: str, index: int, context: SymptomContext) -> _Place:
    live, present = context.live, context.stays[-1].number
    if known := context.archive and context.archive.sessions.get(session):
        is_now = live is not None and live.source == session and index >= known.end
        stay = present if is_now else next(known.split_by_stay(context.stays, index, index + 1))[0]
        unix_s = known.unix_s(index) if known.is_dated else None
        return _Place(known.name, (index + known.offset) / known.fs_hz, unix_s, stay)
    if live and live.source == session:
        at_s = (index + live.offset) / live.fs_hz
        return _Place(live.name, at_s, live.unix_s_at(at_s), present)
    return _Place(session, 0.0, None, present)


def _by_time(unix_s: float, context: SymptomContext) -> _Place:
    live, stay = context.live, stay_at(context.stays, unix_s)
    if place := context.archive and context.archive.locate(unix_s, float("inf")):
        known, index = place
        return _Place(known.name, (index + known.offset) / known.fs_hz, unix_s, stay)
    if live and (origin_s := live.unix_s_at(0.0)) is not None and origin_s <= unix_s:
        return _Place(live.name, unix_s - origin_s, unix_s, stay)
    return _Place("", 0.0, unix_s, stay)
