"""The sink in an outbox of its own, with a receiver that fails in every way."""

import asyncio
import threading
from collections import defaultdict
from contextlib import asynccontextmanager
from functools import cache
from itertools import count
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from streamer import Alert, Monitor, Result, Settings
from streamer.fhir.reports import DailyPdf
from streamer.protocol.events import DAY_S, format_time, to_json
from streamer.service.config import FhirConfig, ServiceConfig
from streamer.service.messages import HistoryRow, Outbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import cancel_all, until
from streamer.service.sinks import fhir, fhir_client, fhir_reports
from streamer.service.sinks.base import SinkContext
from streamer.service.sinks.fhir import FhirSink
from streamer.service.sinks.outbox import Outbox
from streamer.service.stay_list import StayRecord
from streamer.service.store import AlertHistory
from streamer.service.summary import DeviceSummary
from tests.support import frames_of, push_all, simulated

MIDNIGHT_S = 46_000 * DAY_S  # in 2095, so that no day here is over by the clock
ERROR = {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "diagnostics": "Roe"}]}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(FhirSink, "retry_s", (0.01, 0.05))
    monkeypatch.setattr(fhir_client, "_LONGEST_PAUSE_S", 0.01)
    monkeypatch.setattr(fhir_reports, "_CHECK_S", 0.01)
    monkeypatch.setattr(fhir_reports, "_QUIET_S", 0.01)


@cache
def messages():
    """Return a result, and the raising of an alert."""
    frames = frames_of(simulated(45, 250, episode_s=(0, 99)), 250, 250)
    events = push_all(Monitor("bed"), frames)
    return [next(e for e in events if isinstance(e, kind)).to_dict() for kind in (Result, Alert)]


class Bench:
    """Stands in for the pipeline and its store, around one device."""

    def __init__(self, receiver, **options):
        self.config = ServiceConfig(fhir=FhirConfig(receiver.url, **options))
        self.stay_list = [StayRecord(device="bed", stay=0, patient="Jane Roe")]
        self.summaries = {"bed": DeviceSummary(device="bed")}
        self.alert_rows, self.values, self.stored, self.pdf_spans = defaultdict(list), {}, {}, []
        self.metrics, self._rows = Metrics(), count(1)
        self.stays = self.history = self.key_values = self

    async def of_device(self, device):
        return self.stay_list

    async def find_alert(self, alert_id):
        return AlertHistory(list(self.alert_rows[alert_id]), None)

    async def read(self, kind):
        return dict(self.values)

    async def write(self, kind, key, value):
        self.values = {k: v for k, v in (self.values | {key: value}).items() if v is not None}

    async def make_pdf(self, device, stay, from_s, to_s):
        self.pdf_spans.append((stay, from_s - MIDNIGHT_S, to_s - MIDNIGHT_S))
        return DailyPdf(b"%d" % len(self.pdf_spans), from_s, to_s, from_s)

    @asynccontextmanager
    async def running(self):
        context = SinkContext(self.config, self.metrics, self.summaries, None, self, self.make_pdf)
        self.outbox = Outbox([FhirSink(context)], self.metrics)
        for row, message in self.stored.items():
            self.outbox.resume(message, row)
        task = asyncio.create_task(self.outbox.run())
        yield self
        assert not task.done()
        await cancel_all([task])

    def publish(self, channel, body, stay=0):
        for copy in self.outbox.copy_for_sinks([Outbound("bed", channel, to_json(body), 1, stay)]):
            self.stored[row := next(self._rows)] = copy.to_stored()
            self.outbox.send_stored(copy, row)

    def result(self, minute, stay=0, channel="results"):
        place = {"start_s": 60.0 * minute, "end_s": 60.0 * minute + 10}
        time = format_time((MIDNIGHT_S + place["end_s"]) * 1e6)
        self.publish(channel, messages()[0] | place | {"time": time}, stay)

    def alert(self, alert_id, state="raised"):
        body = messages()[1] | {"id": alert_id, "state": state, "severity": "technical"}
        self.alert_rows[alert_id].append(HistoryRow(0, MIDNIGHT_S, 0, to_json(body)))
        self.publish("alerts", body)

    def waiting(self):
        for row in self.outbox.take_finished_rows():
            del self.stored[row]
        return len(self.stored)

    def count(self, outcome):
        return self.metrics.sink_messages.labels("fhir", outcome)._value.get()


async def soon(condition):
    assert await until(condition, 30)


def states(receiver):
    issues = receiver.of_type("DetectedIssue")
    return {each["identifier"][0]["value"]: each["status"] for each in issues}


def first_of(bundle):
    return bundle["entry"][0]["resource"]


