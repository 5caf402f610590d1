"""The resources: valid, true to the messages and strips, and the same each time."""

import copy
import json
import re
from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamer import Alert, Monitor, Result
from streamer.features.hrv import PARAMETERS, measure_hrv
from streamer.fhir.alerts import Change, alert_bundle, alert_resources
from streamer.fhir.bundles import transaction
from streamer.fhir.observations import measurements_of, periodic_observations
from streamer.fhir.reports import DailyPdf, diagnostic_report
from streamer.fhir.wearer import Wearer
from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.events import Hrv
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.opening import open_recording
from streamer.views.encoding import MISSING
from streamer.views.recorder import ViewRecorder
from tests.fhir.receiver import Receiver
from tests.support import frames_of, only, push_all, simulated, with_asystole

START_S = 1_800_014_400  # 2027-01-15 12:00 UTC
NOW_S = START_S + 7200.0
WEARER = Wearer("bed:1", 7, "Jane Roe", "F")
BACKWARDS = {"start": "2027-01-15T12:00:00Z", "end": "2027-01-15T11:00:00Z"}
BOTH = ["models", "definitions"]
ANY_TEXT = st.text(st.characters(exclude_categories=()), min_size=1, max_size=12)


def watch(signal, fs=250, leads=TWELVE_LEADS, is_dated=True, lost=()):
    """Return a monitor's events, and each alert's evidence. `lost` are seconds that never come."""
    monitor = Monitor("bed:1")
    recorder = ViewRecorder(monitor)
    frames = [
        replace(frame, time_us=(START_S + second) * 10**6 if is_dated else None)
        for second, frame in enumerate(frames_of(signal, fs, fs, leads))
        if second not in lost
    ]
    return push_all(monitor, frames), recorder.take_alert_evidence()


@cache
def episode(is_dated=True):
    """Return the results, and the raising and the evidence of an ST elevation."""
    events, evidence = watch(simulated(50, 250, episode_s=(0, 99)), is_dated=is_dated, lost=[3])
    alert = next(each for each in events if isinstance(each, Alert))
    results = [each.to_dict() for each in events if isinstance(each, Result)]
    return results, alert.to_dict(), evidence[alert.id]


def life_of(raised, by="Nurse Kim"):
    seen = raised["evidence"] | {"acknowledged_by": by}
    later = {"at_s": raised["at_s"] + 60, "time": raised["time"] and "2027-01-15T12:02:00.250Z"}
    acknowledged = raised | later | {"state": "acknowledged", "evidence": seen}
    cleared = acknowledged | {"state": "cleared", "message": "It has ended."}
    return [Change(each, NOW_S + n) for n, each in enumerate([raised, acknowledged, cleared])]


def hrv_message():
    rr_s = 0.8 + 0.04 * np.sin(np.arange(375))
    parameters = measure_hrv(np.cumsum(rr_s), rr_s) | {"beta": None}
    place = {"device": "bed:1", "session": "s", "start_s": 0.0, "end_s": 300.0, "time": None}
    return Hrv(**place, parameters=parameters, reason=None).to_dict()


def observed(message, wearer=WEARER):
    return periodic_observations(measurements_of(message), NOW_S, wearer)


def of_type(bundle, kind):
    return [e["resource"] for e in bundle["entry"] if e["resource"]["resourceType"] == kind]


def codes_of(element):
    return [coding["code"] for coding in element["code"]["coding"]]


def unix_s(text):
    return datetime.fromisoformat(text).timestamp()


def decoded_uv(observation):
    """Read the samples as the standard says: origin + factor * value, with NaN for E."""
    rows = []
    for component in observation["component"]:
        sampled = component["valueSampledData"]
        assert (sampled["origin"]["code"], sampled["dimensions"]) == ("uV", 1)
        values = np.array(sampled["data"].replace("E", "nan").split(" "), float)
        rows.append(sampled["origin"]["value"] + sampled["factor"] * values)
    return np.array(rows)


def assert_strips_decode(bundle, evidence):
    observations = {codes_of(each)[1]: each for each in of_type(bundle, "Observation")}
    assert observations.keys() == evidence["strips"].keys() != set()
    for name, strip in evidence["strips"].items():
        counts = np.frombuffer(strip["samples"], "<i2").reshape(len(strip["leads"]), -1)
        found = observations[name]
        np.testing.assert_array_equal(
            decoded_uv(found), np.where(counts == MISSING, np.nan, counts)
        )
        assert [each["code"]["text"] for each in found["component"]] == list(strip["leads"])
        start_s, end_s = map(unix_s, found["effectivePeriod"].values())
        period_ms = found["component"][0]["valueSampledData"]["period"]
        assert end_s - start_s == counts.shape[1] * period_ms / 1000 == 10
        assert start_s == START_S + strip["start_s"]


