"""Every route, asked by every role, and by a user of another ward."""

import json
import re

import pytest

from streamer.config.users import Role
from streamer.service.config import ServiceConfig
from streamer.service.service import Service
from streamer.web.server import make_app
from tests.brokers import Nats, Peer, Served, wait_for
from tests.clinic.staff import (
    TOKEN,
    Client,
    add_user,
    log_in,
    mark_symptom,
    password_of,
    signal,
    write_users,
)

CALLERS = ["nobody", "vera", "nina", "adam", "token"]
LEAST = {
    "nobody": """GET /healthz, GET /readyz, GET /metrics, POST /, POST /sign-out,
        POST /api/login""",
    "vera": """GET /, POST /api/logout, GET /api/ward, GET /api/devices, GET /api/devices/{device},
        GET /api/devices/{device}/view, GET /api/devices/{device}/stays,
        GET /api/devices/{device}/history, GET /api/devices/{device}/overview,
        GET /api/devices/{device}/ecg, GET /api/devices/{device}/report.json,
        GET /api/devices/{device}/report.pdf, GET /api/alerts, GET /api/alerts/{alert},
        GET /api/alerts/{alert}/{strip}.{form}, GET /api/alerts/{alert}/fhir,
        GET /api/reviews/export.zip""",
    "nina": "POST /api/devices/{device}/commands",
    "adam": "GET /api/audit, DELETE /api/patients/{patient}, DELETE /api/users/{user}/sessions",
}
LEAST_CALLER = {route.strip(): who for who, text in LEAST.items() for route in text.split(",")}


def all_routes():
    config = ServiceConfig(token=TOKEN)
    return [
        (r.method, r.resource.canonical) for r in make_app(Service(config), config).router.routes()
    ]


def address(path, device, alert, session, stay=None):
    names = {"patient": "nobody", "user": "nobody", "strip": "before", "form": "edf"}
    query = f"session={session}&from_s=0&to_s=10" * path.endswith("ecg")
    query += f"&stay={stay}" * (stay is not None)
    return f"{path.format(device=device, alert=alert, **names)}?{query}".rstrip("?")


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def ward(request, tmp_path_factory):
    """`shared` was a West patient's and is now an East patient's. `moved` went the other way."""
    folder = tmp_path_factory.mktemp("roles")
    nats = Nats(folder).start() if request.param == "cluster" else None
    options = "--users", write_users(folder), "--silent-after", 600
    options += (
        ("--archive", folder / "ecg", "--partitions", 4) if nats else ("--state", folder / "s")
    )
    options += "--trusted-proxy", "127.0.0.2", "--user-header", "Remote-User"
    service = Served(
        folder, *options, env={"STREAMER_TOKEN": TOKEN}, **(nats.where if nats else {})
    )
    try:
        service.peer, admin = Peer(service.wait_until_ready().port), Client(service)
        service.users, service.stays, service.alerts = folder / "users.toml", {}, {}
        for device, ward in [
            *(("shared", "West"), ("shared", "East"), ("moved", "East"), ("moved", "West")),
            *(("west-1", "West"), ("spare-1", None)),
        ]:
            name = f"{ward}-{device}"
            service.stays[name] = admin.admit(device, f"patient-{name}", ward=ward)
            service.peer.stream(device, signal(15, name))
            wait_for(lambda d=device: admin.row(d)["latest"], "a result")
            service.alerts[name] = mark_symptom(service.peer, device, f"symptom-{name}")
        yield service
    finally:
        service.stop()
        if nats:
            nats.stop()
    service.peer.close()
    assert "Traceback" not in service.log.read_text()


def test_every_route_answers_each_role_as_listed(ward):
    routes = all_routes()
    assert {f"{method.replace('HEAD', 'GET')} {path}" for method, path in routes} == {*LEAST_CALLER}
    for rank, name in enumerate(CALLERS):
        for method, path in routes:
            client = Client(ward, name if name not in ("nobody", "token") else None)
            client.token = "" if name == "nobody" else client.token
            route = address(path, "west-1", ward.alerts["West-west-1"], "West-west-1")
            answer = client.ask(method, route, {"command": "reset_baseline"})
            least = LEAST_CALLER[f"{method.replace('HEAD', 'GET')} {path}"]
            if rank < CALLERS.index(least):
                assert answer.status == (403 if rank else 401), (name, method, path)
                assert b"patient-" not in answer.body
            elif method in ("GET", "HEAD") or path.endswith("commands"):
                assert answer.status == 200, (name, method, path, answer.body)
            elif least != "nobody":
                assert answer.status not in (401, 403), (name, method, path)
    assert ward.ask("GET", "/api/nothing").status == 401
    assert Client(ward).status("/api/nothing") == 404


