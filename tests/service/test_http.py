"""The JSON routes. Those that need a token are tested with the other credentials."""

import pytest

from tests.brokers import Served, wait_for
from tests.support import frames_of, simulated


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    served = Served(tmp_path_factory.mktemp("http"))
    yield served.wait_until_ready()
    served.stop()


def pages(service, route, name):
    found, page = [], service.json(f"{route}limit=2")
    while page["next"]:
        assert len(page[name]) == 2
        found += page[name]
        page = service.json(f"{route}limit=2&cursor={page['next']}")
    return found + page[name]


def test_the_routes_give_what_was_published_a_page_at_a_time(service, peer):
    peer.stream("ill", frames_of(simulated(40, 250, episode_s=(0, 99)), 2500, 250))
    for device in ("b", "a"):
        peer.stream(device, frames_of(simulated(1)))
        peer.wait(device, "status")
    results, (alert,) = peer.wait("ill", "results", 7), peer.wait("ill", "alerts")
    assert [each["device"] for each in pages(service, "/api/devices?", "devices")] == [
        "a",
        "b",
        "ill",
    ]
    assert service.json("/api/devices/ill")["latest"] == results[-1]
    assert pages(service, "/api/devices/ill/history?", "history") == results[::-1]
    assert pages(service, "/api/alerts?device=ill&", "alerts") == [alert]
    assert service.json("/api/alerts?device=%27%20OR%201--%ED%A0%BD")["alerts"] == []

    peer.send("ill", "commands", {"command": "discharge"})
    wait_for(lambda: service.json("/api/devices/ill")["latest"] is None, "the discharge")
    assert service.json("/api/devices/ill/history")["history"] == []
    assert [each["state"] for each in service.json("/api/alerts")["alerts"]] == [
        "cleared",
        "raised",
    ]


@pytest.mark.parametrize(
    ("route", "headers", "status", "cause"),
    [
        ("/api/devices/nobody", {}, 404, "no frame"),
        ("/api/devices?limit=0", {}, 400, "'limit'"),
        ("/api/alerts?cursor=" + "9" * 30, {}, 400, "'cursor'"),
        ("/api/devices", {"Host": "ward.example"}, 403, "localhost"),
    ],
)
def test_a_bad_request_is_told_why(service, route, headers, status, cause):
    found, text = service.get(route, **headers)
    assert found == status and cause in text