def test_sampled_data_decodes_to_the_strip_and_marks_lost_samples():
    _, raised, evidence = episode()
    bundle = alert_bundle([Change(raised, NOW_S)], evidence, WEARER)
    assert_strips_decode(bundle, evidence)
    onset = next(each for each in of_type(bundle, "Observation") if "onset" in codes_of(each))
    assert np.flatnonzero(np.isnan(decoded_uv(onset)[0])).tolist() == list(range(750, 1000))
    codes = {each["code"]["text"]: codes_of(each) for each in onset["component"]}
    expected = {"I": ["131329"], "III": ["131389"], "aVF": ["131392"], "V6": ["131336"]}
    assert {lead: codes[lead] for lead in expected} == expected


def test_a_real_recording_with_leads_of_its_own(data, errors_of):
    recording = open_recording(data("mitdb") / "207.hea")
    events, evidence = watch(recording.load()[: 360 * 60], 360, recording.leads)
    raised = next(e for e in events if isinstance(e, Alert) and e.severity == "urgent")
    bundle = alert_bundle([Change(raised.to_dict(), NOW_S)], evidence[raised.id], WEARER)
    assert_strips_decode(bundle, evidence[raised.id])
    assert errors_of(bundle) == []


def test_the_alert_shows_its_most_advanced_state_in_whatever_order_the_changes_come():
    _, raised, evidence = episode()
    changes = life_of(raised)
    opened, seen, over = (alert_resources(changes[:n], evidence, WEARER)[0] for n in (1, 2, 3))
    assert opened["id"] == seen["id"] == over["id"]
    assert [each["status"] for each in (opened, seen, over)] == ["preliminary"] * 2 + ["final"]
    assert "mitigation" not in opened and "end" not in seen["identifiedPeriod"]
    assert over["mitigation"][0]["author"] == {"display": "Nurse Kim"}
    assert unix_s(over["identifiedPeriod"]["start"]) == START_S + raised["onset_s"]
    assert over["identifiedPeriod"]["end"] == "2027-01-15T12:02:00.250Z"
    assert raised["message"] in over["detail"] and "Cleared: It has ended." in over["detail"]
    assert alert_resources([*changes[::-1], changes[0]], evidence, WEARER)[0] == over


def test_every_kind_of_bundle_is_valid(errors_of):
    bundles = []
    for is_dated in (True, False):
        results, raised, evidence = episode(is_dated)
        bundles += [alert_bundle(life_of(raised)[:n], evidence, WEARER) for n in (1, 3)]
        bundles.append(transaction([*observed(results[-1]), *observed(hrv_message())], WEARER))
    late = raised | {"retrospective": True, "evidence": {"text": None, "leads": []}}
    bundles.append(alert_bundle(life_of(late, by=None), evidence, Wearer("b", 0)))
    bundles.append(alert_bundle(life_of(raised)[2:], {"strips": {}}, WEARER))
    for time in ("0001-01-01T00:00:00Z", "9999-12-31T23:59:59.999Z"):
        bundles.append(alert_bundle(life_of(raised | {"time": time}), None, WEARER))
    for kind in ALERT_KINDS.values():
        own = raised | {"kind": kind.name, "severity": kind.severity}
        bundles.append(alert_bundle(life_of(own), None, WEARER))
    known = replace(WEARER, identifier_system="urn:oid:1.2.3")
    pdf = DailyPdf(b"%PDF-1.4", START_S, NOW_S, NOW_S)
    bundles.append(transaction([diagnostic_report(20_833, pdf, known)], known))
    for bundle in bundles:
        assert errors_of(bundle) == []
        references = set(re.findall(r'"reference": "(.*?)"', json.dumps(bundle)))
        assert references <= {entry["fullUrl"] for entry in bundle["entry"]}


