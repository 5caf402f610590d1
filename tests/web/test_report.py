"""`analyze --report`: the file, and what a browser makes of it."""

import json

import pytest
import wfdb
from playwright.sync_api import expect
from typer.testing import CliRunner

from streamer.cli import app
from tests.support import SAMPLE_DICOM, only, simulated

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
    entry = night.locator(".alerts li", has_text="st_episode")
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
        assert report.read_text().count("st_episode (urgent)") == cycles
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
