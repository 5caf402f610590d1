"""The JSON routes. Those that need a token are tested with the other credentials."""

import json
import socket
from contextlib import ExitStack

import pytest

from tests.brokers import Neighbour, wait_for
from tests.support import frames_of, simulated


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


def command(service, device, **body):
    headers = {"Content-Type": "application/json"}
    answer = service.ask("POST", f"/api/devices/{device}/commands", json.dumps(body), headers)
    return answer.status, json.loads(answer.body)


def test_the_ward_gives_each_row_once_and_then_only_what_changes(service, peer):
    for number in range(5):
        peer.send(f"w{number}", "profile", {"patient": f"name {number}"})

    def ours(rows):
        return [row for row in rows if row["device"].startswith("w")]

    wait_for(lambda: len(ours(service.json("/api/ward")["rows"])) == 5, "the profiles")
    whole = service.json("/api/ward")
    assert ours(pages(service, "/api/ward?", "rows")) == ours(whole["rows"])
    assert (whole["total"], whole["from_start"]) == (len(whole["rows"]), True)
    peer.stream("w2", frames_of(simulated(10)))
    (result,) = peer.wait("w2", "results")
    changes = service.json(f"/api/ward?cursor={whole['resume']}")
    (row,) = ours(changes["rows"])
    assert (row["patient"], row["latest"]["score"]) == ("name 2", result["score"])
    assert ours(service.json(f"/api/ward?cursor={changes['resume']}")["rows"]) == []
    assert service.json("/api/ward?cursor=of-another-run")["from_start"]


def test_a_command_is_checked_and_an_alert_keeps_its_history(service, peer):
    peer.stream("c", frames_of(simulated(40, 250, episode_s=(0, 99)), 2500, 250))
    (raised,) = peer.wait("c", "alerts")
    for device, body, status, cause in (
        ("nobody", {"command": "discharge"}, 404, "no frame"),
        ("c", {"command": "explode"}, 400, "'command'"),
        ("c", {"command": "discharge", "stay": "0"}, 400, "'stay'"),
        ("c", {"command": "discharge", "stay": 1}, 409, "patient has changed"),
        ("c", {"command": "acknowledge", "alert": "other"}, 409, "not open"),
        ("c", {"command": "discharge", "by": "x" * 99_999}, 413, "too large"),
    ):
        found, answer = command(service, device, **body)
        assert found == status and cause in answer["error"]
    done = 200, {"done": True}
    assert command(service, "c", command="acknowledge", alert=raised["id"], by="\ud800") == done
    assert command(service, "c", command="discharge", stay=0) == done
    details = service.json(f"/api/alerts/{raised['id']}")
    assert [change["alert"] for change in details["changes"]] == peer.wait("c", "alerts", 3)
    assert details["exhibit"]["alert"] == raised
    assert service.json("/api/devices/c/view")["strips"] == {}
    stay = service.json("/api/devices/c/view")["stay"]
    counts = [len(service.json(f"/api/alerts?device=c&stay={n}")["alerts"]) for n in (0, stay)]
    assert counts == [3, 0]
    assert service.ask("GET", f"/api/alerts/{raised['id']}/onset.zip").body[:2] == b"PK"
    status, text = service.get(f"/api/alerts/{raised['id']}/before.edf")
    assert status == 404 and "onset, raised" in text


def test_browsers_that_never_read_hold_up_nobody(service, peer):
    with Neighbour(peer) as neighbour, ExitStack() as stalled:
        neighbour.send(5)
        peer.wait("neighbour", "results")
        for route in ("/api/devices/neighbour/view", "/api/ward", "/") * 5:
            browser = stalled.enter_context(socket.socket())
            browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            browser.connect(("127.0.0.1", service.http))
            browser.sendall(f"GET {route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode() * 100)
        neighbour.send(15)
        last = peer.wait("neighbour", "results", 5)[-1]
        assert service.json("/api/devices/neighbour/view")["window"]["result"] == last
