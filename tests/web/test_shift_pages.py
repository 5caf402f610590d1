"""What a nurse must be able to rely on in the pages, at the width of a desk and of a phone."""

import re
import socket
import uuid
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from tests.brokers import wait_for
from tests.web.shift import DESK, PHONE, Shift, check_page, start_service

LEADS = ("I", "II", "V1", "V2", "V5")
NAMES = {
    "bed-4": "Søren O\u2019Neil",
    "bed-41": "Łukasz Weiß",
    "bed-57": "Anne-Marie D'Arcy",
    "bed-7": "MRN 4",
}
SEARCHES = {
    "O'Neil, Soren": ["bed-4"],
    "oneil soeren": ["bed-4"],
    "weiss, lukasz": ["bed-41"],
    "d\u2019arcy annemarie": ["bed-57"],
    "bed57": ["bed-57"],
    "bed 4": ["bed-4"],
    "BED-04": ["bed-4"],
    "bed-5": ["bed-57"],
    "mrn4": ["bed-7"],
    "smith": [],
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    yield from start_service(tmp_path_factory.mktemp("shift"))


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    yield from start_service(tmp_path_factory.mktemp("silence"), silent_s=2)


@pytest.fixture(params=[DESK, PHONE])
def shift(request, service, tab):
    return Shift(service, tab, request.param)


def test_no_acknowledgement_is_dropped_or_misreported(shift):
    shift.admit("bed")
    shift.stream("bed", rate_bpm=185)
    page = shift.open(f"device/{shift.id('bed')}")
    dialog, (first,) = page.get_by_role("dialog"), shift.alerts("bed")
    shift.press("Acknowledge")
    shift.command("bed", "acknowledge", alert=first["id"], by="Ada")
    expect(page.locator("[data-kind]")).to_contain_text("Acknowledged by Ada")
    shift.press("Acknowledge", dialog)
    expect(dialog).to_contain_text("Ada had acknowledged this alert already")
    shift.confirm("Close")
    assert page.evaluate("document.querySelector('main').contains(document.activeElement)")
    page.get_by_role("link", name="See its ECG").click()
    expect(page.locator(".alert")).to_contain_text(f"Seen by {shift.nurse}.")

    # The next alert is cleared, for good, while its dialog is open.
    page.go_back()
    shift.stream("bed", 30)
    shift.stream("bed", rate_bpm=185)
    shift.press("Acknowledge")
    shift.peer.send(shift.id("bed"), "profile", {"muted": ["extreme_rate"]})
    expect(page.locator("[data-kind=extreme_rate]")).to_have_count(0)
    shift.confirm("Acknowledge")
    (note,) = shift.admin.json(f"/api/alerts/{shift.alerts('bed')[-1]['id']}")["notes"]
    assert (note["type"], note["by"]) == ("seen", shift.nurse)


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_silence_is_counted_beside_an_urgent_alert_and_has_a_length(impatient, tab, width):
    shift = Shift(impatient, tab, width)
    for device in ("a-silent", "b-ended", "c-urgent"):
        shift.admit(device)
        shift.stream(device, rate_bpm=70 if device == "a-silent" else 185)
    shift.stream("b-ended", 30)
    page = shift.open()
    expect(page.locator("tbody .attention")).to_have_text(
        ["▲ Urgent■ Not monitored", "▲ Ended unseen■ Not monitored", "■ Not monitored"]
    )
    expect(page.locator(".counts")).to_contain_text("Not monitored: 3")
    check_page(page)
    shift.press("Mark as seen")
    shift.confirm("Mark as seen")
    expect(shift.row("b-ended").locator(".attention")).to_have_text("■ Not monitored")
    expect(shift.row("b-ended").get_by_role("link")).to_be_focused()

    def bar_widths():
        return page.locator(".lanes .bar").evaluate_all("all => all.map(b => b.getBBox().width)")

    shift.row("a-silent").get_by_role("link").click()
    expect(page.locator(".lanes")).to_contain_text(re.compile(r"Device silent for \d+ s"))
    wait_for(lambda: bar_widths()[-1] > 12, "the open silence to grow")
    shift.stream("a-silent", session="next")
    expect(page.locator(".lanes")).to_contain_text(re.compile(r"for \d+ s in all"))
    assert bar_widths()[-2] > 12


def test_search_finds_names_as_they_are_typed_and_hides_no_new_urgent_alert(shift):
    long_id = str(uuid.UUID(int=2**128 - 1))
    for device, patient in (NAMES | {long_id: "Zoë Featherstonehaugh"}).items():
        shift.admit(device, patient)
    page = shift.open()
    name = shift.row(long_id).locator(".patient")
    cell, box = shift.row(long_id).locator("th").bounding_box(), name.bounding_box()
    assert box["y"] + box["height"] <= cell["y"] + cell["height"]
    assert name.evaluate("name => name.scrollHeight <= name.clientHeight + 1")
    search, shown = page.get_by_label("Search"), page.locator("tbody th b")
    for text, devices in SEARCHES.items():
        search.fill(text)
        expect(shown).to_have_text([shift.id(each) for each in devices])

    search.fill("featherstone")
    for device in NAMES:
        shift.stream(device, rate_bpm=185)
    expect(shown).to_have_count(5)
    expect(page.locator("main .overlay")).to_contain_text("search does not match: 4 urgent")
    search.fill("zoe")
    expect(page.locator("main .overlay")).to_contain_text("This search hides 4 urgent")
    check_page(page)
    page.get_by_role("link", name="and 1 more").click()
    expect(search).to_have_value("")
    expect(shown).to_have_count(5)


def test_a_frozen_strip_outlasts_a_change_of_leads_and_no_time_labels_collide(shift):
    shift.admit("bed")
    shift.stream("bed", 25, leads=LEADS)
    page = shift.open(f"device/{shift.id('bed')}")
    paper = page.locator(".live .paper")
    expect(paper).to_have_attribute("aria-label", "ECG of II, V2, V5 until 0:00:20")
    shift.press("Freeze")
    shift.stream("bed", 40, leads=LEADS)
    expect(page.locator(".readout")).to_contain_text("0:01:00")
    shift.press("All 5")
    expect(paper).to_have_attribute("aria-label", "ECG of I, II, V1, V2, V5 until 0:00:20")
    expect(page.locator(".live")).to_contain_text("Frozen")
    shift.press("Freeze")
    expect(paper).to_have_attribute("aria-label", re.compile("until 0:01:00"))

    edges = """[...document.querySelectorAll("[aria-label='Heart rate, bpm'] text")]
        .filter(t => t.textContent.includes(":"))
        .map(t => t.getBoundingClientRect()).map(box => [box.left, box.right])"""
    for width in range(shift.width - 55, shift.width + 200, 17):
        page.set_viewport_size({"width": width, "height": 900})
        page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done, 30)))")
        labels = page.evaluate(edges)
        assert len(labels) >= 2 and all(a[1] + 4 < b[0] for a, b in pairwise(labels)), width