@settings(max_examples=25)
@given(text=ANY_TEXT)
@example(text=" ")
@example(text="\u00a0")
@example(text="<b>*a*</b> |,$\\&=%2C#+ 李\U0001fac0")
@example(text="\x00\ud800\uffff")
def test_any_text_is_valid_and_finds_the_same_patient_again(errors_of, text):
    _, raised, evidence = episode()
    strip = evidence["strips"]["onset"] | {"leads": [text], "samples": bytes(4), "session": text}
    raised = raised | {"message": text, "session": text, "evidence": {"text": text}}
    wearer = Wearer("bed", 0, text, text, "http://example.org/mrn")
    resources = alert_resources(life_of(raised, by=text), {"strips": {"onset": strip}}, wearer)
    bundle = transaction(resources, wearer)
    json.dumps(bundle, ensure_ascii=False).encode()  # no half of a surrogate pair is left
    assert errors_of(bundle) == []
    if text.isprintable() and text.strip():
        assert of_type(bundle, "Patient")[0]["identifier"][0]["value"] == text
    with Receiver() as receiver:
        receiver.apply(bundle)
        receiver.apply(bundle)
        assert len(receiver.resources) == 4


@pytest.mark.parametrize(
    ("kind", "change", "seen_by"),
    [
        ("DetectedIssue", {"status": None}, BOTH),
        ("DetectedIssue", {"colour": "red"}, BOTH),
        ("Observation", {"valueQuantity": {"value": "fast"}}, BOTH),
        ("DetectedIssue", {"severity": "urgent"}, ["definitions"]),  # a required value set
        ("DetectedIssue", {"identifiedPeriod": BACKWARDS}, ["definitions"]),  # invariant per-1
        ("Patient", {"id": "Jane Roe"}, ["models"]),
        ("Observation", {"dataAbsentReason": {"text": "none"}}, ["definitions"]),  # invariant obs-6
        ("Observation", {"effectiveDateTime": None}, ["definitions"]),  # the heart rate's profile
    ],
)
def test_the_validators_can_fail(request, errors_of, kind, change, seen_by):
    results, raised, _ = episode()
    resources = [*alert_resources(life_of(raised), None, WEARER), *observed(results[-1])]
    bundle = copy.deepcopy(transaction(resources, WEARER))
    assert errors_of(bundle) == []
    resource = of_type(bundle, kind)[0]
    resource |= change
    for key in [key for key in change if change[key] is None]:
        del resource[key]
    assert errors_of(bundle) or request.node.callspec.params["errors_of"] not in seen_by


def test_observations_hold_what_was_measured():
    result = episode()[0][-1]
    rate, rhythm, level = observed(result)
    assert codes_of(rate) == ["8867-4", "147842"]
    assert rate["valueQuantity"]["value"] == result["heart_rate_bpm"]
    assert unix_s(rate["effectiveDateTime"]) == START_S + result["end_s"]
    assert rhythm["valueCodeableConcept"]["coding"][0]["code"] == result["rhythm"] == "sinus"
    levels = {each["code"]["text"]: each for each in level["component"]}
    assert {lead: e["valueQuantity"]["value"] for lead, e in levels.items()} == result["st_uv"]
    assert codes_of(levels["aVR"]) == ["131902"]

    message = hrv_message()
    (variability,) = observed(message)
    assert variability["valueQuantity"]["value"] == message["parameters"]["sdrr_ms"]
    assert unix_s(variability["effectivePeriod"]["end"]) == NOW_S
    units = {codes_of(each)[0]: each["valueQuantity"]["code"] for each in variability["component"]}
    assert units.keys() == set(PARAMETERS) - {"sdrr_ms", "beta"}
    assert [units[name] for name in ("rmssd_ms", "lf_ms2", "lf_hf")] == ["ms", "ms2", "1"]


def test_nothing_is_observed_in_signal_that_could_not_be_judged():
    def last_observed(signal):
        events, _ = watch(only(signal, "II"), leads=("II",))
        return observed([each for each in events if isinstance(each, Result)][-1].to_dict())

    assert last_observed(np.zeros((15 * 250, 12))) == []
    assert observed(hrv_message() | {"parameters": None, "reason": "long_artefact"}) == []
    (rhythm,) = last_observed(with_asystole(simulated(30, 250), 18, fs=250))
    assert rhythm["valueCodeableConcept"]["text"] == "asystole"


def test_ids_keep_stays_apart_and_no_url_or_id_names_the_patient():
    results, raised, evidence = episode()

    def urls(wearer):
        resources = alert_resources(life_of(raised), evidence, wearer)
        bundle = transaction([*resources, *observed(results[-1], wearer)], wearer)
        return {entry["request"]["url"] for entry in bundle["entry"]}

    assert not any("Roe" in url for url in urls(WEARER))
    again = urls(WEARER) & urls(replace(WEARER, stay=8))
    assert sorted(url.partition("/")[0] for url in again) == ["Device", "Patient"]
    assert len(urls(Wearer("b", 1)) & urls(Wearer("b", 2))) == 1  # the device
