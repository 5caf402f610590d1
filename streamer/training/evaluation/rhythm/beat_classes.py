"""Beat classes, counted as ANSI/AAMI EC57 prescribes, but without a learning period."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamer.dsp.signal import Floats, Mask
from streamer.training.evaluation.matching import match
from streamer.training.evaluation.rhythm.runs import Run
from streamer.training.learning.figures import Figures, ratio, rounded

_NONE = "O"  # the class of a beat that was missed, and the reference of one that is false
# A beat with one of these references counts neither for nor against a class.
_NEUTRAL = {"V": "FQ", "S": "Q", "Q": "F"}


def is_paced(run: Run) -> bool:
    return run.reference is not None and run.reference.symbols.count("/") > 100


def count_pairs(run: Run) -> Counter[tuple[str, str]]:
    """Count each pair of a reference class and a label, outside ventricular flutter."""
    reference = run.reference
    assert reference is not None
    edges_s = np.ravel(reference.spans_s("["))

    def is_counted(times_s: Floats) -> Mask:
        return np.logical_and(np.searchsorted(edges_s, times_s) % 2 == 0, times_s < run.covered_s)

    paired, partners = match(reference.beats_s, run.beats_s)
    given = np.full(len(reference.beats_s), _NONE)
    labels = np.array([*run.labels], "U1")
    given[paired] = labels[partners]
    is_true, is_false = is_counted(reference.beats_s), is_counted(run.beats_s)
    is_false[partners] = False
    classes = np.array([*reference.classes], "U1")
    pairs = Counter(zip(classes[is_true].tolist(), given[is_true].tolist(), strict=True))
    return pairs + Counter((_NONE, label) for label in labels[is_false].tolist())


def describe_classes(runs: Sequence[Run], names: str) -> Figures:
    """Return the figures for finding beats, and for each class in `names`."""
    pairs = sum(map(count_pairs, runs), Counter[tuple[str, str]]())
    found = sum(count for pair, count in pairs.items() if _NONE not in pair)
    beats = sum(count for (true, _), count in pairs.items() if true != _NONE)
    detected = sum(count for (_, label), count in pairs.items() if label != _NONE)
    figures = {"any beat": _rates(found, beats, detected)}
    for name in names:
        true = sum(count for (own, _), count in pairs.items() if own == name)
        given = sum(
            count
            for (own, label), count in pairs.items()
            if label == name and (own == name or own not in _NEUTRAL[name])
        )
        figures[f"class {name}"] = _rates(pairs[name, name], true, given)
    return figures


def _rates(hits: int, true: int, given: int) -> Figures:
    return {
        "beats": true,
        "sensitivity": rounded(ratio(hits, true)),
        "positive_predictivity": rounded(ratio(hits, given)),
    }
