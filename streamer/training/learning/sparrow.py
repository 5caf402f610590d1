"""The sparrow search (Xue and Shen 2020), plain and as Zhao et al. (2023) modify it.

It is a swarm optimiser. Each sparrow is a candidate solution. The best are discoverers, which
explore; the others follow them; and a few watchmen, chosen at random, make an extra move.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamer.dsp.signal import Floats, Indices

SPARROWS, ITERATIONS = 30, 60

_DISCOVERERS, _WATCHMEN = 0.2, 0.1  # shares of the flock
_SAFETY_THRESHOLD = 0.8
_BERNOULLI = 0.4

Cost = Callable[[Floats], Floats]
"""Maps positions of the shape (sparrows, dimensions) to the cost of each. Lower is better."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best position and its cost. `history` is the best cost after each iteration."""

    position: Floats
    cost: float
    history: tuple[float, ...]


def search(
    cost: Cost,
    low: Floats,
    high: Floats,
    *,
    modified: bool,
    seed: int,
    sparrows: int = SPARROWS,
    iterations: int = ITERATIONS,
    on_iteration: Callable[[], None] = lambda: None,
) -> SearchResult:
    """Minimise `cost` within the bounds.

    The modified search takes its starting positions from the Bernoulli map. After each iteration it
    also tries a Gaussian mutation or a chaotic disturbance of every sparrow, so it evaluates about
    twice as many positions.
    """
    rng = np.random.default_rng(seed)
    shape = sparrows, len(low)
    start = bernoulli_map(rng.random(len(low)), sparrows) if modified else rng.random(shape)
    flock = _Flock(cost, low, high, low + start * (high - low))
    history = []
    for _ in range(iterations):
        _discover(flock, rng, iterations)
        _follow(flock, rng)
        _watch(flock, rng)
        if modified:
            _disturb(flock, rng)
        history.append(float(flock.costs.min()))
        on_iteration()
    best = flock.costs.argmin()
    return SearchResult(flock.places[best], float(flock.costs[best]), tuple(history))


def bernoulli_map(start: Floats, steps: int) -> Floats:
    """Return (steps, dimensions): the chaotic sequence that follows each start, from 0 to 1."""
    sequence = [start]
    for _ in range(steps):
        b, cut = sequence[-1], 1 - _BERNOULLI
        sequence.append(np.where(b <= cut, b / cut, (b - cut) / _BERNOULLI))
    return np.array(sequence[1:])


class _Flock:
    """The sparrows' positions and costs. A sparrow moves only to a position with a lower cost."""

    def __init__(self, cost: Cost, low: Floats, high: Floats, places: Floats) -> None:
        self.cost, self.low, self.high = cost, low, high
        self.places, self.costs = places, np.array(cost(places), dtype=np.float64)
        self.n_discoverers = max(1, round(_DISCOVERERS * len(places)))

    def rank(self) -> None:
        order = np.argsort(self.costs, kind="stable")
        self.places, self.costs = self.places[order], self.costs[order]

    def try_moves(self, members: Indices, places: Floats) -> None:
        places = np.clip(places, self.low, self.high)
        costs = self.cost(places)
        better = costs < self.costs[members]
        self.places[members[better]], self.costs[members[better]] = places[better], costs[better]


def _discover(flock: _Flock, rng: np.random.Generator, iterations: int) -> None:
    flock.rank()
    members = np.arange(flock.n_discoverers)
    places, size = flock.places[members], (flock.n_discoverers, 1)
    if rng.random() < _SAFETY_THRESHOLD:
        moved = places * np.exp(-(members[:, None] + 1) / ((1 - rng.random(size)) * iterations))
    else:
        moved = places + rng.normal(size=size)
    flock.try_moves(members, moved)


def _follow(flock: _Flock, rng: np.random.Generator) -> None:
    """Move the better followers near the best discoverer, and scatter the flock's worse half."""
    members = np.arange(flock.n_discoverers, len(flock.places))
    places, ranks = flock.places[members], members[:, None] + 1
    best, worst = flock.places[flock.costs[: flock.n_discoverers].argmin()], flock.places[-1]
    signs = rng.choice((-1, 1), places.shape)
    joining = best + (np.abs(places - best) * signs).mean(axis=1, keepdims=True)
    leaving = rng.normal(size=ranks.shape) * np.exp(np.minimum((worst - places) / ranks**2, 50))
    flock.try_moves(members, np.where(ranks > len(flock.places) / 2, leaving, joining))


def _watch(flock: _Flock, rng: np.random.Generator) -> None:
    flock.rank()
    count = max(1, round(_WATCHMEN * len(flock.places)))
    members = rng.choice(len(flock.places), count, replace=False)
    places, costs = flock.places[members], flock.costs[members, None]
    best, worst = flock.places[0], flock.places[-1]
    inward = best + rng.normal(size=places.shape) * np.abs(places - best)
    gap = np.minimum(costs - flock.costs[-1], -1e-12)
    outward = places + rng.uniform(-1, 1, costs.shape) * np.abs(places - worst) / gap
    flock.try_moves(members, np.where(costs > flock.costs[0], inward, outward))


def _disturb(flock: _Flock, rng: np.random.Generator) -> None:
    """Mutate the sparrows that beat the mean cost, and disturb the others with the chaotic map."""
    places, count = flock.places, len(flock.places)
    chaos = flock.low + bernoulli_map(rng.random(len(flock.low)), count) * (flock.high - flock.low)
    mutated = places * (1 + rng.normal(size=places.shape))
    disturbed = places * (1 + chaos / count) / 2
    is_ahead = flock.costs[:, None] < flock.costs.mean()
    flock.try_moves(np.arange(count), np.where(is_ahead, mutated, disturbed))
