"""`streamer train`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.figures import print_figures


class Recipe(StrEnum):
    DEFAULT = "default"
    CDG_STT_MLP = "cdg-stt-mlp"
    CDG_MLP = "cdg-mlp"
    STT_MLP = "stt-mlp"
    ENTROPY = "entropy"
    CDG_LZ_SVM = "cdg-lz-svm"
    CDG_LYE_SVM = "cdg-lye-svm"


def train(
    recipe: Annotated[Recipe, Argument(help="The default, or one paper's method.")],
    data: Annotated[
        Path,
        Option(metavar="PATH", help="A PTB-XL or PTB folder, or a CSV of record, label, patient."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Where models and cards are written.")],
    positive: options.Positive = None,
    noise: Annotated[
        Path | None,
        Option(metavar="PATH", help="For default: the Noise Stress Test's folder, to train with."),
    ] = None,
    seed: options.Seed = 0,
    quick: Annotated[bool, Option("--quick", help="Cut the run short, to try it.")] = False,
    shuffle_labels: Annotated[
        bool, Option("--shuffle-labels", help="Check for leaks: the test AUC should be near 0.5.")
    ] = False,
    cache: options.Cache = None,
    config: options.Config = None,
) -> None:
    """Train a recipe, test it on held-out patients, and write its models."""
    with options.explained(ValueError):
        options.require_training_extra()
        from streamer.training import train as training
        from streamer.training.data.datasets import read_dataset

        choices = training.Choices(
            seed=seed, quick=quick, shuffle_labels=shuffle_labels, noise=noise, cache=cache
        )
        dataset = read_dataset(data, positive)
        if recipe == Recipe.DEFAULT and noise is None:
            options.complain("streamer: warning: without --noise, the model learns no real noise")
        cards = training.train(recipe, dataset, out, choices)
    for name, card in cards.items():
        test = card["test"]
        figures = {
            "cross_validation": card["cross_validation"],
            "test": {"share_scored": test["share_scored"], **test["against_negatives"]},
        }
        study = {} if recipe == Recipe.DEFAULT else card["study"]
        print_figures({name: study | figures}, as_json=False)
    path = shlex.quote(f"{out}/{recipe}")
    print(options.printable(f"The cards in {out} say more. Use the result with --model {path}"))