def test_a_user_of_one_ward_gets_nothing_of_another(ward):
    east, reads = Client(ward, "east"), [path for method, path in all_routes() if method == "GET"]
    for name in ("West-west-1", "West-shared", "West-moved", "None-spare-1"):
        device = name.partition("-")[2]
        for path in reads:
            for stay in (None, *ward.stays.values()):
                answer = east.ask("GET", address(path, device, ward.alerts[name], name, stay))
                leaks = re.findall(rb"West|west-1|spare-1|None-", answer.body)
                assert not leaks or path == "/", (name, path, stay)
            # What is refused looks just like what is not there.
            if "{alert}" in path or ("{device}" in path and "-1" in device):
                answer = east.ask("GET", address(path, device, ward.alerts[name], name))
                absent = east.ask("GET", address(path, "absent", "absent", name))
                assert (answer.status, answer.body) == (404, absent.body), (name, path)
        for path in (path for path in reads if re.search("ecg$|report|history|overview", path)):
            assert east.status(address(path, device, "", name, ward.stays[name])) == 404
    for name in ("East-shared", "East-moved"):
        for path in (path for path in reads if re.search("ecg$|report|stays|{alert}", path)):
            where = name.partition("-")[2], ward.alerts[name], name, ward.stays[name]
            assert east.status(address(path, *where)) == 200, (name, path)
    assert east.status(f"/api/devices/moved/view?stay={ward.stays['East-moved']}") == 404

    page = east.json("/api/ward")
    assert ([row["device"] for row in page["rows"]], page["total"]) == (["shared"], 1)
    assert [each["device"] for each in east.json("/api/devices")["devices"]] == ["shared"]
    first = east.json("/api/alerts?limit=1")
    listed = first["alerts"] + east.json(f"/api/alerts?cursor={first['next']}")["alerts"]
    assert {a["id"] for a in listed} == {ward.alerts["East-shared"], ward.alerts["East-moved"]}


def test_a_nurse_of_one_ward_commands_and_admits_only_there(ward):
    east = Client(ward, "east")
    for device in ("west-1", "moved", "spare-1"):
        assert east.command(device, "discharge").status == 404
        assert east.command(device, "admit", patient="x", ward="East").status == 404
    assert east.command("shared", "admit", patient="x", ward="West").status == 403
    assert Client(ward).row("west-1")["patient"] == "patient-West-west-1"
    east.admit("new-1", "newcomer")
    assert east.row("new-1")["ward"] == "East"
    Client(ward).admit("new-1", "newcomer", ward="West")
    wait_for(lambda: not east.row("new-1"), "the transfer")


def test_the_trail_says_who_did_what_to_which_patient(ward):
    admin, nina = Client(ward, "adam"), Client(ward, "nina")
    nina.admit("trail-1", "Zoë", ward="West")
    ward.peer.stream("trail-1", signal(15, "s"))
    ward.peer.wait("trail-1", "results")
    alert = mark_symptom(ward.peer, "trail-1")
    for route in ("view", "view", "", "ecg?session=s&from_s=0&to_s=5&format=edf", "ecg?to_s=x"):
        nina.ask("GET", f"/api/devices/trail-1/{route}".rstrip("/"))
    assert nina.command("trail-1", "acknowledge", alert=alert, by="Somebody Else").status == 200
    assert ward.peer.wait("trail-1", "alerts", 2)[1]["evidence"]["acknowledged_by"] == "nina"
    assert Client(ward).command("trail-1", "reset_baseline").status == 200
    ward.peer.send("trail-1", "commands", {"command": "acknowledge", "alert": "none"})
    ward.peer.send("trail-1", "commands", {"command": "discharge", "by": "adam"})

    wait_for(lambda: admin.trail(device="trail-1", action="discharge"), "the discharge")
    entries = admin.trail(device="trail-1")
    assert [
        (e["user"], e["verified"], e["action"], e.get("what", e.get("outcome"))) for e in entries
    ] == [
        ("nina", True, "admit", "done"),
        ("nina", True, "open", None),
        ("nina", True, "export", "ecg.edf"),
        ("nina", True, "acknowledge", "done"),
        ("token", True, "reset_baseline", "done"),
        ("unverified", False, "acknowledge", "unknown_alert"),
        ("unverified: adam", False, "discharge", "done"),
    ]
    assert {each["patient"] for each in entries} == {"Zoë"}
    first = admin.json("/api/audit?limit=4&device=trail-1")
    rest = admin.json(f"/api/audit?device=trail-1&cursor={first['next']}")
    assert first["entries"] + rest["entries"] == entries[::-1] and rest["next"] is None
    assert sorted(times := [each["time"] for each in admin.trail()]) == times