@pytest.mark.parametrize(
    "answer",
    [
        *((status, ERROR) for status in (400, 401, 403, 409, 422, 500, 503)),
        (429, ERROR, ("Retry-After", "0")),
        (307, b"", ("Location", "/elsewhere")),
        (200, ERROR),
        (200, {"resourceType": "Bundle", "entry": [{"response": {"status": "422 No"}}]}),
        (200, {"entry": [{"response": {"status": "200", "outcome": ERROR}}]}),
        (200, b"<html>Sign in, Roe</html>"),
        "applied, but the answer is lost",
    ],
    ids=lambda answer: str(answer)[:30],
)
def test_nothing_is_lost_or_doubled_whatever_the_receiver_answers(receiver, answer, caplog):
    def fail(bundle):
        return receiver.apply(bundle) and None if isinstance(answer, str) else answer

    async def scenario():
        async with Bench(receiver, token="sesame").running() as bench:
            bench.alert("a")
            for minute in range(3):
                bench.result(minute)
            bench.alert("a", "cleared")
            await soon(lambda: bench.count("failed") > 5)
            assert bench.waiting() == 5
            assert "Roe" not in str(bench.stored) + str(bench.values)
            receiver.answer = receiver.apply
            await soon(lambda: not bench.waiting())

    receiver.answer = fail
    asyncio.run(scenario())
    assert states(receiver) == {"a": "final"} and len(receiver.resources) == 1 + 3 * 3 + 2
    sent = {(path, headers["Authorization"]) for path, headers in receiver.requests}
    assert sent == {("/secret-base", "Bearer sesame")}
    assert "the fhir sink fails" in caplog.text
    assert not any(word in caplog.text for word in ("Roe", "secret", "sesame", "bed"))


def test_refused_messages_are_kept_and_hold_up_no_later_one(receiver, monkeypatch):
    def refuse_some(bundle):
        resource = first_of(bundle)
        is_refused = resource["resourceType"] == "Observation" or "bad" in str(resource)
        return (422, ERROR) if is_refused else receiver.apply(bundle)

    async def scenario():
        bench = Bench(receiver)
        async with bench.running():
            bench.alert("bad")
            bench.result(0)
            await soon(lambda: bench.count("failed") == 2)
            bench.alert("good")
            await soon(lambda: bench.waiting() == 2)
            assert states(receiver) == {"good": "preliminary"}
        receiver.answer = receiver.apply
        async with bench.running():
            await soon(lambda: not bench.waiting())

    monkeypatch.setattr(FhirSink, "retry_s", (3600.0, 3600.0))
    receiver.answer = refuse_some
    asyncio.run(scenario())
    assert states(receiver).keys() == {"good", "bad"} and receiver.coded("8867-4")


def test_an_alert_passes_a_backlog_and_is_kept_when_the_outbox_is_full(receiver, monkeypatch):
    async def scenario():
        async with Bench(receiver).running() as bench:
            for minute in range(8):
                bench.result(minute)
            bench.alert("a")
            await soon(lambda: not bench.waiting())
            assert bench.count("dropped") == 3

    monkeypatch.setattr(FhirSink, "max_stored", 5)
    asyncio.run(scenario())
    kinds = [first_of(bundle)["resourceType"] for bundle in receiver.applied]
    assert kinds == ["DetectedIssue", *["Observation"] * 5]


@pytest.mark.parametrize("is_history_kept", [True, False])
def test_a_change_that_is_delivered_late_puts_no_older_state_back(receiver, is_history_kept):
    def refuse_open(bundle):
        return receiver.apply(bundle) if first_of(bundle)["status"] == "final" else (409, ERROR)

    async def scenario():
        bench = Bench(receiver)
        async with bench.running():
            bench.alert("a")
            await soon(lambda: bench.count("failed"))
        raised, bench.stored = bench.stored, {}
        async with bench.running():
            bench.alert("a", "cleared")
            await soon(lambda: not bench.waiting())
        if not is_history_kept:
            bench.alert_rows.clear()
        receiver.answer, bench.stored = receiver.apply, raised
        async with bench.running():
            await soon(lambda: not bench.waiting())

    receiver.answer = refuse_open
    asyncio.run(scenario())
    assert states(receiver) == {"a": "final"}


def test_an_older_state_that_a_slow_server_applies_late_is_put_right(receiver, monkeypatch):
    def hold_first(bundle):
        if not held:
            held.append(bundle)
            is_over.wait(30)
            return None
        answer = receiver.apply(bundle)
        if first_of(bundle)["status"] == "final" and not is_over.is_set():
            receiver.apply(held[0])
            is_over.set()
        return answer

    async def scenario():
        async with Bench(receiver).running() as bench:
            bench.alert("a")
            await soon(lambda: not bench.waiting())
            bench.alert("a", "cleared")
            await soon(lambda: is_over.is_set() and states(receiver) == {"a": "final"})

    held, is_over, receiver.answer = [], threading.Event(), hold_first
    monkeypatch.setattr(fhir_client, "_TIMEOUT_S", 0.5)
    monkeypatch.setattr(fhir, "_RESEND_AFTER_S", [0.05])
    asyncio.run(scenario())


