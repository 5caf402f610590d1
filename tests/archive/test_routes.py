"""Looking back over HTTP, on one machine and in a cluster whose archive is in S3."""

import io
import time

import edfio
import numpy as np
import pypdfium2
import pytest

from streamer.protocol.events import format_time
from tests.archive.bed import dated, marked
from tests.archive.gateway import SeaweedFs, read_ecg
from tests.brokers import Nats, Peer, Served, wait_for
from tests.cluster.servers import owned
from tests.support import frames_of, simulated

FS = 250
SIGNAL = simulated(420, FS, episode_s=(150, 250))
START_S = round(time.time()) - 3600
FRAMES = dated(frames_of(SIGNAL, FS, FS), START_S)
BASE = "/api/devices/bed"


def between(from_s, to_s):
    return f"from={format_time((START_S + from_s) * 1e6)}&to={format_time((START_S + to_s) * 1e6)}"


@pytest.fixture(scope="module", params=["one machine", "cluster"])
def ward(request, tmp_path_factory):
    """The first patient has had an outage, with an episode in it. The next has sent 20 s."""
    folder, started = tmp_path_factory.mktemp("ward"), []
    try:
        if request.param == "cluster":
            started += [s3 := SeaweedFs(folder / "s3"), nats := Nats(folder).start()]
            options, where = ["--archive", "s3://ecg/ward"], {"env": s3.env, **nats.where}
            started += [Served(folder, *options, "--silent-after", 600, **where) for _ in range(2)]
            s3.make_bucket()
            wait_for(lambda: owned(started[2:]) == [32, 32], "even shares")
        else:
            started.append(Served(folder, "--state", folder / "state", "--silent-after", 600))
        services = [each.wait_until_ready() for each in started if isinstance(each, Served)]
        peer = Peer(services[0].port)
        peer.send("bed", "profile", {"patient": "Ana Müller"})
        peer.stream("bed", FRAMES[:100] + FRAMES[330:] + marked(FRAMES[100:330]))
        peer.send(
            "bed", "events", {"event": "symptom", "text": "dizzy", "time_us": FRAMES[200].time_us}
        )
        peer.wait("bed", "late_results", 47)
        wait_for(lambda: all(s.metric("ecg_archive_waiting_files") == 0 for s in services), "files")
        unseen = services[0].json("/api/ward")["rows"][0]["unseen"]
        history = services[-1].json(f"{BASE}/history?limit=1000")["history"]
        peer.send("bed", "profile", {"patient": "Next"})
        peer.stream("bed", frames_of(SIGNAL[: 20 * FS] + 100, FS, FS, session="next", last=False))
        wait_for(lambda: peer.got("bed", "results")[-1]["session"] == "next", "the next patient")
        peer.close()
        yield {"services": services, "peer": peer, "unseen": unseen, "history": history}
        for service in services:
            assert service.metric("ecg_archive_ok") == 1
            assert "Traceback" not in service.log.read_text()
    finally:
        for each in reversed(started):
            each.stop()


@pytest.fixture
def service(ward):
    return ward["services"][0]


def test_every_instance_gives_each_wearer_their_own_signal(ward):
    for service in ward["services"]:
        assert np.array_equal(
            read_ecg(service, "bed", session="s", from_s=0, to_s=420, stay=0), SIGNAL
        )
        newest = read_ecg(service, "bed", session="next", from_s=15, to_s=22)
        assert np.array_equal(newest[: 5 * FS], SIGNAL[15 * FS : 20 * FS] + 100)
        assert np.isnan(newest[5 * FS :]).all()
        assert service.get(f"{BASE}/ecg?session=s&from_s=0&to_s=10")[0] == 404
        assert {*map(tuple, service.json(f"{BASE}/ecg?{between(0, 2)}")["samples_uv"])} == {
            (None,) * 12
        }
        stays = service.json(f"{BASE}/stays")["stays"]
        assert [(s["patient"], s["is_present"]) for s in stays] == [
            ("Ana Müller", False),
            ("Next", True),
        ]


def test_a_span_by_the_clock_downloads_as_it_was_sent(service):
    response = service.ask("GET", f"{BASE}/ecg?{between(95, 335)}&stay=0&format=edf")
    found = np.column_stack(
        [each.data for each in edfio.read_edf(io.BytesIO(response.body)).signals]
    )
    assert np.allclose(found, SIGNAL[95 * FS : 335 * FS], rtol=0, atol=1e-6)


