"""Selection, search and export."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from streamer.dsp.leads import KORS
from streamer.inference.model import Model
from streamer.training.data.cases import Case
from streamer.training.data.examples import FeatureTable
from streamer.training.learning import sparrow
from streamer.training.learning.estimators import FAMILIES, Svm, to_onnx
from streamer.training.learning.kernel_machine import Examples, fit_machine, platt
from streamer.training.learning.validation import Problem, assign_folds, fit, select_backward
from streamer.training.recipes.job import Job, export_model
from streamer.training.recipes.mlp import SizeCost
from streamer.training.running import DataError


def problem(size=200, width=5):
    """Return a problem in which only columns 1 and 3 predict the class, and only together."""
    rows = np.random.default_rng(0).normal(size=(size, width)).astype(np.float32).astype(float)
    labels, patients = rows[:, 1] + rows[:, 3] > 0, np.arange(size) // 2
    return Problem(rows, labels, patients, assign_folds(labels, patients, 0))


def outputs(estimator, rows):
    graph = to_onnx(estimator, rows.shape[1])
    return Model(name="", lead_set=KORS, features=(), threshold=0.5, graph=graph).run(rows)


def test_folds_keep_each_patient_in_one_fold_unless_asked_not_to():
    inter = problem()
    intra = inter.refolded(0, by_patient=False)
    assert set(inter.folds) == set(range(5))
    assert (inter.folds[::2] == inter.folds[1::2]).all()
    assert (intra.folds[::2] != intra.folds[1::2]).any()


def test_backward_selection_keeps_the_features_that_matter():
    selection = select_backward(partial(LogisticRegression, C=100), problem(), "", None)
    assert selection.columns == (1, 3)
    assert len(selection.path) == 5
    assert selection.path[-1] < 0.85 < selection.path[-2]


def test_the_bernoulli_map():
    sequence = sparrow.bernoulli_map(np.array([0.31, 0.7]), 3000)
    np.testing.assert_allclose(sequence[:2, 1], [0.25, 0.25 / 0.6])
    assert np.histogram(sequence[:, 0], 5, (0, 1))[0].min() > 450


@pytest.mark.parametrize("modified", [False, True])
def test_the_sparrows_find_a_minimum_within_their_bounds(modified):
    visited = []

    def cost(positions):
        visited.append(positions.copy())
        return ((positions - (7, 21)) ** 2).sum(axis=1)

    search = partial(sparrow.search, cost, np.full(2, 2.0), np.full(2, 32.0), modified=modified)
    found = search(seed=1)
    places = np.vstack(visited)
    assert len(places) == 30 + 60 * (33 + 30 * modified)
    assert 2 <= places.min() < places.max() <= 32
    np.testing.assert_allclose(found.position, (7, 21), atol=0.3)
    assert list(found.history) == sorted(found.history, reverse=True)
    assert search(seed=1).history == found.history != search(seed=2).history


def test_no_network_size_is_trained_twice():
    cost = SizeCost(problem(), 0)
    first = cost(np.array([[3.2, 4.0], [2.9, 4.4], [5.0, 2.0]]))
    assert list(cost.known) == [(3, 4), (5, 2)]
    assert first[0] == first[1] < 0.1
    cost.known[5, 2] = 7.0
    assert cost(np.array([[5.1, 2.1]])).tolist() == [7.0]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_learns_and_is_exported_faithfully(family):
    both = problem(400)
    estimator = fit(partial(FAMILIES[family], 0), both.rows[:300], both.labels[:300])
    scores = outputs(estimator, both.rows[300:])["probabilities"]
    np.testing.assert_allclose(scores, estimator.predict_proba(both.rows[300:]), atol=1e-4)
    assert ((scores[:, 1] >= 0.5) == both.labels[300:]).mean() > 0.8


def test_the_cdg_value_is_the_distance_from_the_boundary():
    rows = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]] * 5)
    estimator = fit(partial(Svm, "linear"), rows, rows[:, 0] > 0)
    values = outputs(estimator, np.array([[3.0, 5], [-0.5, 0]]))["cdg_value"]
    np.testing.assert_allclose(values.ravel(), [3, -0.5], atol=0.01)


@pytest.mark.parametrize(("columns", "intercept"), [(1, -4.0), (3, -8.0)], ids=["plain", "kinds"])
def test_the_kernel_machine_learns_a_ring_and_is_exported_faithfully(columns, intercept):
    rows = np.random.default_rng(0).normal(size=(900, 2)) * (1, 40)
    labels = np.hypot(*(rows / (1, 40)).T) > 1.2
    targets = np.column_stack([labels, labels & (rows[:, 0] > 0), labels & (rows[:, 0] < 0)]) * 1.0
    examples = Examples(rows[:600], targets[:600, :columns], centres=100)
    machine = fit_machine([examples], np.array([False, True]), 0).calibrated(8.0, intercept)
    scores = outputs(machine, rows[600:])["probabilities"]
    np.testing.assert_allclose(scores, machine.predict_proba(rows[600:]), atol=1e-4)
    assert ((scores[:, 1] > 0.5) == labels[600:]).mean() > 0.93


def test_calibration_recovers_known_odds():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20000)
    labels = rng.logistic(size=20000) < 2 * values - 1
    assert platt(values, labels) == pytest.approx((2, -1), abs=0.07)


def test_an_unfaithful_export_is_refused(tmp_path):
    class Unfaithful(Svm):
        def predict_proba(self, rows):
            return super().predict_proba(rows) + 0.01

    given = problem()
    cases = tuple(Case(path=tmp_path, patient="", label=bool(label)) for label in given.labels)
    estimator = fit(partial(Unfaithful, "linear"), given.rows, given.labels)
    job = Job(name="mine", cases=cases, target="", cache=None)
    with pytest.raises(DataError, match=r"differs from the trained one by 0\.01"):
        export_model(job, KORS, FeatureTable(tuple("abcde"), given.rows, cases), estimator, {})
