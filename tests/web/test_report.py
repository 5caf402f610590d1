"""`analyze --report`: the file, and what a browser makes of it."""

import json
import re

import numpy as np
import pytest
import wfdb
from playwright.sync_api import expect
from typer.testing import CliRunner

from streamer.cli import app
from streamer.protocol.leads import TWELVE_LEADS
from tests.reports.reading import pages_of, pulses_and_traces, text_of
from tests.support import SAMPLE_DICOM, frames_of, only, simulated

MARKUP = "<img src=x onerror=alert(1)></script>"


def analyze(*arguments):
    return CliRunner().invoke(app, ["analyze", *map(str, arguments)])


def write_record(folder, name, signal, leads):
    count = len(leads)
    scale = {"fmt": ["16"] * count, "adc_gain": [1000] * count, "baseline": [0] * count}
    wfdb.wrsamp(name, 125, ["mV"] * count, leads, signal / 1000, write_dir=folder, **scale)
    return folder / f"{name}.hea"


def test_a_report_shows_the_views_offline_and_prints_to_scale(tmp_path, tab):
    signal = only(simulated(330, 125, episode_s=(100, 180)), "I", "II", "V5")
    record = write_record(tmp_path, "night", signal, ["I", "II", "<b>ECG</b>"])
    (profile := tmp_path / "profile.json").write_text(json.dumps({"patient": MARKUP}))
    options = "--profile", profile, "--start", "2026-01-05T10:00+01:00", "--json"
    report = tmp_path / "report.html"
    run = analyze(record, tmp_path / "absent.hea", SAMPLE_DICOM, *options, "--report", report)
    assert run.exit_code == 2 and run.stdout == analyze(record, SAMPLE_DICOM, *options).stdout

    page = tab.open(report.as_uri())
    expect(page.locator("body[data-drawn]")).to_be_attached()
    night, sample = page.locator(".recording").all()
    expect(page.get_by_text("Not analysed: absent.hea")).to_be_visible()
    expect(page.locator("footer")).to_contain_text("not a medical device")
    expect(night.locator(".summary")).to_contain_text(MARKUP)
    expect(night.locator(".median").last).to_contain_text("<b>ECG</b>")
    expect(night.locator(".trends .shade.urgent")).to_have_count(1)
    expect(night.locator(".hrv")).to_contain_text("RMSSD")
    entry = night.locator(".alerts li", has_text="ST episode")
    expect(entry).to_contain_text("2026-01-05 10:01:4")
    episode = page.locator(entry.get_by_role("link").get_attribute("href"))
    expect(episode.locator(".strip b")).to_have_text(["Before", "At the onset", "When raised"])
    expect(episode.locator("h2").first).to_contain_text("2026-01-05 10:01:4")
    expect(sample.locator(".median")).to_have_count(12)
    expect(sample.locator(".loop")).to_have_count(2)

    # The drawn lead II spans as many millimetres as the recording's does tenths of a millivolt.
    page.emulate_media(media="print")
    trace = night.locator(".trace[data-lead=II]").first
    box = trace.evaluate("path => path.getBoundingClientRect().toJSON()")
    assert box["width"] * 25.4 / 96 == pytest.approx(250, abs=0.5)
    span_uv = signal[:1250, 1].max() - signal[:1250, 1].min()
    assert box["height"] * 25.4 / 96 == pytest.approx(span_uv / 100, rel=0.08)
    assert tab.requests == [report.as_uri()] and page.locator("img").count() == 0


def test_its_size_does_not_follow_the_number_of_alerts(tmp_path):
    cycle, sizes = only(simulated(240, 125, episode_s=(100, 160)), "I", "II"), []
    for cycles in (5, 20):
        signal = cycle[None].repeat(cycles, 0).reshape(-1, 2)
        report = tmp_path / "report.html"
        assert analyze(write_record(tmp_path, "r", signal, ["I", "II"]), "--report", report).stdout
        assert report.read_text().count("ST episode (urgent)") == cycles
        sizes.append(report.stat().st_size)
    assert sizes[1] < 1.15 * sizes[0] < 500_000


def test_a_path_that_cannot_be_used_is_named_and_nothing_is_overwritten(tmp_path):
    (precious := tmp_path / "record.hea").write_text("kept")
    (earlier := tmp_path / "earlier.html").write_text("kept")
    for path, cause in (
        (tmp_path, "is a folder"),
        (precious, "would overwrite"),
        (tmp_path / "absent" / "report.html", "cannot write the report"),
    ):
        run = analyze(SAMPLE_DICOM, "--report", path)
        assert (run.exit_code, run.stdout) == (2, "") and cause in run.stderr
    assert analyze(tmp_path / "absent.hea", "--report", earlier).exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept", "kept"]


