"""The review page in a real browser, on one real service."""

import re
import zipfile
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect

from streamer import open_recording
from tests.brokers import Peer, Served, wait_for
from tests.support import frames_of, only, simulated

FS, LEADS, ZONE = 250, ("I", "II", "V2", "V5"), "Asia/Kolkata"
WORDS = "<img src=x onerror=alert(1)> dizzy"

# The present wearer's ECG begins at 23:59:00, so its second 60 is midnight.
START_S = datetime.fromisoformat("2026-01-05T23:59:00+05:30").timestamp()
MARK_S, LOST_S, RESTART_S = 130, range(30, 50), 180
CLEAN = only(simulated(220, FS, episode_s=(90, 999)), *LEADS)
SENT = CLEAN + np.rint(5000 + 400 * np.sin(np.arange(len(CLEAN)) / FS * 0.9))[:, None]
EARLIER = only(simulated(30, FS, rate_bpm=50, variability=0), *LEADS)


def dated(signal, start_s, session):
    frames = frames_of(signal, FS, FS, LEADS, session, last=False)
    return [replace(frame, time_us=round(1e6 * (start_s + n))) for n, frame in enumerate(frames)]


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    service = Served(folder, "--state", folder / "state", "--silent-after", 600)
    try:
        peer = Peer(service.wait_until_ready().port)
        slow = only(simulated(60, FS, rate_bpm=30), *LEADS)
        late = dated(np.vstack([slow, CLEAN[: 50 * FS]]), START_S, "late")
        peer.stream("home", [replace(frame, backfill=True) for frame in late])

        peer.send("bed", "profile", {"patient": "Earlier <b>one</b>"})
        peer.stream("bed", dated(EARLIER, START_S - 3600, "earlier"))
        peer.send("bed", "profile", {"patient": "Ada"})
        first = dated(SENT[: RESTART_S * FS], START_S, "first")
        peer.stream("bed", [frame for n, frame in enumerate(first) if n not in LOST_S])
        mark = {"event": "symptom", "text": WORDS, "session": "first", "index": MARK_S * FS}
        peer.send("bed", "events", mark)
        peer.stream("bed", dated(SENT[RESTART_S * FS :], START_S + RESTART_S, "second"))
        wait_for(
            lambda: [r for r in peer.got("bed", "results") if r["session"] == "second"][5:], ""
        )
        yield SimpleNamespace(service=service, peer=peer, url=f"http://127.0.0.1:{service.http}/")
        peer.close()
    finally:
        service.stop()


def review(tab, ward, at, **options):
    url = f"{ward.url}#/review/bed?at={quote(f'{at}+05:30')}"
    return tab.open(url, timezone_id=ZONE, **options)


def shows(page, times):
    expect(page.locator("svg.page")).to_have_attribute("aria-label", re.compile(f" from {times}"))


def drawn(page, lead, from_s, mm_per_s=25, mm_per_mv=10):
    """Return the sample number and the microvolts of each point of a lead's trace, as someone
    would measure them from the calibration pulse."""
    paths = page.locator(f"svg.page [data-lead={lead}]")
    text = "".join(paths.evaluate_all("all => all.map(path => path.getAttribute('d'))"))
    x_mm, y_mm = np.array(re.findall(r"[ML](\S+) ([-\d.]+)", text), float).T
    pulse = paths.first.locator("xpath=preceding-sibling::*[contains(@class, 'calibration')][1]")
    zero_mm, height_mm = map(
        float, re.match(r"M1 (\S+)h1.5v-(\d+)", pulse.get_attribute("d")).groups()
    )
    assert height_mm == mm_per_mv
    left_mm = float(page.locator("svg.page .tick").first.get_attribute("d")[1:].split()[0])
    numbers = np.rint((from_s + (x_mm - left_mm) / mm_per_s) * FS).astype(int)
    return numbers, (zero_mm - y_mm) * 1000 / mm_per_mv


def assert_is_as_sent(page, from_s, signal=SENT, **scale):
    """Only a constant for each session may differ. Return the drawn samples' numbers."""
    page.get_by_role("button", name="Wander kept").click()
    numbers, values_uv = drawn(page, "II", from_s, **scale)
    offsets_uv = np.split(values_uv - signal[numbers, 1], numbers.searchsorted([RESTART_S * FS]))
    assert len(numbers) > FS and max(np.ptp(each) for each in offsets_uv if len(each)) <= 2
    return numbers


def reading(page):
    text = page.get_by_label("Calipers' reading").inner_text().replace("\N{MINUS SIGN}", "-")
    return [float(number) for number in re.findall(r"[-+\d.]+", text)]


