"""`streamer train`: from a data set to tested models and their cards."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from streamer.inference.model import ISCHEMIA, save_model
from streamer.training.data.cache import open_cache
from streamer.training.data.cases import (
    Dataset,
    describe_shortage,
    with_shuffled_labels,
    with_test_patients,
)
from streamer.training.data.datasets import inspect_records
from streamer.training.data.degrading import Noise
from streamer.training.evaluation.classifier import describe_run, score_cases
from streamer.training.learning.figures import Figures
from streamer.training.output import QUICK, RESEARCH, TrainingOptions, provenance, staged_output
from streamer.training.recipes.default import train_default
from streamer.training.recipes.entropy import train_entropy
from streamer.training.recipes.job import Job, TrainedModel
from streamer.training.recipes.mlp import train_mlp
from streamer.training.recipes.svm import train_svm
from streamer.training.running import DataError

RECIPES: dict[str, Callable[[Job], Iterable[TrainedModel]]] = {
    "default": train_default,
    "cdg-stt-mlp": partial(train_mlp, ("cdg", "vcg")),
    "cdg-mlp": partial(train_mlp, ("cdg",)),
    "stt-mlp": partial(train_mlp, ("vcg",)),
    "entropy": train_entropy,
    "cdg-lz-svm": partial(train_svm, "cdg_lz"),
    "cdg-lye-svm": partial(train_svm, "cdg_shi"),
}

_LIMITS = (
    RESEARCH,
    "Age is no input, but the classes may differ in it: see the test figures by age.",
)
_NOT_CMD = (
    "It learned resting ECGs with patterns of ischemia or infarction, new or old. It does not "
    "detect coronary microvascular dysfunction."
)


def train(recipe: str, dataset: Dataset, out: Path, choices: TrainingOptions) -> dict[str, Figures]:
    """Write the recipe's models to `out`, and return their cards by model name.

    Nothing in `out` changes until all the models are trained and tested.
    """
    _check_size(with_test_patients(dataset, choices.seed))
    noise = choices.open_noise()
    with staged_output(out) as folder:
        return _train(recipe, _prepare(dataset, choices), folder, choices, noise)


def _prepare(dataset: Dataset, choices: TrainingOptions) -> Dataset:
    dataset = with_test_patients(inspect_records(dataset), choices.seed)
    _check_size(dataset)
    return with_shuffled_labels(dataset, choices.seed) if choices.shuffle_labels else dataset


def _check_size(dataset: Dataset) -> None:
    if problem := describe_shortage(dataset.training):
        copies = f" ({dataset.duplicates} records only repeat another patient's signal)"
        raise DataError(problem + copies * bool(dataset.duplicates))


def _train(
    recipe: str, dataset: Dataset, folder: Path, choices: TrainingOptions, noise: Noise | None
) -> dict[str, Figures]:
    with open_cache(choices.cache) as cache:
        job = Job(
            name=recipe,
            cases=dataset.training,
            target=dataset.target,
            cache=cache,
            seed=choices.seed,
            quick=choices.quick,
            noise=noise,
        )
        trained = list(RECIPES[recipe](job))
    # Without a published split, the card lists the training records, so evaluation can skip them.
    seen = frozenset(() if dataset.is_published_split else (c.fingerprint for c in job.cases))
    models = [replace(each.model, trained_on=seen) for each in trained]
    for model in models:
        save_model(model, folder, {})
    cards = {}
    for model, each, run in zip(
        models, trained, score_cases(dataset.test, str(folder), models), strict=True
    ):
        limits = [*_LIMITS, *each.description["limits"]]
        limits += [_NOT_CMD] * (model.target == ISCHEMIA) + [QUICK] * choices.quick
        cards[model.name] = {
            **provenance(recipe, choices),
            "data": f"{dataset.source} Each gives its first 10 s.",
            "duplicates_left_out": dataset.duplicates,
            "labels": dataset.labels,
            "split": dataset.split,
            **each.description,
            "limits": limits,
            "test": describe_run(run),
        }
        save_model(model, folder, cards[model.name])
    return cards
