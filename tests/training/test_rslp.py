"""The RS&LP classifier, its perceptron and its optimiser."""

from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import approx_fprime, rosen, rosen_der
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

from streamer.inference.graphs.running import run_graph
from streamer.training.learning import rslp
from streamer.training.learning.perceptron import Examples, Perceptron
from streamer.training.learning.rslp import ZERO_ERROR, RSLPClassifier, places_to_grow
from streamer.training.learning.scaled_gradient import descend


def xor(count, seed, flipped=0.0):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(-1, 1, (count, 2))
    return rows, (rows[:, 0] * rows[:, 1] > 0) ^ (rng.uniform(size=count) < flipped)


def grow(data, *limits, seed=0):
    return RSLPClassifier(*limits, restarts=1, random_state=seed).fit(*data)


def test_the_defaults_are_the_papers():
    settings = RSLPClassifier().get_params()
    names = ("max_layers", "max_initializations", "max_confirmations", "restarts")
    assert [settings[name] for name in names] == [3, 250, 10, 100]


def test_it_solves_what_one_neuron_cannot_and_keeps_the_best_restart():
    learning, test = xor(300, 0), xor(500, 1)
    model = RSLPClassifier(restarts=3, random_state=0).fit(*learning)
    assert model.score(*test) > 0.93
    assert LogisticRegression().fit(*learning).score(*test) < 0.7
    assert model.rounds_[0].hidden == (1,)
    assert model.rounds_[0].error > 3 * model.rounds_[-1].error
    kept = rslp.auc(learning[1], model.predict_proba(learning[0])[:, 1])
    assert kept == pytest.approx(max(model.learning_aucs_))
    exported = run_graph(model.to_onnx(), test[0])["probabilities"]
    assert exported == pytest.approx(model.predict_proba(test[0]), abs=1e-3)


def test_where_a_network_may_grow():
    assert places_to_grow((1,), 1) == [0]
    assert places_to_grow((1,), 3) == [0, 1]
    assert places_to_grow((2, 2), 3) == [0, 2]
    assert places_to_grow((3, 2, 2), 3) == [0, 1]


@pytest.mark.parametrize("limits", [(1, 20, 3), (2, 40, 2), (3, 60, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_every_round_obeys_the_rules(limits, seed):
    layers, initializations, confirmations = limits
    model, streak = grow(xor(150, seed, 0.05), *limits, seed=seed), 0
    for before, this in pairwise(model.rounds_):
        assert streak < confirmations
        assert len(this.tries) == len(places_to_grow(before.hidden, layers))
        for hidden, tries in this.tries.items():
            assert sum(hidden) == sum(before.hidden) + 1
            assert len(hidden) <= layers
            assert list(hidden) == sorted(hidden, reverse=True)
            assert tries == initializations or (tries < initializations and hidden in this.errors)
        options = {before.hidden: before.error} | this.errors
        assert (this.hidden, this.error) == min(options.items(), key=lambda each: each[1])
        streak = streak + 1 if this.hidden == before.hidden else 0
    assert model.architecture_ == model.rounds_[-1].hidden
    assert streak == confirmations if model.stop_ == "confirmed" else not this.errors


def test_a_second_layer_is_taken_only_where_allowed():
    data = xor(150, 7, 0.2)
    assert len(grow(data, 3, 250, 10, seed=7).architecture_) == 2
    assert len(grow(data, 1, 250, 10, seed=7).architecture_) == 1


def test_each_of_the_three_stops_occurs():
    rows = np.linspace(-1, 1, 60)[:, None]
    apart = grow((rows + np.sign(rows), rows[:, 0] > 0))
    assert (apart.stop_, apart.architecture_) == ("zero_error", (1,))
    assert apart.rounds_[-1].error < ZERO_ERROR
    assert grow(xor(150, 0, 0.2), 3, 250, 1).stop_ == "confirmed"
    assert grow(xor(150, 0), 1, 1, 1000).stop_ == "no_candidate"


def test_a_new_neuron_leaves_the_other_weights_alone():
    rng = np.random.default_rng(0)
    network = Perceptron((2, 2, 1, 1), 5 + np.arange(11.0))
    for layer, hidden in enumerate([(3, 1), (2, 2), (2, 1, 1)]):
        grown = network.grown(layer, rng)
        kept = grown.parameters[np.abs(grown.parameters) > 1]
        assert grown.hidden == hidden
        assert set(network.parameters) - set(kept) == ({14} if layer == 2 else set())


def test_a_rare_class_weighs_as_much_as_a_common_one():
    rng = np.random.default_rng(0)
    labels = np.arange(1000) < 50
    model = grow(((rng.normal(size=1000) + 1.5 * labels)[:, None], labels), 1, 5, 1)
    assert model.predict([[0.2], [1.3]]).tolist() == [False, True]


def test_a_patient_never_both_trains_and_validates():
    labels, patients = np.arange(80) % 2, np.arange(80) // 4
    training, validation = rslp._split(labels, patients, 0)
    assert len(validation) == 16
    assert not set(patients[training]) & set(patients[validation])


def test_the_gradient_is_that_of_the_error():
    rng = np.random.default_rng(0)
    examples = Examples(rng.normal(size=(2, 9)), np.arange(9) % 2, rng.uniform(size=9))
    network = Perceptron((2, 3, 2, 1), rng.normal(size=20))
    numeric = approx_fprime(
        network.parameters, lambda p: Perceptron(network.sizes, p).error(examples)
    )
    assert network.error_and_gradient(examples)[1] == pytest.approx(numeric, abs=1e-6)


def test_scaled_conjugate_gradients():
    scales = np.arange(1.0, 7) ** 2
    steps = list(islice(descend(lambda x: (scales @ x**2, 2 * scales * x), np.ones(6)), 6))
    assert steps[-1][1] < 1e-9  # one step a dimension, which plain descent cannot do
    steps = list(islice(descend(lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 1])), 200))
    assert steps[-1][0] == pytest.approx([1, 1], abs=1e-5)
    assert all(after[1] <= before[1] for before, after in pairwise(steps))


def test_it_is_a_scikit_learn_estimator():
    checks = check_estimator(RSLPClassifier(2, 5, 1, restarts=1, random_state=0), on_skip=None)
    assert sum(check["status"] == "passed" for check in checks) > 40
