"""Real recordings on which the monitor once went wrong.

The shipped models have learned from these patients. So these tests guard the behaviour, and only
the cross-validated figures say how well it holds on new patients.
"""

import numpy as np
import pytest

from streamer import open_recording
from streamer.training.data.rhythm.databases import read_reference
from tests.support import analyse, changes

FS = 360


@pytest.fixture(scope="module")
def mitdb(data):
    def read(name, start_s, stop_s):
        """Return an excerpt, and its reference beats."""
        header = data("mitdb") / f"{name}.hea"
        beats_s = read_reference(header, FS, stop_s).beats_s
        signal = open_recording(header).load()[start_s * FS : stop_s * FS]
        return signal, beats_s[(beats_s > start_s) & (beats_s < stop_s)] - start_s

    return read


def monitor(signal, columns):
    return analyse(signal[:, columns], FS, ("ECG", "V1")[: len(columns)])


one_or_two_leads = pytest.mark.parametrize("columns", [[0], [0, 1]], ids=["one lead", "two leads"])


@one_or_two_leads
def test_the_flutter_of_207_is_urgent_and_no_technical_fault(mitdb, columns):
    alerts = monitor(mitdb("207", 1440, 1645)[0], columns)[1]
    onset_s = 1540.8 - 1440
    lethal = [a for a in alerts if a.kind.startswith("ventricular_") and a.severity == "urgent"]
    assert onset_s < lethal[0].at_s <= onset_s + 15
    assert ("ventricular_fibrillation", "raised") in changes(alerts)
    assert "poor_signal" not in {alert.kind for alert in alerts}


@pytest.mark.parametrize(
    ("name", "span_s", "kind"),
    [
        ("205", (240, 330), "ventricular_tachycardia"),
        ("223", (500, 640), "ventricular_tachycardia"),
        ("201", (0, 120), "atrial_fibrillation"),
    ],
)
@one_or_two_leads
def test_the_arrhythmias_of_its_neighbours_alert(mitdb, name, span_s, kind, columns):
    alerts = monitor(mitdb(name, *span_s)[0], columns)[1]
    assert (kind, "raised") in changes(alerts)
    assert {"st_episode", "poor_signal"}.isdisjoint(alert.kind for alert in alerts)


@one_or_two_leads
@pytest.mark.parametrize("from_s", [0, 60])
def test_the_p_waves_of_108_are_no_beats(mitdb, from_s, columns):
    signal, beats_s = mitdb("108", 0, 100)
    for r_s in beats_s[beats_s > from_s]:
        start, stop = np.clip([int((r_s - 0.08) * FS), int((r_s + 0.5) * FS)], 0, len(signal) - 1)
        signal[start:stop] = np.linspace(signal[start], signal[stop], stop - start)
    results, alerts = monitor(signal, columns)
    (stopped,) = [alert for alert in alerts if alert.kind == "no_beats"]
    assert stopped.at_s <= from_s + 15
    after = [result for result in results if result.start_s >= from_s]
    assert {result.heart_rate_bpm for result in after} == {None}
    assert sum(result.rhythm == "asystole" for result in after) >= 0.9 * len(after)


@one_or_two_leads
def test_the_bigeminy_of_106_keeps_its_rate(mitdb, columns):
    signal, beats_s = mitdb("106", 746, 866)
    results, alerts = monitor(signal, columns)
    for result in results:
        inside_s = beats_s[(beats_s >= result.start_s) & (beats_s < result.end_s)]
        assert result.heart_rate_bpm == pytest.approx(60 / np.diff(inside_s).mean(), abs=6)
    assert {alert.kind for alert in alerts} <= {"ischemia_pattern"}


def test_running_sets_off_no_fibrillation_and_at_most_one_other_rhythm_alert(data):
    kinds = []
    for header in sorted(data("motion").glob("*_01_run.hea")):
        recording = open_recording(header)
        alerts = analyse(recording.load(), recording.fs_hz, ("ECG",), max_rate_bpm=220)[1]
        kinds += [a.kind for a in alerts if a.state == "raised" and a.kind != "poor_signal"]
    assert kinds in ([], ["ventricular_tachycardia"])
