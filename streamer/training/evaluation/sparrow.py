"""The modified and the plain sparrow search on standard test functions."""

from functools import partial

import numpy as np

from streamer.dsp.signal import Floats
from streamer.training.learning.figures import Figures
from streamer.training.learning.metrics import rank_test
from streamer.training.learning.sparrow import ITERATIONS, Cost, search
from streamer.training.running import run_all

SEEDS, DIMENSIONS = 50, 30

_SIGNIFICANCE = 0.05
_MAX_SHIFT = 0.6  # as a fraction of the function's bound


def _rosenbrock(x: Floats) -> Floats:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2).sum(axis=1)


def _ackley(x: Floats) -> Floats:
    bowl = -20 * np.expm1(-0.2 * np.sqrt((x**2).mean(axis=1)))
    return bowl + np.e - np.exp(np.cos(2 * np.pi * x).mean(axis=1))


def _griewank(x: Floats) -> Floats:
    ripples = np.cos(x / np.sqrt(np.arange(1, x.shape[1] + 1))).prod(axis=1)
    return 1 + (x**2).sum(axis=1) / 4000 - ripples


FUNCTIONS: dict[str, tuple[Cost, float]] = {
    "sphere": (lambda x: (x**2).sum(axis=1), 100.0),
    "Schwefel 2.22": (lambda x: np.abs(x).sum(axis=1) + np.abs(x).prod(axis=1), 10.0),
    "Rosenbrock": (_rosenbrock, 30.0),
    "Rastrigin": (lambda x: (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=1), 5.12),
    "Ackley": (_ackley, 32.0),
    "Griewank": (_griewank, 600.0),
}
"""Test functions and their bounds. Each has a minimum of 0 near the origin (Yao et al. 1999)."""


def evaluate_sparrow(quick: bool) -> Figures:
    """Compare the best costs over many seeds, also with each minimum shifted off the origin.

    Several of the searches' moves pull a position towards the origin, which gives them an unfair
    advantage on the usual functions. A modified iteration costs about as much as two plain ones, so
    the plain search is also run for twice as many iterations.
    """
    seeds = 5 if quick else SEEDS
    jobs = [(name, is_shifted) for is_shifted in (False, True) for name in FUNCTIONS]
    comparisons = run_all(partial(_compare, seeds), jobs, "Searching")
    return {
        name + ", shifted" * is_shifted: comparison
        for (name, is_shifted), comparison in zip(jobs, comparisons, strict=True)
    }


def _compare(seeds: int, job: tuple[str, bool]) -> Figures:
    function, bound = FUNCTIONS[job[0]]
    high = np.full(DIMENSIONS, bound)

    def best_costs(modified: bool, iterations: int) -> Floats:
        costs = []
        for seed in range(seeds):
            shift = job[1] * _MAX_SHIFT * np.random.default_rng([seed, 1]).uniform(-high, high)
            cost = partial(_shifted, function, shift)
            found = search(cost, -high, high, modified=modified, seed=seed, iterations=iterations)
            costs.append(found.cost)
        return np.array(costs)

    modified = best_costs(True, ITERATIONS)
    report = {"seeds": seeds, "modified": {"median": float(f"{np.median(modified):.3g}")}}
    for name, iterations in (("plain", ITERATIONS), ("plain, twice as long", 2 * ITERATIONS)):
        plain = best_costs(False, iterations)
        p = rank_test(modified, plain)
        ahead = "modified" if np.sign(plain[:, None] - modified).sum() > 0 else "plain"
        report[name] = {
            "median": float(f"{np.median(plain):.3g}"),
            "p": p,
            "better": ahead if p < _SIGNIFICANCE else "neither",
        }
    return report


def _shifted(function: Cost, shift: Floats, positions: Floats) -> Floats:
    return function(positions - shift)
