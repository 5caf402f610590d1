"""Comparing one device's output from a split cluster with that of an undisturbed monitor.

Messages are compared whole, key by key and digit by digit. Only repeats, and an alert's note that
its signal came late by the clock, are left out.
"""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace

from streamer import Alert, Monitor, Result, decode_frame
from streamer.dsp.windows import LOOK_AHEAD_S
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import to_json
from streamer.service.messages import EntryKind
from tests.archive.outages import episodes_of, reports_by_episode
from tests.comparing import without_lag
from tests.support import frames_of, push_all


@dataclass
class Comparison:
    """`faults` fail the run. `notes` say what differs from the undisturbed output."""

    windows: int
    late_windows: int
    episodes: int
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def compare(patient, log, got):
    """`log` has the device's messages in the log's order, and `got` its output by channel."""
    frames = [decode_frame(m.payload) for m in log if m.subject.endswith(EntryKind.FRAME)]
    results, alerts = _undisturbed(patient, frames[0])
    logged_results, logged_alerts = _as_messages(_live_events(patient.device, log))
    live, late = _once(got["results"]), _once(got["late_results"])
    got_alerts = _before_end(_once(got["alerts"]))
    found = Comparison(len(results), len(late), len(episodes_of(alerts)))

    # 1. The cluster adds no difference: live output is that of one monitor that is given the log.
    if live != logged_results:
        found.faults.append("the live results are not those of the log's frames, in order")
    if [a for a in got_alerts if not a.get("retrospective")] != logged_alerts:
        found.faults.append("the live alerts are not those of the log's frames, in order")

    # 2. Every window ends up whole. Late results, and all before the first loss, are undisturbed.
    final = {result["end_s"]: result for result in (*live, *late)}
    late_ends, lost_from_s = {result["end_s"] for result in late}, _first_loss_s(patient, frames)
    differing, keys = 0, Counter()
    for wanted in results:
        result = final.get(end_s := wanted["end_s"])
        if result is None or result["coverage"] < 1:
            found.faults.append(f"the window to {end_s:g} s is missing or not whole")
        elif result != wanted and (end_s in late_ends or end_s + LOOK_AHEAD_S <= lost_from_s):
            found.faults.append(f"the window to {end_s:g} s differs in {_keys(result, wanted)}")
        elif result != wanted:
            differing += 1
            keys.update(_keys(result, wanted))
    if differing:
        found.notes.append(f"{differing} live windows after a loss differ in {', '.join(keys)}")

    # 3. Each clinical episode is reported, and no other.
    _compare_episodes(episodes_of(alerts), episodes_of(got_alerts), found)
    technical = {a["kind"] for a in got_alerts} - {a["kind"] for a in alerts}
    if technical := technical - {each.kind for each in episodes_of(got_alerts)}:
        found.notes.append(f"technical alerts: {', '.join(sorted(technical))}")
    if live != results:
        found.notes.append("the live results differ")
    if [each for each in got_alerts if each["kind"] not in technical] != alerts:
        found.notes.append("the alerts differ")
    return found


def _compare_episodes(wanted, reported, found):
    reports = reports_by_episode(wanted, reported)
    for episode, own in reports.items():
        name = f"{episode.kind} at {episode.at_s:g} s"
        if not own:
            found.faults.append(f"{name} is not reported")
        elif own != [episode]:
            spans = (f"{each.at_s:g} to {_end(each)}" for each in own)
            found.notes.append(f"{name} to {_end(episode)} is reported for {' and '.join(spans)}")
    for each in reported:
        if not any(each in own for own in reports.values()):
            found.faults.append(f"{each.kind} at {each.at_s:g} s is not in the undisturbed output")


def _end(episode):
    return f"{episode.cleared_s:g} s" if episode.cleared_s < 1e99 else "the end"


def _undisturbed(patient, first):
    frames = frames_of(patient.signal, patient.fs_hz, patient.fs_hz, first.leads, first.session)
    dated = [
        replace(each, time_us=first.time_us + second * 10**6) for second, each in enumerate(frames)
    ]
    return _as_messages(push_all(Monitor(patient.device), dated))


def _live_events(device, log):
    """A silence counts only if no frame has come between the timer's decision and its entry."""
    monitor, events, last_frame_seq = Monitor(device), [], 0
    for message in log:
        kind = message.subject.rpartition(".")[2]
        if kind == EntryKind.FRAME:
            duplicates = monitor.duplicates
            with suppress(ProtocolError):  # it is too late for the live analysis
                events += (new := monitor.push(decode_frame(message.payload)))
                if new or monitor.duplicates == duplicates:
                    last_frame_seq = message.seq
        elif kind in (EntryKind.SILENCE, EntryKind.SESSION_TIMEOUT):
            seq, silent_s = json.loads(message.payload)
            if seq == last_frame_seq:
                events += monitor.finish() if monitor.is_ending else []
                events += monitor.report_silence(silent_s) if kind == EntryKind.SILENCE else []
    return events


def _first_loss_s(patient, frames):
    """Return where the live frames first leave a gap, even one that is filled later."""
    end = 0
    for frame in (each for each in frames if not each.backfill):
        if frame.index > end:
            break
        end = max(end, frame.end_index)
    return end / patient.fs_hz if end < len(patient.signal) else float("inf")


def _as_messages(events):
    def of(kind):
        return [json.loads(to_json(e.to_dict())) for e in events if isinstance(e, kind)]

    return of(Result), _before_end(of(Alert))


def _before_end(alerts):
    """Once the gateways have finished, each device falls silent, sooner or later."""
    cleared = {each["id"] for each in alerts if each["state"] == "cleared"}
    return [each for each in alerts if each["kind"] != "device_silent" or each["id"] in cleared]


def _once(messages):
    return list({json.dumps(each): each for each in map(without_lag, messages)}.values())


def _keys(one, other):
    return [key for key in one | other if one.get(key) != other.get(key)]
