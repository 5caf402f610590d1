"""`pdf_report`, measured on the pages that a PDF viewer's library reads from it."""

import re

import numpy as np
import pytest

from streamer.protocol.leads import STANDARD_LEADS
from streamer.reports.examples import MOST_SYMPTOMS, choose_examples
from streamer.reports.filtering import without_wander
from streamer.reports.pages.fonts import REGULAR, runs
from streamer.reports.pages.scripts import as_drawn
from streamer.reports.pdf import pdf_report
from streamer.reports.survey import Survey
from tests.reports.reading import pages_of, pulses_and_traces, text_of
from tests.reports.stays import NOON_S, Stay, episode, symptom, windows
from tests.support import only, simulated


def spikes(*heights_uv):
    """Return a signal with a spike at each half second, on an offset that drifts."""

    def signal(times_s):
        spike = np.exp(-(((times_s % 1 - 0.5) / 0.015) ** 2))
        return np.outer(spike, heights_uv) + (200_000 + 300 * times_s)[:, None]

    return signal


def strips_page(**keys):
    return pages_of(pdf_report(Stay(list(windows(20, 30)), **keys)))[1]


@pytest.mark.parametrize("fs_hz", [128, 250.5, 1000])
def test_strips_are_true_to_scale(fs_hz):
    page = strips_page(signal=spikes(1500, -3000), leads=("II", "V1"), fs_hz=fs_hz)
    pulses, traces = pulses_and_traces(page)
    for pulse, (trace,), height_mm in zip(pulses, traces, (15, -30), strict=True):
        assert pulse[3] - pulse[1] == pytest.approx([5, -10], abs=0.01)
        x, up = trace[:, 0] - trace[0, 0], pulse[0, 1] - trace[:, 1]
        assert x[-1] == pytest.approx(250, abs=0.3)
        tips = [np.argmax(abs(up) * (x // 25 == second)) for second in range(10)]
        assert x[tips] == pytest.approx(12.5 + 25 * np.arange(10), abs=0.15)
        assert up[tips] == pytest.approx([height_mm] * 10, rel=0.025)


def test_the_grid_and_the_beat_labels_are_where_the_trace_is():
    page = pages_of(pdf_report(Stay(list(windows(20, 30, labels={24: "V"})), signal=spikes(900))))[
        1
    ]
    _, ((trace,), *_) = pulses_and_traces(page)
    row = page.render(scale=10 * 25.4 / 72).to_numpy()[round(10 * trace[0, 1]) + 45, :, 1]
    lines = np.flatnonzero((row[1:] < 250) & (row[:-1] >= 250)) / 10
    assert len(lines) == 261 and np.diff(lines) == pytest.approx(1, abs=0.25)
    text = page.get_textpage()
    left, _, right, _ = text.get_charbox(text.get_text_range().index("N V N") + 2)
    assert (left + right) / 2 * 25.4 / 72 == pytest.approx(trace[0, 0] + 4.5 * 25, abs=0.3)


def test_a_gap_stays_a_gap():
    def signal(times_s):
        samples = spikes(1000)(times_s) - 400_000 * (times_s > 24)[:, None]
        samples[(times_s > 23) & (times_s < 25)] = np.nan
        return samples

    page = strips_page(signal=signal)
    _, ((before, after),) = pulses_and_traces(page)
    assert after[0, 0] - before[-1, 0] == pytest.approx(50, abs=0.2)
    assert np.ptp(np.vstack([before, after])[:, 1]) < 14 and "no signal" in text_of(page)


@pytest.mark.parametrize("count", [1, 3, 6, 12, 15])
def test_every_lead_fits_the_page_at_the_same_gain(count):
    leads = STANDARD_LEADS[:count]
    page = strips_page(signal=spikes(*[2000] * count), leads=leads)
    _, traces = pulses_and_traces(page)
    assert len(traces) == count + (count > 3) and set(leads) <= set(text_of(page).split())
    for (trace,) in traces:
        assert np.ptp(trace[:, 1]) == pytest.approx(20, rel=0.03)
        assert 20 < trace[:, 1].min() < trace[:, 1].max() < 190
    assert "Cut off" not in text_of(page)


def test_a_trace_that_is_too_tall_is_cut_off_and_says_so():
    page = strips_page(signal=spikes(*[9000] * 12), leads=STANDARD_LEADS[:12])
    assert np.ptp(pulses_and_traces(page)[1][0][0][:, 1]) == pytest.approx(90, rel=0.03)
    assert "Cut off at the paper's edge" in text_of(page)


@pytest.mark.parametrize("rate_bpm", [40, 70, 140])
def test_the_filters_remove_wander_and_mains_and_keep_the_st_level(rate_bpm):
    patient = {"rate_bpm": rate_bpm, "noise_uv": 0, "variability": 0, "episode_s": (0, 999)}
    clean = only(simulated(80, **patient), "V4")[-7500:, 0]
    times_s = np.arange(len(clean)) / 500
    raw = clean + 3e5 + 500 * np.sin(0.3 * times_s) + 300 * np.sin(2 * np.pi * 50 * times_s)
    error = (without_wander(raw, 500) - clean)[1250:-1250]
    assert np.abs(error[100:] - error[:-100]).max() < 25  # from the PR segment to the ST point


def test_the_worst_of_each_finding_is_shown_where_it_is_worst():
    def changed(start_s):
        rate_bpm = {100: 155, 200: 160, 230: 205, 300: 38, 400: 35, 420: 28}.get(start_s, 60)
        change_uv = -400.0 if 525 <= start_s <= 535 else -100.0 * (start_s >= 500)
        return {"heart_rate_bpm": rate_bpm, "st_change_uv": {"II": change_uv}}

    fast, slow = {"heart_rate_bpm": 155, "limit_bpm": 150}, {"heart_rate_bpm": 38, "limit_bpm": 40}
    changes = [
        *episode("a", "extreme_rate", 100, 10, 155, **fast),
        *episode("b", "extreme_rate", 200, 50, 205, **fast),
        *episode("c", "extreme_rate", 300, 10, 38, **slow),
        *episode("d", "extreme_rate", 400, 40, 28, **slow),
        *episode("e", "ventricular_tachycardia", 20, 3, 140),
        *episode("f", "ventricular_tachycardia", 60, 6, 170),
        *episode("g", "st_episode", 500, 60, -400, leads=["II"], peak_uv=-100),
    ]
    stay = Stay(list(windows(0, 600, changed=changed)), changes)
    examples = choose_examples(Survey(stay), stay.clock)
    assert {title: each.start.at_s for each in examples for title, _ in each.findings} == {
        "Longest ventricular tachycardia": 58,
        "ST episode with the deepest depression": 530,
        "Before the ST episode of 12:08:20": 490,
        "Fastest rate": 230,
        "Fastest episode of extreme rate": 230,
        "Slowest rate": 420,
        "Slowest episode of extreme rate": 420,
        "Opening ECG": 0,
    }


def test_every_page_has_the_patient_its_number_and_the_notice_and_no_codes():
    changes = [symptom(20 * number, f"note {number}") for number in range(1, 21)]
    for number in range(200):
        changes += episode(f"p{number}", "poor_signal" if number else "no_beats", 2 * number, 1)
    quality = {"ok": True, "reasons": ["no_model"], "warnings": ["highpass_may_distort_st"]}
    stay = Stay(list(windows(0, 600, quality=quality)), changes, utc_offset_min=60)
    stay.signal, stay.fs_hz = spikes(1000), 100
    texts = [text_of(page) for page in pages_of(pdf_report(stay))]
    for number, text in enumerate(texts, 1):
        assert "Patient: Ada" in text and f"page {number} of {len(texts)}" in text
        assert "not a medical device" in text and not re.search(r"[a-z]_[a-z]", text)
    assert "2026-01-05 13:00:00" in texts[0] and "20 marked" in texts[0]
    whole = " ".join(texts)
    assert whole.count("Symptom marked at") == MOST_SYMPTOMS and "13:06:40 note 20" in whole
    assert "20 most severe and longest of 199" in whole and "No beats (urgent)" in whole


@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("<b>Zoë</b> &amp; (a\\) %s {0}", None),
        ("Жанна Ελένη", None),
        ("山田 さくら 김민수", None),
        ("आशा", None),
        ("a\x00b\nc\u202ed\ud800", "a b cd\ufffd"),
    ],
)
def test_a_user_s_text_stays_text(text, read):
    stay = Stay(list(windows(0, 60)), [symptom(30, text)], patient=text, signal=spikes(900))
    stay.leads = (text,)
    texts = [text_of(page) for page in pages_of(pdf_report(stay))]
    assert all(f"Patient: {read or text}" in each for each in texts)
    assert f"12:00:30 {read or text}" in texts[-1]


def test_a_symptom_has_all_leads_at_its_mark_and_one_before_it():
    stay = Stay(
        changes=[symptom(100, "pain")], signal=spikes(*[900] * 12), leads=STANDARD_LEADS[:12]
    )
    page = pages_of(pdf_report(stay))[1]
    assert len(pulses_and_traces(page)[1]) == 1 + 13
    assert re.search("Symptom marked at 12:01:40 pain .*12:01:25 .*12:01:35", text_of(page))


def test_an_emoji_is_drawn_as_its_name():
    assert runs("a \U0001f630", REGULAR) == [(REGULAR, "a [face with open mouth and cold sweat]")]


def test_arabic_and_hebrew_are_drawn_from_the_right():
    assert as_drawn("1 \u05d0\u05d1 \u05d2 x") == "1 \u05d2 \u05d1\u05d0 x"
    assert as_drawn("\u0639\u0644\u064a") == "\ufef2\ufee0\ufecb"  # final, medial, initial


def test_long_text_stays_on_the_page():
    stay = Stay(list(windows(0, 60)), [symptom(30, "w" * 5000)], patient="W" * 256, device="d" * 64)
    for page in pages_of(pdf_report(stay)):
        text = page.get_textpage()
        boxes = np.array([text.get_rect(n) for n in range(text.count_rects())]) * 25.4 / 72
        assert boxes[:, 2].max() < 279 and boxes[:, 1].min() > 7


@pytest.mark.parametrize("signal", [None, lambda times_s: np.full((len(times_s), 1), np.nan)])
def test_it_says_so_if_the_ecg_is_not_kept(signal):
    page = strips_page(signal=signal)
    assert "No ECG to show" in text_of(page) and pulses_and_traces(page) == ([], [])


@pytest.mark.parametrize("to_s", [NOON_S, NOON_S + 7 * 86_400])
def test_a_span_without_results_gives_one_page(to_s):
    (page,) = pages_of(pdf_report(Stay(to_s=to_s, patient=None)))
    assert "Patient: not named" in text_of(page) and "Heart rate Not judged" in text_of(page)