def test_a_symptom_s_ecg_is_found_through_the_overview(ward, tab):
    page = tab.open(f"{ward.url}#/device/bed", timezone_id=ZONE)
    page.get_by_role("link", name="Review").click()
    expect(page.locator("h1")).to_have_text("Review: bed Ada")
    expect(page.locator(".earlier")).to_be_hidden()
    expect(page.locator("[data-row='alert st_episode'] .bar")).not_to_have_count(0)
    page.locator("[data-row=symptoms] .symptom").click()
    shows(page, "00:01:05 to 00:01:16")
    expect(page.locator(".happening")).to_contain_text(f"Symptom at 00:01:10: {WORDS}")
    assert page.locator("main img").count() == 0
    assert page.locator(".marked").get_attribute("d").startswith(f"M{10 + 5 * 25} ")

    # The wander of 800 uV is gone, and the ST depression is not.
    numbers, values_uv = drawn(page, "V5", 125)
    assert np.ptp(values_uv - CLEAN[numbers, 3]) < 100
    (result,) = (r for r in ward.peer.got("bed", "results") if r["end_s"] == 135)
    st_points = np.rint((np.array(result["beats"]["j_s"][1:-1], float) + 0.08) * FS)
    st_uv = np.median(values_uv[np.isin(numbers, st_points)])
    assert st_uv < -100 and st_uv == pytest.approx(result["st_uv"]["V5"], abs=25)
    labels_mm = page.locator(".beat-label").evaluate_all(
        "all => all.map(e => +e.getAttribute('x'))"
    )
    peaks_s = [r_s for r_s in result["beats"]["r_s"] if 126 < r_s < 134]
    labels_s = [125 + (mm - 10) / 25 for mm in labels_mm]
    assert [at_s for at_s in labels_s if 126 < at_s < 134] == pytest.approx(peaks_s, abs=0.01)
    assert assert_is_as_sent(page, 125).tolist() == [*range(125 * FS, 136 * FS)]

    page.locator(".happening").get_by_role("link", name="Symptom").click()
    titles = ["Before the mark", "At the mark", "After the mark"]
    expect(page.locator(".strip b")).to_have_text(titles)
    page.get_by_role("link", name="Review the ECG around it").click()
    shows(page, "00:01:05")


def test_paging_crosses_gaps_midnight_and_sessions_at_any_scale(ward, tab):
    page = review(tab, ward, "2026-01-05T23:59:28")
    shows(page, "23:59:23")
    assert assert_is_as_sent(page, 23).max() == LOST_S.start * FS - 1
    expect(page.locator("svg.page")).to_contain_text("No signal")
    expect(page.locator("[data-row=no_signal] .gap-bar")).not_to_have_count(0)
    page.get_by_role("button", name="Later").click()
    expect(page.locator(".caption")).to_contain_text("23:59:34 to 23:59:45 AdaNo signal")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Shift+ArrowLeft")
    shows(page, "23:59:55 to 00:00:06")
    assert_is_as_sent(page, 55)
    expect(page.get_by_label("Date")).to_have_value("2026-01-06")
    expect(page).to_have_url(re.compile("at=2026-01-05T18%3A30%3A00"))

    page.get_by_label("Time", exact=True).fill("0:02")
    page.keyboard.press("Enter")
    shows(page, "00:01:55")
    assert assert_is_as_sent(page, 175).tolist() == [*range(175 * FS, 186 * FS)]
    page.get_by_label("Gain").select_option("20 mm/mV")
    page.get_by_label("Speed").select_option("50 mm/s")
    shows(page, "00:01:58 to 00:02:03")
    assert_is_as_sent(page, 178, mm_per_s=50, mm_per_mv=20)
    page.get_by_role("button", name="All 4").click()
    page.get_by_role("button", name="V2", exact=True).click()
    expect(page.locator("svg.page .lead")).to_have_text(["New session", "I", "II", "V5"])


def test_a_slow_or_failed_request_never_leaves_the_old_ecg(ward, tab):
    page, held = review(tab, ward, "2026-01-06T00:00:20"), []
    shows(page, "00:00:15")
    page.route("**/ecg?*", lambda route: held.append(route))
    page.get_by_label("Time", exact=True).fill("00:01:10")
    with page.expect_request("**/ecg?*"):
        page.keyboard.press("Enter")
    expect(page.locator(".caption")).to_contain_text("00:01:05")
    assert page.locator(".viewer .trace").count() == 0
    wait_for(lambda: page.title() and held, "the request")
    held[0].fulfill(status=503, json={"error": "the archive is away"})
    expect(page.locator(".viewer")).to_contain_text("cannot be read: the archive is away")
    assert page.locator(".viewer .trace").count() == 0
    page.unroute("**/ecg?*")
    page.get_by_role("button", name="Try again").click()
    shows(page, "00:01:05")
    tab.excuse("503")


