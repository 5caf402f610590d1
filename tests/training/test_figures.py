"""Statistics, against scikit-learn and against their definitions."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu, norm

from streamer.training.evaluation.matching import match
from streamer.training.learning import fast_metrics, figures, metrics

RNG = np.random.default_rng(0)
LABELS = RNG.random(200) < 0.4
SCORES, WEAKER = (np.round(LABELS * gap + RNG.normal(size=200), 1) for gap in (1.2, 0.7))
SCORED = figures.Scored(LABELS, SCORES, SCORES >= 0.5, np.arange(200))
EACH_FOUR_TIMES = np.repeat(np.arange(200), 4)


@pytest.mark.parametrize("module", [metrics, fast_metrics])
def test_the_metrics_of_a_worked_example(module):
    labels, scores = np.array([1, 0, 1, 1, 0], bool), np.array([0.9, 0.7, 0.7, 0.2, 0.1])
    assert module.all_metrics(figures.Scored(labels, scores, scores > 0.5, None)) == pytest.approx(
        {
            "accuracy": 3 / 5,
            "sensitivity": 2 / 3,
            "specificity": 1 / 2,
            "f1": 2 / 3,
            "g_mean": (1 / 3) ** 0.5,
            "roc_auc": 4.5 / 6,
            "pr_auc": (1 + 2 / 3 + 3 / 4) / 3,
        }
    )


@pytest.mark.parametrize("size", [0, 1, 2, 3, 12, 200])
def test_the_fast_metrics_equal_scikit_learns_also_with_ties_and_one_class(size):
    for rows in np.random.default_rng(size).integers(200, size=(30, size)):
        fast, reference = (m.all_metrics(SCORED[rows]) for m in (fast_metrics, metrics))
        assert list(fast) == list(reference)
        assert fast == pytest.approx(reference, abs=1e-12, nan_ok=True)
        assert figures.rounded(fast["roc_auc"]) == figures.rounded(reference["roc_auc"])


@pytest.mark.parametrize("chosen", [LABELS, np.zeros(200, bool)], ids=["one class", "none"])
def test_what_cannot_be_measured_is_undefined(chosen):
    described = metrics.describe_with_intervals(SCORED[chosen])
    assert (described["roc_auc"], described["specificity"]) == (None, None)
    assert described["intervals_95"]["roc_auc"] is None


def test_intervals_count_patients_and_not_records():
    once, repeated = (
        metrics.describe_with_intervals(scored) for scored in (SCORED, SCORED[EACH_FOUR_TIMES])
    )
    assert once["intervals_95"] == repeated["intervals_95"]
    share, (low, high) = once["accuracy"], once["intervals_95"]["accuracy"]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(share * (1 - share) / 200), rel=0.1)


def test_delong_equals_its_definition_and_counts_patients():
    def wins(scores):
        return (np.sign(scores[LABELS][:, None] - scores[~LABELS]) + 1) / 2

    gap = wins(SCORES) - wins(WEAKER)
    error = np.sqrt(sum(gap.mean(axis).var(ddof=1) / gap.shape[1 - axis] for axis in (0, 1)))
    found = metrics.delong(LABELS, SCORES, WEAKER, np.arange(200))
    interval = gap.mean() + np.array([-1.96, 1.96]) * error
    assert found["interval_95"] == pytest.approx(interval, abs=1e-4)
    assert found["p"] == pytest.approx(2 * norm.sf(abs(gap.mean()) / error), rel=0.05)
    rows = EACH_FOUR_TIMES
    repeated = metrics.delong(LABELS[rows], SCORES[rows], WEAKER[rows], rows)
    assert repeated["interval_95"] == pytest.approx(interval, abs=0.002)
    assert metrics.delong(LABELS, SCORES, SCORES, np.arange(200))["p"] == 1


def test_calibration():
    found = metrics.calibration(np.array([0, 0, 1, 0], bool), np.array([0.1, 0.1, 1.0, 0.9]))
    assert (found["records"], found["share_positive"]) == ([2, 2], [0, 0.5])
    assert (found["brier"], found["calibration_error"]) == pytest.approx((0.83 / 4, 1.1 / 4))


def test_calibration_of_one_class_and_of_no_records():
    assert metrics.calibration(np.ones(2, bool), np.array([0.5, 1.0]))["brier"] == 0.125
    assert metrics.calibration(np.zeros(2, bool), np.array([0.5, 1.0]))["brier"] == 0.625
    assert metrics.calibration(np.zeros(0, bool), np.zeros(0))["brier"] is None


def test_feature_differences_are_ranked_and_corrected():
    found = metrics.differences(LABELS, np.column_stack([np.ones(200), WEAKER]), ["same", "weak"])
    assert list(found) == ["weak", "same"]
    alone = mannwhitneyu(WEAKER[LABELS], WEAKER[~LABELS]).pvalue
    assert (found["weak"]["p"], found["same"]["p"]) == pytest.approx((2 * alone, 1), rel=0.05)


def test_a_beat_is_matched_once_and_within_150_ms():
    paired, partners = match(np.array([1.0, 2.0, 3.0]), np.array([0.9, 1.05, 2.2, 3.0]))
    assert (paired.tolist(), partners.tolist()) == ([0, 2], [1, 3])
