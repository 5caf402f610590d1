"""An alert as a `DetectedIssue`, with its strips.

R4 has no resource for a device's alarm. `DetectedIssue` has fields for all that an alert has: a
severity, a period, the device that found it, its evidence, and what someone did about it.
A `Condition` would claim a diagnosis, and a `Flag` would put each alert on the chart's banner.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streamer.fhir import codes
from streamer.fhir.bundles import collection
from streamer.fhir.datatypes import Json, concept, instant, period, reference, string
from streamer.fhir.observations import UNDATED
from streamer.fhir.strips import strip_observation
from streamer.fhir.wearer import Wearer, device_resource, patient_resource
from streamer.protocol.events import parse_time
from streamer.reports.words import DISCLAIMER, kind_label
from streamer.views.encoding import View

_SEVERITIES = {"urgent": "high", "warning": "moderate", "technical": "low"}
_STATES = ("raised", "acknowledged", "cleared")
_ACKNOWLEDGEMENT_KEYS = ("acknowledged_by", "acknowledged_at")


class Change(NamedTuple):
    """A published `alert` message, and the Unix time at which the service stored it."""

    alert: Mapping[str, Any]
    recorded_at: float

    @property
    def unix_s(self) -> float:
        return parse_time(self.alert["time"]) if self.alert["time"] else self.recorded_at


def alert_bundle(changes: Sequence[Change], evidence: View | None, wearer: Wearer) -> Json:
    """Return a `collection` of the alert, its strips, its `Patient` and its `Device`."""
    return collection(alert_resources(changes, evidence, wearer), wearer)


def alert_resources(changes: Sequence[Change], evidence: View | None, wearer: Wearer) -> list[Json]:
    """Return the alert in its most advanced state, and then its strips.

    The changes may be repeated, or in any order. There must be at least one.
    """
    by_state = {change.alert["state"]: change for change in reversed(changes)}
    ordered = [by_state[state] for state in _STATES if state in by_state]
    first, last = ordered[0], ordered[-1]
    alert = first.alert
    strips = [
        strip_observation(name, strip, alert["id"], _origin_unix_s(first, strip), wearer)
        for name, strip in (evidence["strips"] if evidence else {}).items()
    ]
    onset_unix_s = first.unix_s - (alert["at_s"] - alert["onset_s"])
    is_over = "cleared" in by_state
    issue = {
        "resourceType": "DetectedIssue",
        "id": wearer.id_of("alert", alert["id"]),
        "identifier": [{"system": codes.own_system("alert"), "value": alert["id"]}],
        "status": "final" if is_over else "preliminary",
        "code": concept(kind_label(alert["kind"]), codes.own("alert-kind", alert["kind"])),
        "severity": _SEVERITIES[last.alert["severity"]],
        "patient": reference(patient_resource(wearer)),
        "identifiedPeriod": (
            period(onset_unix_s, last.unix_s) if is_over else {"start": instant(onset_unix_s)}
        ),
        "author": reference(device_resource(wearer)),
        "evidence": [*({"detail": [reference(each)]} for each in strips), *_findings(last.alert)],
        "detail": _detail(first.alert, last.alert),
        "mitigation": _acknowledgements(ordered),
    }
    return [{key: value for key, value in issue.items() if value}, *strips]


def _origin_unix_s(change: Change, strip: View) -> float | None:
    """Undated signal can be placed only if it was analysed as it came."""
    alert = change.alert
    is_live = alert["session"] == strip["session"] and not alert.get("retrospective")
    return change.unix_s - alert["at_s"] if is_live else None


def _detail(first: Mapping[str, Any], last: Mapping[str, Any]) -> str:
    lines = [first["message"]] if first["state"] != "cleared" else []
    lines += [f"Cleared: {last['message']}"] if last["state"] == "cleared" else []
    lines += [] if first["time"] else [UNDATED]
    return string("\n".join([*lines, DISCLAIMER]))


def _findings(alert: Mapping[str, Any]) -> list[Json]:
    """Return one item for each key of the alert's `evidence`. A value is text, or else JSON."""
    values = {**alert["evidence"], "retrospective": alert.get("retrospective")}
    return [
        {"code": [concept(_as_text(value), codes.own("alert-evidence", key))]}
        for key, value in values.items()
        if value not in (None, "") and key not in _ACKNOWLEDGEMENT_KEYS
    ]


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _acknowledgements(changes: Sequence[Change]) -> list[Json]:
    """A cleared alert still says who acknowledged it, if that change is no longer kept."""
    for change in changes:
        if "acknowledged_by" in (evidence := change.alert["evidence"]):
            step: Json = {"action": concept("Acknowledged", codes.own("action", "acknowledged"))}
            if at := evidence.get("acknowledged_at"):
                step["date"] = instant(parse_time(at))
            elif change.alert["state"] == "acknowledged":
                step["date"] = instant(change.recorded_at)
            if by := evidence["acknowledged_by"]:
                step["author"] = {"display": string(by)}
            return [step]
    return []