def test_calipers_measure_by_mouse_and_by_keyboard(ward, tab):
    page = review(tab, ward, "2026-01-06T00:00:20")
    shows(page, "00:00:15")
    paper = page.locator("svg.page")
    paper.scroll_into_view_if_needed()
    box, px_per_mm = paper.bounding_box(), 96 / 25.4
    page.mouse.move(box["x"] + 200, box["y"] + 120)
    page.mouse.down()
    page.mouse.move(box["x"] + 200 + 20 * px_per_mm, box["y"] + 120 - 5 * px_per_mm, steps=3)
    page.mouse.up()
    assert reading(page) == [800, 75, 0.5]
    page.get_by_label("Gain").select_option("20 mm/mV")
    page.get_by_role("button", name="Second caliper").press("Shift+ArrowRight")
    page.keyboard.press("ArrowDown")
    assert reading(page) == [840, 71, 0.49]
    page.keyboard.press("Escape")
    assert reading(page) == []
    page.keyboard.press("Enter")
    assert str(round(reading(page)[0])) in page.locator(".interval").all_text_contents()
    page.get_by_role("button", name="Later").click()
    shows(page, "00:00:26")
    assert reading(page) == []


def test_a_span_downloads_as_it_was_sent(ward, tab, tmp_path):
    page = review(tab, ward, "2026-01-06T00:00:20")
    shows(page, "00:00:15")

    def download(name):
        with page.expect_download() as started:
            page.get_by_role("link", name=name).click()
        started.value.save_as(path := tmp_path / started.value.suggested_filename)
        return path

    edf = open_recording(download("Download EDF+"))
    np.testing.assert_allclose(edf.load(), SENT[75 * FS : 86 * FS])
    page.get_by_label("From", exact=True).fill("2026-01-05T23:59:10")
    zipfile.ZipFile(download("Download WFDB")).extractall(tmp_path / "wfdb")
    expected = SENT[: 86 * FS].copy()
    expected[LOST_S.start * FS : LOST_S.stop * FS] = np.nan
    np.testing.assert_allclose(
        open_recording(*tmp_path.glob("wfdb/*.hea")).load(), expected[10 * FS :]
    )
    for name, begins in (("PDF of the day", "18%3A30%3A00"), ("PDF of the stay", "18%3A29%3A00")):
        wanted = re.compile(rf"/bed/report\.pdf\?stay=\d+&from=2026-01-05T{begins}")
        expect(page.get_by_role("link", name=name)).to_have_attribute("href", wanted)
    page.get_by_label("From", exact=True).fill("2020-01-01T00:00:01")
    page.get_by_role("link", name="Download EDF+").click()
    expect(page.locator(".download")).to_contain_text(re.compile("Not downloaded: .* 366 days"))
    tab.excuse("400")
    page.get_by_label("From", exact=True).fill("2026-01-07T00:00:01")
    expect(page.locator(".download")).to_contain_text("Give a start, and a later end")


def test_on_a_phone_an_earlier_wearer_is_marked_and_measured_by_touch(ward, tab):
    page = review(tab, ward, "2026-01-06T00:00:20", width=360, has_touch=True)
    page.get_by_role("combobox", name=re.compile("^Stay")).select_option(index=1)
    expect(page.locator("h1")).to_have_text("Review: bed Earlier <b>one</b>")
    expect(page.locator(".earlier")).to_contain_text("An earlier wearer")
    expect(page.locator(".caption")).to_contain_text("Earlier wearer")
    page.get_by_label("Time", exact=True).fill("22:59:20")
    page.get_by_role("button", name="Go").tap()
    shows(page, "22:59:18 to 22:59:23")
    assert_is_as_sent(page, 18, EARLIER)
    expect(page.locator("[data-row=symptoms]")).to_contain_text("Symptoms 0")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.get_by_role("button", name="Calipers", exact=True).tap()
    assert reading(page)[:2] == pytest.approx([1200, 50], abs=4)
    box = page.get_by_role("button", name="Second caliper").bounding_box()
    x, y, screen = box["x"] + 10, box["y"] + 10, page.context.new_cdp_session(page)
    # Here a second is 60 pixels, and a millivolt 24.
    for kind, points in [("Start", [(x, y)]), ("Move", [(x + 30, y - 24)]), ("End", [])]:
        touches = [{"x": x, "y": y} for x, y in points]
        screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": touches})
    expect(page.get_by_label("Calipers' reading")).to_contain_text("35 bpm, +1.00 mV")

    page.goto(f"{ward.url}#/review/bed?stay=999999")
    expect(page.locator("main")).to_contain_text("Nothing is kept of that stay")


def test_an_alert_from_late_data_waits_on_the_ward_until_it_is_seen(ward, tab):
    page = tab.open(ward.url, timezone_id=ZONE)
    row = page.locator("tr[data-device=home]")
    row.get_by_role("link", name="Extreme rate, found in late data").click()
    expect(page.get_by_role("button", name="Mark as seen")).to_be_visible()
    page.get_by_role("link", name="Review the ECG around it").click()
    expect(page.locator(".happening")).to_contain_text("Extreme rate, found in late data")

    page.get_by_role("link", name="Ward").click()
    expect(row.locator(".attention")).to_contain_text("Ended unseen")
    row.get_by_role("button", name="Mark as seen").click()
    page.get_by_label("Your name").fill("Grace")
    page.keyboard.press("Enter")
    expect(row).not_to_contain_text("Extreme rate")
