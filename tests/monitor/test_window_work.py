"""The short cuts that the detectors and the result take, against the plain ways."""

from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from streamer import Result
from streamer.dsp.beats.delineation import Waves
from streamer.dsp.beats.median_beat import BEAT_LENGTH, R_INDEX, MedianBeat
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.kernels.row_alignment import ABSENT, align_rows
from streamer.features.hrv import _resample
from streamer.monitor.alerts import AlertTracker
from streamer.monitor.baseline.learning import Baseline
from streamer.monitor.baseline.window_beat import WindowBeat
from streamer.monitor.link.lag import with_lag
from streamer.monitor.reports import Finding, Recovery, SignalTime
from streamer.protocol.alert_kinds import ST_EPISODE
from tests.support import analyse, simulated

SAMPLES = np.arange(BEAT_LENGTH)


def drawn_beat(heights_uv, centre=R_INDEX):
    """Return a QRS on a slope, so that both ends have their own level."""
    return as_signal(
        np.outer(heights_uv, np.exp(-(((SAMPLES - centre) / 5) ** 2)) + SAMPLES / 2000)
    )


@pytest.mark.parametrize("lag", [-17.5, -8, -0.3, 0, 0.4, 9.7, 17])
def test_aligning_shifts_every_sample_of_the_chosen_rows(lag):
    beat, template = drawn_beat([900, 50, -400], R_INDEX + lag), drawn_beat([-400, 700, 900])
    shifted, found = align_rows(beat, np.array([2, ABSENT, 0]), template, np.arange(3), R_INDEX)
    assert found == pytest.approx(lag, abs=0.05)
    expected = [np.interp(SAMPLES + found, SAMPLES, beat[row]) for row in (2, 0)]
    assert shifted[[0, 2]] == pytest.approx(np.array(expected), abs=1e-3)
    assert np.isnan(shifted[1]).all()


def test_while_a_late_lead_is_learned_only_that_lead_is_kept():
    signal = drawn_beat([900, -400, 600])
    beat = MedianBeat(signal, Waves(70, 92, 170), np.arange(9), 0.8, np.zeros(3))
    baseline = Baseline()
    for rows in [{"I": 0, "V2": 2}] * 12 + [{"I": 0, "V1": 1, "V2": 2}] * 11:
        baseline.learn(WindowBeat(beat, rows), 5.0)
    assert [each.beat.signal.shape for each in baseline.learned] == [(1, BEAT_LENGTH)] * 11
    baseline.learn(WindowBeat(beat, rows), 5.0)
    assert [each.leads for each in baseline.references] == [("I", "V2"), ("V1",)]
    assert baseline.references[1].signal[0] == pytest.approx(signal[1], abs=1)


def test_a_finding_is_described_only_for_a_new_alert():
    tracker, described = AlertTracker("bed"), []

    def report(at_s, has_worsened=False, lag_s=None):
        def describe():
            described.append(at_s)
            return f"At {at_s}.", {"at_s": at_s}

        finding = with_lag(Finding(1.0, values=(at_s,), describe=describe), lag_s)
        return tracker.update(
            ST_EPISODE, finding, SignalTime("s", at_s, None), lambda *_: has_worsened
        )

    (first,) = report(10, lag_s=40)
    assert first.message.startswith("At 10. This signal arrived late")
    assert first.evidence == {"at_s": 10, "lag_s": 40}
    assert report(15) == []
    second, _ = report(20, has_worsened=True)
    assert (second.message, second.evidence) == ("At 20.", {"at_s": 20, "supersedes": first.id})
    assert report(25) == [] and described == [10, 20]
    (cleared,) = tracker.update(ST_EPISODE, Recovery("Over."), SignalTime("s", 30, None))
    assert cleared.evidence["extreme"] == 25


def test_a_monitors_result_is_like_one_from_the_constructor():
    result = analyse(simulated(12))[0][0]
    assert list(vars(result)) == [each.name for each in fields(Result)]
    assert result == replace(result) and result.st_uv
    with pytest.raises(AttributeError):
        result.score = 1.0


def test_intervals_are_resampled_by_the_not_a_knot_spline():
    rr_s = np.random.default_rng(0).uniform(0.5, 1.1, 370)
    ends_s = rr_s.cumsum()
    expected = CubicSpline(ends_s, 1000 * rr_s)(np.arange(0, 300, 0.5).clip(*ends_s[[0, -1]]))
    assert _resample(ends_s, 1000 * rr_s, np.ones(369, bool)) == pytest.approx(expected, abs=1e-8)