def test_guesses_are_limited_and_what_was_typed_is_not_kept(ward):
    add_user(ward.users, "target", Role.viewer)
    assert [log_in(ward, "target", "guess").status for _ in range(7)] == [401] * 5 + [429] * 2
    refusal = log_in(ward, "TARGET")
    assert refusal.status == 429 and 0 < int(refusal.headers["Retry-After"]) <= 60
    assert log_in(ward, "vera").status == 200
    assert log_in(ward, "my secret", "x").body == log_in(ward, "vera", "x").body
    failures = [each["user"] for each in Client(ward).trail(action="login_failed")]
    assert failures[-7:] == ["target"] * 5 + ["unknown", "vera"]
    for body in ("", "[]", '{"user": 1, "password": 2}', '{"user"', b"\xff"):
        assert ward.ask("POST", "/api/login", body).status == 400
    assert log_in(ward, "\ud800", "\ud800").status == 401
    assert password_of("vera") not in ward.log.read_text()


def test_changes_to_the_file_need_no_restart_and_a_typo_changes_nothing(ward):
    add_user(ward.users, "temp", Role.nurse)
    temp, whole = Client(ward, "temp"), ward.users.read_text()
    head, _, own = whole.partition("[users.temp]")
    ward.users.write_text(f"{head}[users.temp]{own.replace('nurse', 'viewer', 1)}")
    assert temp.command("west-1", "reset_baseline").status == 403
    for broken in ("", whole + "[users"):
        ward.users.write_text(broken)
        assert (temp.status("/api/ward"), ward.metric("ecg_users_file_ok")) == (200, 0)
    ward.users.write_text(head)
    assert (temp.status("/api/ward"), ward.metric("ecg_users_file_ok")) == (401, 1)
    add_user(ward.users, "temp", Role.nurse)
    assert (temp.status("/api/ward"), Client(ward, "temp").status("/api/ward")) == (401, 200)


def test_a_ticket_cannot_be_changed_into_another(ward):
    vera, (adam, *_) = Client(ward, "vera"), Client(ward, "adam").token.split(".")
    name, session, expiry, signature = vera.token.split(".")
    for vera.token in (
        f"{adam}.{session}.{expiry}.{signature}",
        f"{name}.other.{expiry}.{signature}",
        f"{name}.{session}.9{expiry}.{signature}",
        f"{expiry}.{signature}",
        *("...", f"{name}.{session}.x.", "%.%.1.%"),
    ):
        assert vera.status("/api/ward") == 401


def test_only_the_trusted_proxy_can_name_the_user(ward):
    def ask(source, name):
        headers = {"Remote-User": name, "X-Forwarded-For": "198.51.100.1, 192.0.2.7"}
        return ward.ask("GET", "/api/ward", None, headers, source)

    assert [ask("127.0.0.1", "adam").status, ask("127.0.0.2", "stranger").status] == [401, 401]
    assert ask("127.0.0.2", "token").status == 401
    for _ in range(2):
        user = json.loads(ask("127.0.0.2", "East").body)["user"]
        assert user == {"name": "east", "role": "nurse", "wards": ["East"], "can_sign_out": False}
    (entry,) = Client(ward).trail(via="proxy")
    assert (entry["user"], entry["action"], entry["address"]) == ("east", "login", "192.0.2.7")
