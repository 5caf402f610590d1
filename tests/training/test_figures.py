"""Statistics, against scikit-learn and against their definitions."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu, norm
from sklearn import metrics

from streamer.training.evaluation.matching import match
from streamer.training.learning import figures

RNG = np.random.default_rng(0)
LABELS = RNG.random(200) < 0.4
SCORES, WEAKER = (np.round(LABELS * gap + RNG.normal(size=200), 1) for gap in (1.2, 0.7))
SCORED = figures.Scored(LABELS, SCORES, SCORES >= 0.5, np.arange(200))
EACH_FOUR_TIMES = np.repeat(np.arange(200), 4)


def test_the_metrics_equal_scikit_learn():
    sensitivity = metrics.recall_score(LABELS, SCORED.called)
    specificity = metrics.recall_score(~LABELS, ~SCORED.called)
    assert figures.metrics(SCORED) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(LABELS, SCORED.called),
            "sensitivity": sensitivity,
            "specificity": specificity,
            "f1": metrics.f1_score(LABELS, SCORED.called),
            "g_mean": (sensitivity * specificity) ** 0.5,
            "roc_auc": metrics.roc_auc_score(LABELS, SCORES),
            "pr_auc": metrics.average_precision_score(LABELS, SCORES),
        }
    )


@pytest.mark.parametrize("chosen", [LABELS, np.zeros(200, bool)], ids=["one class", "none"])
def test_what_cannot_be_measured_is_undefined(chosen):
    described = figures.describe_with_intervals(SCORED[chosen])
    assert (described["roc_auc"], described["specificity"]) == (None, None)
    assert described["intervals_95"]["roc_auc"] is None


def test_intervals_count_patients_and_not_records():
    once, repeated = (
        figures.describe_with_intervals(scored) for scored in (SCORED, SCORED[EACH_FOUR_TIMES])
    )
    assert once["intervals_95"] == repeated["intervals_95"]
    share, (low, high) = once["accuracy"], once["intervals_95"]["accuracy"]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(share * (1 - share) / 200), rel=0.1)


def test_delong_equals_its_definition_and_counts_patients():
    def wins(scores):
        return (np.sign(scores[LABELS][:, None] - scores[~LABELS]) + 1) / 2

    gap = wins(SCORES) - wins(WEAKER)
    error = np.sqrt(sum(gap.mean(axis).var(ddof=1) / gap.shape[1 - axis] for axis in (0, 1)))
    found = figures.delong(LABELS, SCORES, WEAKER, np.arange(200))
    interval = gap.mean() + np.array([-1.96, 1.96]) * error
    assert found["interval_95"] == pytest.approx(interval, abs=1e-4)
    assert found["p"] == pytest.approx(2 * norm.sf(abs(gap.mean()) / error), rel=0.05)
    rows = EACH_FOUR_TIMES
    repeated = figures.delong(LABELS[rows], SCORES[rows], WEAKER[rows], rows)
    assert repeated["interval_95"] == pytest.approx(interval, abs=0.002)
    assert figures.delong(LABELS, SCORES, SCORES, np.arange(200))["p"] == 1


def test_calibration():
    found = figures.calibration(np.array([0, 0, 1, 0], bool), np.array([0.1, 0.1, 1.0, 0.9]))
    assert (found["records"], found["share_positive"]) == ([2, 2], [0, 0.5])
    assert (found["brier"], found["calibration_error"]) == pytest.approx((0.83 / 4, 1.1 / 4))


def test_feature_differences_are_ranked_and_corrected():
    found = figures.differences(LABELS, np.column_stack([np.ones(200), WEAKER]), ["same", "weak"])
    assert list(found) == ["weak", "same"]
    alone = mannwhitneyu(WEAKER[LABELS], WEAKER[~LABELS]).pvalue
    assert (found["weak"]["p"], found["same"]["p"]) == pytest.approx((2 * alone, 1), rel=0.05)


def test_a_beat_is_matched_once_and_within_150_ms():
    paired, partners = match(np.array([1.0, 2.0, 3.0]), np.array([0.9, 1.05, 2.2, 3.0]))
    assert (paired.tolist(), partners.tolist()) == ([0, 2], [1, 3])
