"""Labelled records, and their division between training and test."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Indices
from streamer.records.recording import Hints
from streamer.training.running import DataError

MIN_TRAINING_PATIENTS = 8  # of each class, so that five folds remain possible after another split
TEST_SHARE = 0.2

_SHOWN_PROBLEMS = 5


@dataclass(frozen=True, kw_only=True)
class Case:
    """One labelled record. A `label` of None is an abnormality that belongs to neither class.

    `kinds` names the ways in which a positive case is positive, if the data set tells them apart.
    `worn_lead` is set if the case stands for only that lead of the record.
    The last three fields are filled in by `inspect_records`. `fingerprint` identifies the signal,
    and is stored in model cards. `metadata_digest` covers everything else that the reader reports.
    """

    path: Path
    patient: str
    label: bool | None
    kinds: frozenset[str] = frozenset()
    is_test: bool = False
    age: float | None = None
    sex: str | None = None
    lvef: float | None = None
    hints: Hints = Hints()  # noqa: RUF009
    worn_lead: str | None = None
    fingerprint: str = ""
    metadata_digest: str = ""
    leads: tuple[str, ...] = ()

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """Cases, with the texts that describe them on a model card.

    `split` describes how the test cases were chosen. While it is None, there are none yet.
    """

    cases: tuple[Case, ...]
    source: str
    labels: str
    target: str
    split: str | None = None
    is_published_split: bool = False
    duplicates: int = 0

    @property
    def training(self) -> list[Case]:
        return [case for case in self.cases if not case.is_test]

    @property
    def test(self) -> list[Case]:
        return [case for case in self.cases if case.is_test]


def with_test_patients(dataset: Dataset, seed: int, share: float = TEST_SHARE) -> Dataset:
    """Hold out a share of each class's patients, unless the data set has its own split."""
    if dataset.split:
        return dataset
    rng = np.random.default_rng(seed)
    positive = _patients(dataset.cases, True)
    negative = _patients(dataset.cases, False) - positive
    other = _patients(dataset.cases, None) - positive - negative
    held_out = {
        patient
        for group in (positive, negative, other)
        for patient in rng.permutation(sorted(group))[: round(share * len(group))]
    }
    return replace(
        dataset,
        cases=tuple(replace(case, is_test=case.patient in held_out) for case in dataset.cases),
        split=f"{share:.0%} of each class's patients, drawn with the seed, are the test set.",
    )


def with_shuffled_labels(dataset: Dataset, seed: int) -> Dataset:
    """Shuffle the labels among the training patients, and separately among the test patients."""
    rng = np.random.default_rng(seed)
    shuffled: dict[str, bool] = {}
    for part in (dataset.training, dataset.test):
        labels = {case.patient: case.label for case in part if case.label is not None}
        shuffled.update(zip(labels, rng.permutation(list(labels.values())).tolist(), strict=True))
    return replace(
        dataset,
        cases=tuple(
            replace(case, label=shuffled[case.patient], kinds=frozenset())
            for case in dataset.cases
            if case.label is not None
        ),
        labels="Shuffled among the patients, as a check for leaks. The model is worthless.",
        target="a class that was drawn at random",
    )


def number_patients(cases: Sequence[Case]) -> Indices:
    """Return a number from 0 up for each case, the same for the cases of one patient."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(c.patient, len(numbers)) for c in cases], dtype=np.intp)


def describe_shortage(cases: Sequence[Case]) -> str | None:
    """Say why these cases are too few to train on, or return None if they are enough.

    A patient who has cases of both classes counts in each.
    """
    counts = len(_patients(cases, True)), len(_patients(cases, False))
    if min(counts) >= MIN_TRAINING_PATIENTS:
        return None
    return (
        f"{'too few cases' if all(counts) else 'only one class'}: {counts[0]} positive and "
        f"{counts[1]} negative patients to train on; at least {MIN_TRAINING_PATIENTS} of each "
        "are needed, besides those held out for the test"
    )


def raise_problems(problems: Sequence[str]) -> None:
    """Raise one `DataError` that names the first few problems, if there are any."""
    if problems:
        more = len(problems) - _SHOWN_PROBLEMS
        raise DataError("; ".join(problems[:_SHOWN_PROBLEMS]) + f"; and {more} more" * (more > 0))


def _patients(cases: Iterable[Case], label: bool | None) -> set[str]:
    return {case.patient for case in cases if case.label is label}