def test_the_strongest_alerts_have_their_ecg_in_both_directions_and_codes_are_words(tmp_path, tab):
    rates_bpm = 70, 155, 70, 160, 190, 70, 36, 70, 35, 28
    signal = np.vstack([simulated(30, 125, rate_bpm=bpm, variability=0) for bpm in rates_bpm])
    record = write_record(tmp_path, "r", only(signal, "V1"), ["V1"])
    assert "no_model" in analyze(record, "--report", tmp_path / "r.html").stdout
    page = tab.open((tmp_path / "r.html").as_uri())
    expect(page.locator("body[data-drawn]")).to_be_attached()
    alerts = page.locator(".alerts li", has_text="Extreme rate").all()
    assert [each.get_by_role("link").count() for each in alerts] == [0, 1, 0, 1]
    for title, rate in ("fastest rate", "190 bpm"), ("slowest rate", "28 bpm"):
        expect(page.locator(".part", has_text=title).locator(".strip")).to_contain_text(rate)
    text = page.locator("main").inner_text()
    assert "no model fits these leads" in text and not re.search(r"[a-z]_[a-z]", text)


def printed_strips(page, paper):
    """Print, and check that each strip is whole, true to scale, and on the page of its title.
    Return the text of the pages that have strips, and the traces on them."""
    texts, found = [], []
    for sheet in pages_of(page.pdf(format=paper, landscape=True)):
        pulses, traces = pulses_and_traces(sheet)
        if not pulses:
            assert not re.search(r"From \d", text_of(sheet))
            continue
        assert re.search(r"From \d", text_of(sheet))
        width_mm, height_mm = (points * 25.4 / 72 for points in sheet.get_size())
        for pulse, (trace,) in zip(pulses, traces, strict=False):
            assert pulse[3] - pulse[1] == pytest.approx([5, -10], abs=0.05)
            assert np.ptp(trace[:, 0]) == pytest.approx(250, abs=0.5)
            assert trace.min() > 7 and (trace.max(0) < [width_mm - 7, height_mm - 7]).all()
            found.append(trace)
        texts.append(text_of(sheet))
    return " ".join(texts), found


def test_twelve_leads_print_under_their_own_title(tmp_path, tab):
    record = write_record(tmp_path, "r", simulated(10, 125), list(TWELVE_LEADS))
    analyze(record, "--report", tmp_path / "r.html")
    page = tab.open((tmp_path / "r.html").as_uri())
    page.get_by_role("button", name="All 12").click()
    for paper in ("A4", "Letter"):
        assert len(printed_strips(page, paper)[1]) == 12


def test_the_patient_s_page_prints_the_newest_ecg_to_scale(serve, connect, tab):
    service = serve("--silent-after", 600).wait_until_ready()
    signal = simulated(62, 125)
    signal[45 * 125 :] *= 1.5
    peer, frames = connect(service.port), frames_of(signal, 125, 125, last=False)
    peer.stream("bed", frames[:12])
    page = tab.open(f"http://127.0.0.1:{service.http}/#/device/bed")
    expect(page.locator(".live .paper")).to_have_attribute("aria-label", re.compile("0:00:10"))
    text, traces = printed_strips(page, "A4")
    assert "From 0:00:00" in text and len(traces) == 3

    page.get_by_role("button", name="Freeze").click()
    peer.stream("bed", frames[12:])
    page.wait_for_function(
        "() => document.querySelector('.readout').textContent.startsWith('0:01')"
    )
    text, _ = printed_strips(page, "A4")
    assert "Frozen" in text and "From 0:00:00" in text
    assert page.locator(".live .scroller").evaluate("paper => paper.scrollLeft") > 1000

    page.get_by_role("button", name="All 12").click()
    page.get_by_role("button", name="Freeze").click()
    text, traces = printed_strips(page, "Letter")
    assert "From 0:00:50" in text and "Frozen" not in text and len(traces) == 12
    span_uv = np.ptp(only(signal, "II")[50 * 125 : 60 * 125])
    assert np.ptp(traces[1][:, 1]) == pytest.approx(span_uv / 100, rel=0.08)
    expect(page.locator(".live .paper")).to_have_count(1)