def test_back_closes_a_dialog_and_returns_to_where_the_page_was_scrolled(shift):
    for number in range(30):
        shift.peer.post(
            shift.id(f"bed-{number}"),
            "commands",
            {"command": "admit", "patient": "Ann", "ward": shift.ward},
        )
    page = shift.open()
    expect(page.locator("tbody tr")).to_have_count(30)
    link = shift.row("bed-25").get_by_role("link")
    link.evaluate("link => link.scrollIntoView({block: 'center'})")
    scrolled = page.evaluate("scrollY")
    link.click()
    shift.press("Discharge")
    assert page.evaluate("scrollY") == 0 < scrolled
    page.go_back()
    expect(page.get_by_role("dialog")).to_have_count(0)
    wait_for(lambda: abs(page.evaluate("scrollY") - scrolled) < 2, "the scroll position", 10)


def test_a_hung_broker_is_named_as_such_and_the_page_does_not_say_live(serve, tab):
    with socket.create_server(("127.0.0.1", 0)) as hung:
        service = serve("--keepalive", 2, broker_port=hung.getsockname()[1])
        service.wait_for_problem("does not answer")
        assert "mqtts" not in service.log.read_text()
        for width in (DESK, PHONE):
            page = tab.open(f"http://127.0.0.1:{service.http}/", width)
            expect(page.locator("#trouble")).to_contain_text(
                re.compile("not monitoring.*not answer")
            )
            expect(page.locator("#pulse")).to_contain_text("Not monitoring")
            check_page(page)
