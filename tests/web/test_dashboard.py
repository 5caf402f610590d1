"""The dashboard in a real browser, on a real service."""

import http.server
import re
import signal
import threading
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from streamer import open_recording
from tests.brokers import wait_for
from tests.support import frames_of, only, simulated

NAME = '<img src=x onerror="alert(1)"><b>Ada</b> &amp;'
LEAD = "<i>chest</i>"
EPISODE = frames_of(simulated(200, 250, episode_s=(90, 999)), 250, 250, last=False)


def address(service):
    return f"http://127.0.0.1:{service.http}/"


def rows(page):
    return page.locator("tbody tr")


def row(page, device):
    return page.locator(f"tr[data-device='{device}']")


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_an_episode_is_followed_from_the_ward_to_its_acknowledgement(serve, connect, tab, tmp_path):
    options = "--state", tmp_path / "state", "--silent-after", 600
    service = serve(*options, env={"STREAMER_TOKEN": "sesame"}).wait_until_ready()
    peer = connect(service.port)
    peer.send("bed-9", "profile", {"patient": NAME, "sex": "<u>"})
    peer.stream("bed-9", EPISODE[:80])
    chest = only(simulated(20, 250), "V5")
    peer.stream("bed-1", frames_of(chest, 250, 250, (LEAD,), last=False))

    page = tab.open(address(service))
    page.get_by_label("Token").fill("sesame")
    page.keyboard.press("Enter")
    expect(rows(page).locator("th b")).to_have_text(["bed-1", "bed-9"])
    tab.excuse("401")
    expect(row(page, "bed-9")).to_contain_text(NAME)
    expect(page.locator("footer")).to_contain_text("not a medical device")

    peer.stream("bed-9", EPISODE[80:135])
    expect(rows(page).first).to_contain_text(re.compile(r"Urgent.*bed-9.* in V\d.*ST episode"))
    expect(page).to_have_title(re.compile("1 urgent"))
    page.keyboard.press("/")
    page.keyboard.type("<B>ada")
    expect(rows(page)).to_have_count(1)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")

    expect(page.locator("h1")).to_have_text(f"bed-9 {NAME}")
    expect(page.locator(".live .beat").first).to_be_attached()
    expect(page.locator(".live .st-t").first).to_be_attached()
    expect(page.locator(".median .baseline")).to_have_count(12)
    expect(page.locator(".trends .shade.urgent")).to_have_count(1)
    expect(page.locator(".verdict")).to_contain_text("ST depression in V")
    cdg = page.get_by_role("img", name=re.compile("Cardiodynamicsgram"))
    shapes = [cdg.locator(".phase-2").get_attribute("d")]
    cdg.press("ArrowRight")
    shapes.append(cdg.locator(".phase-2").get_attribute("d"))
    cdg.drag_to(cdg, source_position={"x": 50, "y": 50}, target_position={"x": 120, "y": 90})
    assert len({*shapes, cdg.locator(".phase-2").get_attribute("d")}) == 3
    peer.stream("bed-9", EPISODE[135:142])
    expect(page.locator(".live .paper")).to_have_attribute("aria-label", re.compile("0:02:20"))

    card = page.locator("[data-kind=st_episode]")
    card.get_by_role("button", name="Acknowledge").click()
    page.get_by_label("Your name").fill("<s>Grace</s>")
    page.keyboard.press("Enter")
    expect(card).to_contain_text("Acknowledged by <s>Grace</s> at 20")
    (seen,) = wait_for(
        lambda: [a for a in peer.got("bed-9", "alerts") if a["state"] != "raised"], "MQTT"
    )
    assert (seen["kind"], seen["state"]) == ("st_episode", "acknowledged")
    assert seen["evidence"]["acknowledged_by"] == "<s>Grace</s>"
    given_s = datetime.fromisoformat(seen["evidence"]["acknowledged_at"]).timestamp()
    assert given_s == pytest.approx(time.time(), abs=120)
    assert page.locator("main").locator("img, s, u, i").count() == 0

    service.kill()
    expect(page.locator("#trouble")).to_contain_text("Connection lost")
    expect(page).to_have_title(re.compile("NOT LIVE"))
    expect(page.locator(".facts").first.locator("dd")).to_have_text(
        [*"\u2013\u2013", "No connection", *"\u2013\u2013"]
    )
    service.start().wait_until_ready()
    expect(page.locator("#trouble")).to_be_hidden()
    tab.excuse("Failed to load resource")

    card.get_by_role("link", name="See its ECG").click()
    expect(page.locator(".strip b")).to_have_text(["Before", "At the onset", "When raised"])
    expect(page.locator(".alert")).to_contain_text("Acknowledged by <s>Grace</s>")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download EDF: onset").click()
    download.value.save_as(tmp_path / "onset.edf")
    assert open_recording(tmp_path / "onset.edf").load().shape == (2500, 12)

    page.goto(address(service) + "#/device/bed-1")
    expect(page.locator(".lead")).to_have_text(LEAD)
    expect(page.locator(".verdict")).to_contain_text("to the model default-any-lead")
    assert [url for url in tab.requests if not url.startswith(address(service))] == []

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    tab.excuse("401")


