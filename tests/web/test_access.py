"""The token, the cookie that stands for it, and requests from other sites."""

import hmac
import time
from urllib.parse import urlencode

import pytest

from tests.brokers import Served
from tests.support import frames_of, simulated

TOKEN = "open sésame"
BEARER = {"Authorization": f"Bearer {TOKEN}".encode()}
JSON = {"Content-Type": "application/json"}
DISCHARGE = "POST", "/api/devices/bed/commands", b'{"command": "discharge"}'
READS = ["/", "/api/ward", "/api/devices/bed/view", "/api/alerts/x", "/api/alerts/x/onset.edf"]
ELSEWHERE = [
    {"Sec-Fetch-Site": "cross-site"},
    {"Sec-Fetch-Site": "same-site"},
    {"Origin": "http://127.0.0.1:1"},
    {"Origin": "null"},
]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    served = Served(tmp_path_factory.mktemp("access"), env={"STREAMER_TOKEN": TOKEN})
    yield served.wait_until_ready()
    served.stop()
    assert "Traceback" not in served.log.read_text()


@pytest.fixture
def bed(peer):
    peer.stream("bed", frames_of(simulated(1), session=str(time.time()), last=False))
    peer.wait("bed", "status")


def sign_in(service, token=TOKEN, **headers):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    return service.ask("POST", "/", urlencode({"token": token}), form | headers)


def test_nothing_is_read_or_done_without_the_token(service, bed):
    for headers in ({}, {"Authorization": "Bearer guess"}):
        assert {service.ask("GET", route, None, headers).status for route in READS} == {401}
        assert service.ask(*DISCHARGE, JSON | headers).status == 401
    page = service.ask("GET", "/").body
    assert b'name="token"' in page and b"api/" not in page
    assert [service.ask("GET", r, None, BEARER).status for r in READS] == [200, 200, 200, 404, 404]
    refusal = sign_in(service, "guess")
    assert (refusal.status, refusal.headers["Set-Cookie"]) == (401, None)


def test_the_cookie_admits_until_it_ends_and_cannot_be_forged(service):
    cookie, *flags = sign_in(service).headers["Set-Cookie"].split("; ")
    assert {"HttpOnly", "SameSite=Lax"} <= set(flags) and "sésame" not in cookie
    name, _, value = cookie.partition("=")

    def ask(value):
        return service.ask("GET", "/api/ward", None, {"Cookie": f"{name}={value}".encode()})

    def signed(end):
        return f"{end}.{hmac.new(TOKEN.encode(), b'session until %d' % end, 'sha256').hexdigest()}"

    assert (ask(value).status, ask(value).headers["Set-Cookie"]) == (200, None)
    assert ask(signed(int(time.time()) + 60)).headers["Set-Cookie"].startswith(name)
    for wrong in (signed(int(time.time()) - 1), "9" + value, value[:-1], "", ".", "é.é"):
        assert ask(wrong).status == 401


@pytest.mark.parametrize("origin", ELSEWHERE)
def test_another_site_is_refused_even_with_the_token(service, bed, origin):
    assert {service.ask("GET", route, None, BEARER | origin).status for route in READS} == {403}
    assert service.ask(*DISCHARGE, BEARER | JSON | origin).status == 403
    assert sign_in(service, **origin).status == 403


def test_a_link_may_come_from_anywhere_but_a_form_cannot_command(service, bed):
    link = BEARER | {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    page = service.ask("GET", "/", None, link)
    assert page.status == 200 and page.headers["Cache-Control"] == "no-store"
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert service.ask("GET", "/api/ward", None, link).status == 403
    assert service.ask(*DISCHARGE, BEARER | {"Content-Type": "text/plain"}).status == 415
    own = {"Origin": f"http://127.0.0.1:{service.http}"}
    assert service.ask(*DISCHARGE, BEARER | JSON | own).status == 200


def test_an_open_service_answers_only_under_names_that_no_other_site_can_have(serve):
    service = serve("--allow-anonymous", "--http-names", "Ward.example, b.example")
    service.wait_until_ready()
    for host in ("ward.example", "b.example:80", "streamer:8080", "192.0.2.1", "[2001:db8::1]"):
        assert service.get("/api/ward", Host=host)[0] == 200
    status, text = service.get("/api/ward", Host="other.example")
    assert status == 403 and "--http-names" in text
