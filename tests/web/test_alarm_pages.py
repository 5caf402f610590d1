"""Sound, admission, limits, pauses and verdicts, at the width of a desk and of a phone."""

import re
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from tests.brokers import wait_for
from tests.clinic.staff import mark_symptom
from tests.web.shift import DESK, PHONE, Shift, check_page, start_service

MARKUP = "<img src=x onerror=alert(1)>"
# Notes each tone that is started, by the node that all of its burst's tones feed.
LISTEN = """
window.bursts = [];
const { start, stop } = OscillatorNode.prototype, { connect } = AudioNode.prototype;
AudioNode.prototype.connect = function (to) {
  if (to instanceof AudioDestinationNode) bursts.push([]);
  return connect.call(this, to);
};
OscillatorNode.prototype.start = function (at) { bursts.at(-1).push([at]); start.call(this, at); };
OscillatorNode.prototype.stop = function (at) {
  bursts.at(-1).at(-1).push(at);
  stop.call(this, at);
};
"""
BLOCK = """
let isClicked = false;
addEventListener("click", () => { isClicked = true; }, true);
const { play } = HTMLMediaElement.prototype;
HTMLMediaElement.prototype.play = function () {
  return isClicked ? play.call(this) : Promise.reject(new DOMException("", "NotAllowedError"));
};
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    yield from start_service(tmp_path_factory.mktemp("alarms"))


@pytest.fixture(params=[DESK, PHONE])
def shift(request, service, tab):
    return Shift(service, tab, request.param)


def hear(page, pulses):
    """Wait for the next burst of this many pulses. Return their lengths, and the gaps between."""
    page.evaluate("bursts.length = 0")
    burst = wait_for(lambda: page.evaluate("n => bursts.find(b => b.length === n)", pulses), "it")
    return [end - start for start, end in burst], [b[0] - a[1] for a, b in pairwise(burst)]


def test_alerts_sound_by_priority_until_they_are_seen_and_so_does_lost_contact(shift):
    shift.admit("bed")
    shift.stream("bed")
    mark_symptom(shift.peer, shift.id("bed"))
    page = shift.open(script=LISTEN + BLOCK)
    expect(page.locator("#sound")).to_have_text("No sound: press to turn it on")
    check_page(page)
    assert page.evaluate("bursts") == []
    page.locator("#sound button").click()
    wait_for(lambda: page.evaluate("bursts.length"), "the warning")
    assert [len(burst) for burst in page.evaluate("bursts")] == [3]

    shift.press("Silence for 2 min")
    expect(page.locator("#sound")).to_contain_text("Silent until")
    shift.stream("bed", rate_bpm=185)  # a new alert ends the silence
    lengths_s, gaps_s = hear(page, 10)
    x_s, pulse_s = gaps_s[0], lengths_s[0]
    assert 0.075 <= pulse_s <= 0.2 and 0.05 <= x_s <= 0.125 and 0.35 <= gaps_s[4] <= 1.3
    assert gaps_s[:4] == pytest.approx([x_s, x_s, 2 * x_s + pulse_s, x_s]) == gaps_s[5:]

    for alert in shift.admin.row(shift.id("bed"))["alerts"]:
        shift.command("bed", "acknowledge", alert=alert["id"])
    expect(page.locator("#sound")).to_have_text("Test sound")
    page.evaluate("void (window.fetch = () => Promise.reject(new TypeError()))")
    hear(page, 10)
    expect(page.locator("#trouble")).to_contain_text("Connection lost")


def test_a_patient_is_admitted_and_limits_and_pauses_show_on_the_ward(shift):
    page, device = shift.open(), shift.id("bed")
    shift.press("Admit a patient")
    dialog = page.get_by_role("dialog")
    for label, text in (("Device", device), ("Patient", MARKUP), ("Age", "61")):
        dialog.get_by_label(label).fill(text)
    check_page(page)
    shift.confirm("Admit")
    shift.row("bed").get_by_role("link", name=MARKUP).click()
    expect(page.locator(".heading")).to_contain_text(f"61 years, {shift.ward}")

    shift.press("Limits")
    dialog.get_by_label("Lowest rate").fill("160")
    shift.press("Set limits", dialog)
    expect(dialog).to_contain_text(
        "Not done: the lower rate limit, 160 bpm, must be below the upper"
    )
    shift.tab.excuse("400")
    dialog.get_by_label("Lowest rate").fill("")
    dialog.get_by_label("Highest rate").fill("100")
    check_page(page)
    shift.confirm("Set limits")
    expect(page.get_by_role("button", name="Limits")).to_be_focused()
    shift.press("Pause alerts")
    dialog.get_by_text("Choose the alerts").click()
    check_page(page)
    shift.confirm("Pause")

    shift.peer.send(device, "profile", {"muted": ["pause"]})
    shift.stream("bed", rate_bpm=120)
    page.get_by_role("link", name="Ward", exact=True).click()
    expect(shift.row("bed").locator(".attention")).to_have_text("⊘ Alerts off")
    expect(shift.row("bed").locator(".tag")).to_have_text(
        [
            re.compile(r"Paused until [\d:]+: all but No beats, Ventricular fibrillation$"),
            "⊘ Muted: Pause",
            "Limits: high 100 bpm",
        ]
    )
    check_page(page)
    page.go_back()
    shift.press("Resume alerts")
    shift.confirm("Resume alerts")
    assert shift.alerts("bed") == []
    shift.stream("bed", rate_bpm=120)
    expect(page.locator("[data-kind=extreme_rate]")).to_contain_text("above the limit of 100")
    check_page(page)

    shift.press("Admit")
    dialog.get_by_label("Patient").fill("Ben")
    expect(dialog).to_contain_text(f"This discharges {MARKUP}")
    shift.confirm("Admit")
    expect(page.locator("h1")).to_contain_text("Ben")
    expect(page.get_by_text("Limits:")).to_have_count(0)


def test_a_muted_patient_at_185_does_not_read_no_alert_or_learning(shift):
    shift.admit("bed")
    shift.peer.send(shift.id("bed"), "profile", {"muted": ["extreme_rate"]})
    page = shift.open()
    shift.stream("bed", rate_bpm=185)
    expect(shift.row("bed")).to_contain_text(re.compile("Alerts off.*18[456].*Muted: Extreme rate"))
    shift.stream("bed", rate_bpm=165)
    expect(shift.row("bed").locator(".st")).to_have_text("not judged: rate over 150 bpm")
    shift.row("bed").get_by_role("link").click()
    expect(page.locator(".beats")).to_contain_text("none is learned at a rate over 150 bpm")


def test_alerts_are_judged_from_the_queue_and_an_old_one_says_whose_it_is(shift):
    stay = shift.admit("bed", "Ann")
    shift.stream("bed", rate_bpm=185)
    mark_symptom(shift.peer, shift.id("bed"))
    shift.admit("bed", "Ben")
    page = shift.open("alerts")
    expect(page.locator(".log li").last).to_contain_text("Ann Earlier wearer")
    link = page.locator(".log li").last.get_by_role("link", name=shift.id("bed"))
    expect(link).to_have_attribute("href", f"#/review/{shift.id('bed')}?stay={stay}")
    check_page(page)

    page.get_by_role("link", name="Verdicts").click()
    expect(page.locator(".log li")).to_have_count(2)
    check_page(page)
    page.get_by_role("link", name="Extreme rate").click()
    expect(page.locator("h1")).to_contain_text("Ann")
    expect(page.get_by_text("This alert is about an earlier wearer.")).to_contain_text(
        "worn by Ben"
    )
    page.get_by_label("False alert").check()
    page.get_by_label("Note").fill(MARKUP)
    shift.press("Save verdict")
    expect(page.locator(".alert")).to_contain_text(f"False alert, says {shift.nurse}: {MARKUP}")
    check_page(page)
    page.get_by_role("link", name="Next alert without a verdict").click()
    expect(page.locator("h1")).to_contain_text("Symptom")

    page.get_by_role("link", name="Verdicts").click()
    expect(page.locator(".log li")).to_have_count(1)
    shift.press("With one")
    expect(page.locator(".log li")).to_contain_text(re.compile("Extreme rate.*False alert"))
    page.goto(shift.url(f"review/{shift.id('bed')}?stay={stay}"))
    expect(page.locator(".viewer svg").first).to_be_visible()
    check_page(page)