def test_each_message_goes_to_its_own_stay_and_none_of_an_erased_one(receiver):
    async def scenario():
        async with Bench(receiver).running() as bench:
            bench.stay_list += [StayRecord(device="bed", stay=n, patient=f"P{n}") for n in (1, 2)]
            bench.alert("a")
            for stay in range(4):
                bench.result(stay, stay)
            await soon(lambda: len(bench.values) >= 4)
            bench.summaries["bed"] = DeviceSummary(device="bed", stay=3)
            await soon(lambda: bench.pdf_spans)
            bench.stay_list[0] = bench.stay_list[0].erased()
            # A message of that stay that is still being tried would never leave the outbox.
            receiver.answer = lambda b: (500, ERROR) if "Roe" in str(b) else receiver.apply(b)
            await soon(lambda: not bench.waiting() and len(bench.values) == 1)

    receiver.answer = lambda _: (500, ERROR)
    asyncio.run(scenario())
    assert not states(receiver)
    rates = sorted(receiver.coded("8867-4"), key=lambda each: each["effectiveDateTime"])
    assert list(map(receiver.patient_of, rates)) == ["P1", "P2", "bed/3"]
    assert sorted(map(receiver.patient_of, receiver.of_type("DiagnosticReport"))) == ["P1", "P2"]


def test_an_erasure_takes_messages_that_wait_for_a_retry(receiver, monkeypatch):
    async def scenario():
        async with Bench(receiver).running() as bench:
            bench.summaries.clear()  # so that no report is made
            bench.result(0)
            bench.result(1, stay=1)
            await soon(lambda: bench.count("failed") == 2)
            receiver.answer = receiver.apply
            bench.outbox.erase("bed", {0})
            await soon(lambda: not bench.waiting())

    monkeypatch.setattr(FhirSink, "retry_s", (3600.0, 3600.0))
    receiver.answer = lambda _: (500, ERROR)
    asyncio.run(scenario())
    assert list(map(receiver.patient_of, receiver.coded("8867-4"))) == ["bed/1"]


def test_the_health_records_own_patient_is_used_and_left_as_it_is(receiver):
    async def scenario():
        async with Bench(receiver, identifier_system="urn:oid:1.2.3").running() as bench:
            bench.result(0)
            await soon(lambda: not bench.waiting())

    identifier = {"system": "urn:oid:1.2.3", "value": "Jane Roe"}
    known = {"resourceType": "Patient", "id": "17", "identifier": [identifier], "birthDate": "1960"}
    receiver.resources["Patient/17"] = dict(known)
    asyncio.run(scenario())
    assert receiver.of_type("Patient") == [known]
    assert receiver.coded("8867-4")[0]["subject"] == {"reference": "Patient/17"}


def test_a_local_day_is_reported_once_it_is_over_and_again_after_late_signal(receiver):
    def refuse_one(bundle):
        is_refused = first_of(bundle).get("effectiveDateTime", "").endswith("T00:00:10.000Z")
        return (422, ERROR) if is_refused else receiver.apply(bundle)

    def contents():
        return [each["presentedForm"][0]["data"] for each in receiver.of_type("DiagnosticReport")]

    async def scenario():
        async with Bench(receiver).running() as bench:
            bench.stay_list[0] = replace(bench.stay_list[0], utc_offset_min=-120.0)
            bench.result(0)
            bench.result(119)
            await soon(lambda: bench.count("failed") > 3)
            assert bench.pdf_spans == []
            bench.result(120)
            await soon(lambda: contents() == ["MQ=="] and len(bench.values) == 1)
            n_failed = bench.count("failed")
            await soon(lambda: bench.count("failed") > n_failed + 3)  # retries bring nothing new
            assert bench.pdf_spans == [(0, -22 * 3600, 2 * 3600)]
            bench.result(60, channel="late_results")
            bench.result(121)
            await soon(lambda: contents() == ["Mg=="])

    receiver.answer = refuse_one
    asyncio.run(scenario())


def test_the_day_of_a_silent_device_is_reported_by_the_clock_after_a_restart(receiver, monkeypatch):
    async def scenario():
        async with Bench(receiver).running() as bench:
            bench.publish("results", messages()[0] | {"time": "2020-02-02T12:00:00Z"})
            await soon(lambda: not bench.waiting())
        assert not bench.pdf_spans
        async with bench.running():
            await soon(lambda: receiver.of_type("DiagnosticReport") and not bench.values)

    asyncio.run(scenario())


@pytest.mark.parametrize(("hop_s", "first_s"), [(5, 0), (1, 0.004), (7, 13.3), (2.5, 59.9996)])
def test_one_window_of_each_minute_is_observed(hop_s, first_s):
    config = ServiceConfig(fhir=FhirConfig("http://127.0.0.1"), monitor=Settings(hop_s=hop_s))
    sink = FhirSink(SimpleNamespace(config=config))
    starts_s = [round(first_s + n * hop_s, 6) for n in range(round(4200 / hop_s))]
    results = [Outbound("bed", "results", to_json({"start_s": each})) for each in starts_s]
    assert sum(map(sink.accepts, results)) == 70