def test_on_a_phone_stale_data_shows_and_commands_reach_only_their_patient(serve, connect, tab):
    service = serve("--hop", 2, "--silent-after", 600).wait_until_ready()
    peer = connect(service.port)
    peer.send("bed", "profile", {"patient": "W" * 256})
    peer.stream("bed", EPISODE[:135])
    page = tab.open(address(service), width=360, has_touch=True)
    expect(row(page, "bed")).to_contain_text("No data for")
    expect(row(page, "bed").locator(".rate")).to_have_text("\N{EN DASH}")
    assert fits(page)
    row(page, "bed").get_by_role("link").tap()
    expect(page.locator(".live")).to_contain_text("Not live. No data for")
    expect(page.locator(".loop")).to_have_count(2)
    assert fits(page)

    service.process.send_signal(signal.SIGSTOP)  # the connection stays open, and says nothing
    try:
        expect(page.locator("#trouble")).to_contain_text("Connection lost")
    finally:
        service.process.send_signal(signal.SIGCONT)
    expect(page.locator("#trouble")).to_be_hidden()

    def give(name):
        page.locator("dialog").get_by_role("button", name=name).tap()

    page.get_by_role("button", name="Reset baseline").tap()
    give("Reset baseline")
    expect(page.locator(".history")).to_contain_text("The baseline was reset.")
    expect(page.locator(".median .baseline")).to_have_count(0)

    page.get_by_role("button", name="Discharge").tap()
    peer.send("bed", "profile", {"patient": "the next"})
    expect(page.locator("h1")).to_have_text("bed the next")
    expect(page.locator(".live")).to_contain_text("No window has been analysed yet")
    give("Discharge")
    expect(page.locator("dialog")).to_contain_text("patient has changed, so nothing was done")
    tab.excuse("409")
    give("Cancel")
    page.get_by_role("button", name="Discharge").tap()
    give("Discharge")
    expect(page.locator(".facts")).to_contain_text("Not in use")

    page.get_by_role("link", name="Alerts", exact=True).tap()
    expect(page.locator(".log li").first).to_contain_text("The patient was discharged.")
    assert fits(page)
    page.locator(".log li").last.get_by_role("link").last.tap()
    expect(page.locator("h1")).to_contain_text("W" * 256)
    assert fits(page)


def test_a_large_ward_is_paged_with_the_worst_first_and_no_other_site_reaches_it(
    mosquitto, serve, connect, tab
):
    service = serve("--silent-after", 600, broker_port=mosquitto.start().port).wait_until_ready()
    peer = connect(service.port)
    for number in range(1, 1101):
        peer.post(f"bed-{number}", "profile", {"patient": f"Zoë {number}"})
    peer.stream("bed-1000", EPISODE[:135])
    peer.stream("past", frames_of(simulated(230, 250, episode_s=(90, 140)), 2500, 250))
    page = tab.open(address(service))
    expect(page.locator(".pager")).to_contain_text("1 to 50 of 1101")
    expect(rows(page).first).to_contain_text(re.compile("Urgent.*bed-1000"))
    expect(rows(page).nth(1)).to_contain_text(re.compile("Ended unseen.*past"))
    page.get_by_role("button", name="Next").click()
    expect(rows(page).first).to_contain_text("bed-49")
    page.get_by_label("Search").fill("zoe 1099")
    expect(rows(page)).to_have_count(1)
    page.get_by_label("Search").fill("past")
    expect(rows(page)).to_contain_text("ST episode ended unseen")

    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        other = tab.open(f"http://localhost:{site.server_port}/")
        site.shutdown()
    outcomes = other.evaluate(
        """url => Promise.allSettled([
            fetch(url + "api/ward"),
            ...["cors", "no-cors"].map(mode => fetch(url + "api/devices/bed-1000/commands", {
                mode, method: "POST", headers: {"Content-Type": "application/json"},
                body: '{"command": "discharge"}'})),
        ]).then(all => all.map(each => each.status))""",
        address(service),
    )
    assert outcomes == ["rejected"] * 3
    assert service.json("/api/devices/bed-1000/view")["profile"]["patient"] == "Zoë 1000"
    tab.excuse("CORS policy")
    tab.excuse("Failed to load resource")

    mosquitto.stop()
    expect(page.locator("#trouble")).to_contain_text("The service is not monitoring")
