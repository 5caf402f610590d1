"""`streamer serve --fhir`, on one machine and in a cluster, with a receiver that comes and goes."""

import base64
import threading
import time
from dataclasses import replace

import pypdfium2
import pytest

from streamer import Alert, Monitor
from streamer.protocol.events import DAY_S, parse_time
from tests.brokers import wait_for
from tests.fhir.validators import model_errors
from tests.support import frames_of, push_all, simulated

FS = 250
WAITING = 'ecg_sink_waiting{sink="fhir"}'
FAILED = 'ecg_sink_messages_total{outcome="failed",sink="fhir"}'


def dated(signal, start_s, session):
    frames = frames_of(signal, FS, FS, session=session, last=False)
    return [replace(frame, time_us=(start_s + n) * 10**6) for n, frame in enumerate(frames)]


def text_of(report):
    pages = pypdfium2.PdfDocument(base64.b64decode(report["presentedForm"][0]["data"]))
    return pages[0].get_textpage().get_text_range()


def test_each_stay_reaches_the_record_through_a_kill_unless_it_is_erased(
    where, serve, connect, receiver, tmp_path
):
    def hang(bundle):
        """Apply it, but leave the service waiting."""
        receiver.apply(bundle)
        is_killed.wait(60)

    def of(patient, resources):
        return [each for each in resources if receiver.patient_of(each) == patient]

    def start(name):
        arguments = ["--state", tmp_path / name, "--archive", tmp_path / "archive"]
        arguments += ["--silent-after", 600, "--fhir", receiver.url]
        return serve(*arguments, **where, env={"STREAMER_FHIR_TOKEN": "sesame"})

    is_killed, receiver.answer = threading.Event(), hang
    midnight_s = (round(time.time()) // DAY_S + 2) * DAY_S  # so that the clock ends no day
    frames = dated(simulated(75, FS, episode_s=(0, 99)), midnight_s - 50, "first")
    alerts = [each for each in push_all(Monitor("bed"), frames) if isinstance(each, Alert)]
    service = start("state")
    peer = connect(service.wait_until_ready().port)
    peer.send("bed", "profile", {"patient": "Zoë 1"})
    peer.stream("bed", frames)
    peer.wait("bed", "results", 13)
    assert alerts and peer.wait("bed", "alerts", len(alerts))  # MQTT does not wait for the receiver
    peer.send("bed", "profile", {"patient": "Max 2"})
    peer.wait("bed", "alerts", 2 * len(alerts))
    wait_for(lambda: receiver.applied, "the first request")
    service.kill()
    is_killed.set()

    receiver.answer = receiver.apply
    service = start("other" if "nats" in where else "state").wait_until_ready()
    frames = dated(simulated(55, FS), midnight_s + 600, "second")
    peer.stream("bed", frames[:30])
    peer.send("bed", "events", {"event": "symptom", "text": "<dizzy>"})
    wait_for(lambda: of("Max 2", receiver.of_type("DetectedIssue")), "the symptom")
    assert not of("Max 2", receiver.coded("raised"))
    peer.stream("bed", frames[30:])
    wait_for(lambda: len(of("Max 2", receiver.coded("131328"))) == 3, "the symptom's strips")
    wait_for(lambda: len(receiver.of_type("DiagnosticReport")) == 2, "both days' reports")
    wait_for(lambda: service.metric(WAITING) == 0, "the outbox to empty")

    issues = of("Zoë 1", receiver.of_type("DetectedIssue"))
    assert sorted(each["identifier"][0]["value"] for each in issues) == sorted(a.id for a in alerts)
    assert {each["status"] for each in issues} == {"final"}
    rates = receiver.coded("8867-4")
    rates_s = {parse_time(e["effectiveDateTime"]) - midnight_s: e for e in rates}
    assert len(rates) == 3
    assert {s: receiver.patient_of(rate) for s, rate in rates_s.items()} == {
        -40: "Zoë 1",
        20: "Zoë 1",
        610: "Max 2",
    }
    reports = of("Zoë 1", receiver.of_type("DiagnosticReport"))
    spans_s = [[parse_time(t) - midnight_s for t in r["effectivePeriod"].values()] for r in reports]
    assert sorted(spans_s) == [[-50, 0], [0, pytest.approx(25, abs=1)]]
    assert all("Patient: Zoë 1" in text_of(report) for report in reports)
    assert len(receiver.of_type("Patient")) == 2 and len(receiver.of_type("Device")) == 1
    assert [error for bundle in receiver.applied for error in model_errors(bundle)] == []
    assert {headers["Authorization"] for _, headers in receiver.requests} == {"Bearer sesame"}

    # What waits when its patient is erased is given up, and so is their last day's report.
    receiver.answer = lambda bundle: (500, {}) if "Max 2" in str(bundle) else receiver.apply(bundle)
    peer.send("bed", "events", {"event": "symptom", "text": "again"})
    wait_for(lambda: service.metric(WAITING) and service.metric(FAILED), "a refusal")
    assert service.ask("DELETE", "/api/patients/Max%202").status < 300
    wait_for(lambda: service.metric(WAITING) == 0, "the outbox to empty")
    peer.send("bed", "profile", {"patient": "Eve 3"})
    peer.stream("bed", dated(simulated(15, FS), midnight_s + 1200, "third"))
    wait_for(lambda: of("Eve 3", receiver.coded("8867-4")), "the next patient")
    peer.send("bed", "commands", {"command": "discharge"})
    wait_for(lambda: of("Eve 3", receiver.of_type("DiagnosticReport")), "her report")
    patients = [each["identifier"][0]["value"] for each in receiver.of_type("Patient")]
    assert patients == ["Zoë 1", "Max 2", "Eve 3"]
    assert len(receiver.of_type("DiagnosticReport")) == 3