def test_the_episode_is_reported_once_with_its_strips_and_waits_on_the_ward(ward, service):
    alerts = [each for each in ward["peer"].got("bed", "alerts") if each["kind"] == "st_episode"]
    assert (alerts[0]["state"], alerts[-1]["state"]) == ("raised", "cleared")
    assert all(each["retrospective"] for each in alerts)
    assert (
        len([a for a in alerts if a["state"] == "raised" and "supersedes" not in a["evidence"]])
        == 1
    )
    assert alerts[-1]["id"] in [ward["unseen"]["id"], *ward["unseen"].get("others", ())]
    assert "onset" in service.json(f"/api/alerts/{alerts[0]['id']}")["exhibit"]["strips"]


def test_the_history_is_filled_in_and_pages_without_loss(ward, service):
    results = [each for each in ward["history"] if each["type"] == "result"]
    assert [(r["end_s"], r["coverage"]) for r in results] == [(s, 1) for s in range(420, 5, -5)]
    paged, cursor = [], ""
    while cursor is not None:
        page = service.json(f"{BASE}/history?stay=0&limit=13&{between(-9, 999)}&cursor={cursor}")
        paged, cursor = paged + page["history"], page["next"]
    assert paged == ward["history"]
    within = service.json(f"{BASE}/history?stay=0&session=s&from_s=100&to_s=120")["history"]
    assert [each["end_s"] for each in within] == [125, 120, 115, 110, 105]
    assert {each["session"] for each in service.json(f"{BASE}/history")["history"]} == {"next"}


def test_the_report_has_the_late_episode_and_the_symptom(service):
    report = service.json(f"{BASE}/report.json?stay=0")
    assert (report["patient"], report["analysed_s"]) == ("Ana Müller", 420)
    assert [each["text"] for each in report["symptoms"]] == ["dizzy"]
    assert [each["kind"] for each in report["episodes"]].count("st_episode") == 1
    response = service.ask("GET", f"{BASE}/report.pdf?stay=0&session=s&from_s=0&to_s=420")
    pages = [page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(response.body)]
    assert len(pages) > 1
    assert all("Ana Müller" in page for page in pages)
    assert service.json(f"{BASE}/report.json")["symptoms"] == []


@pytest.mark.parametrize(
    "query",
    [
        "from=yesterday&to=today",
        "from=2027-01-15T03:12:00Z",
        "from=2027-01-15T03:12:00Z&to=2027-01-15T03:11:00Z",
        "from=&to=",
        "session=s&from_s=0",
        "session=s&from_s=nan&to_s=5",
        "session=s&from_s=-1&to_s=inf",
        "from_s=0&to_s=5",
        "session=s&from_s=0&to_s=5&from=2027-01-15T03:12:00Z",
        "session=s&from_s=0&to_s=5&stay=first",
    ],
)
def test_a_span_that_cannot_be_read_is_refused(service, query):
    for route in ("ecg", "history", "report.json", "report.pdf", "overview"):
        assert service.get(f"{BASE}/{route}?{query}")[0] == 400, route


def test_other_mistakes_say_what_is_wrong(service):
    for route, status, words in (
        ("ecg", 400, "a span is needed"),
        ("report.json?since=2027-01-15", 400, "no parameter 'since'"),
        ("ecg?session=next&from_s=0&to_s=601", 400, "at most 10 minutes"),
        ("ecg?session=next&from_s=0&to_s=5&format=csv", 400, "json, edf or wfdb"),
        ("ecg?session=next&from_s=0&to_s=5&stay=1", 404, "no such stay"),
        ("report.json?session=none&from_s=0&to_s=5", 404, "this session"),
        ("history?cursor=tomorrow", 400, "'cursor'"),
    ):
        found, text = service.get(f"{BASE}/{route}")
        assert (found, words in text) == (status, True), text
    unescaped = between(0, 1).replace("Z", "+00:00")
    assert service.json(f"{BASE}/ecg?stay=0&{unescaped}")["samples_uv"] == SIGNAL[:FS].tolist()
