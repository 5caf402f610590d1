"""Rhythms and beat labels on the dashboard and in a report, in a real browser."""

import re

from playwright.sync_api import expect

from tests.support import frames_of, only, simulated
from tests.writers import run, write_wfdb


def strap(seconds, **patient):
    return frames_of(only(simulated(seconds, 250, **patient), "II"), 250, 250, ("ECG",), last=False)


def test_the_ward_and_the_patient_s_page_show_the_rhythm(serve, connect, tab):
    service = serve("--silent-after", 600).wait_until_ready()
    peer, page = connect(service.port), tab.open(f"http://127.0.0.1:{service.http}/")
    peer.stream("paced", strap(60, rhythm="paced"))
    peer.stream("dying", strap(40, rhythm="ventricular_fibrillation", rhythm_s=(20, 99)))
    peer.stream("ectopic", strap(33, rhythm="bigeminy"))
    rows = page.locator("tbody tr")
    expect(rows.first).to_contain_text(re.compile("Urgent.*dying.*Ventricular fibrillation"))
    expect(rows.filter(has_text="paced")).to_contain_text(
        re.compile("No alert.*Paced.*ST not judged")
    )

    page.get_by_role("link", name="ectopic").click()
    expect(page.locator(".live .beat-label.V").first).to_have_text("V")
    expect(page.locator(".live .beat-label.N").first).to_have_text("N")
    expect(page.locator("section.rhythm")).to_contain_text(
        re.compile(r"AF burden0\.0%.*Ventricular1\d")
    )


def test_a_report_shows_labels_rhythm_and_totals(tmp_path, tab):
    signal = only(simulated(60, rhythm="ventricular_tachycardia", rhythm_s=(30, 34)), "II")
    run("analyze", write_wfdb(tmp_path / "r", signal, ("ECG",)), "--report", tmp_path / "r.html")
    page = tab.open((tmp_path / "r.html").as_uri())
    expect(page.locator(".summary")).to_contain_text(
        re.compile("AF burden.*Runs1 of 3.*Pausesnone")
    )
    strip = page.locator(".strip", has_text="Rhythm: Ventricular tachycardia").first
    assert strip.locator(".beat-label.V").count() >= 5
