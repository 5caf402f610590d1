"""`streamer train`."""

import shlex
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.training.figures import print_figures

if TYPE_CHECKING:
    from streamer.training.output import TrainingOptions


class Recipe(StrEnum):
    DEFAULT = "default"
    CDG_STT_MLP = "cdg-stt-mlp"
    CDG_MLP = "cdg-mlp"
    STT_MLP = "stt-mlp"
    ENTROPY = "entropy"
    CDG_LZ_SVM = "cdg-lz-svm"
    CDG_LYE_SVM = "cdg-lye-svm"
    SERIAL = "serial"
    SERIAL_ROBUSTNESS = "serial-robustness"
    HRV = "hrv"
    RHYTHM = "rhythm"


def train(
    recipe: Annotated[
        Recipe, Argument(help="What to train: the default model, or a published method.")
    ],
    data: Annotated[
        Path,
        Option(
            metavar="PATH",
            help="A PTB-XL or PTB folder (for hrv, Long-Term ST), or a CSV file of your records. "
            "For rhythm, a folder of databases.",
        ),
    ],
    out: Annotated[
        Path, Option(metavar="DIR", help="Write the models and their cards to this folder.")
    ],
    positive: options.Positive = None,
    noise: Annotated[
        Path | None,
        Option(
            metavar="PATH",
            help="For default, serial and rhythm: the folder of the Noise Stress Test Database.",
        ),
    ] = None,
    seed: options.Seed = 0,
    quick: Annotated[bool, Option("--quick", help="Shorten the run, to try a recipe out.")] = False,
    shuffle_labels: Annotated[
        bool,
        Option(
            "--shuffle-labels",
            help="Shuffle the labels, to check for data leaks. The test AUC should be near 0.5.",
        ),
    ] = False,
    restarts: Annotated[
        int, Option(min=1, help="For serial: grow this many networks, and keep the best.")
    ] = 100,
    budget: Annotated[
        int, Option(min=1, help="For hrv: how many combinations of inputs and network size to try.")
    ] = 60,
    lvef: Annotated[
        bool,
        Option("--lvef", help="For hrv: also use the ejection fraction, from the lvef column."),
    ] = False,
    cache: options.Cache = None,
    config: options.Config = None,
) -> None:
    """Train a recipe, test it on held-out patients, and write its models."""
    with options.explained(ValueError):
        options.require_training_extra()
        from streamer.training import train as training
        from streamer.training.data.datasets import read_dataset
        from streamer.training.output import TrainingOptions
        from streamer.training.train_networks import train_network

        choices = TrainingOptions(
            seed=seed,
            quick=quick,
            shuffle_labels=shuffle_labels,
            noise=noise,
            cache=cache,
            restarts=restarts,
            budget=budget,
            lvef=lvef,
        )
        if recipe == Recipe.RHYTHM:
            _train_rhythm(data, out, choices)
            return
        if recipe in (Recipe.SERIAL, Recipe.SERIAL_ROBUSTNESS, Recipe.HRV):
            _show_network(recipe, train_network(recipe, data, positive, out, choices), out)
            return
        dataset = read_dataset(data, positive)
        if recipe == Recipe.DEFAULT and noise is None:
            options.print_error(
                "streamer: warning: without --noise, the model learns no real noise"
            )
        _show_models(recipe, training.train(recipe, dataset, out, choices), out)


def _train_rhythm(data: Path, out: Path, choices: "TrainingOptions") -> None:
    if not find_spec("torch"):
        raise ValueError("this needs the 'train-rhythm' extra: pip install '.[train-rhythm]'")
    from streamer.training.train_rhythm import train_rhythm

    print_figures(train_rhythm(data, out, choices), as_json=False)
    print(options.printable(f"Use the result with --rhythm-model {shlex.quote(str(out))}"))


def _show_network(recipe: Recipe, card: dict[str, Any], out: Path) -> None:
    print_figures(
        {"test" + ", with simulated cases" * card.get("simulated_cases", False): card["test"]},
        as_json=False,
    )
    advice = f" Use the result with --{recipe}-model {shlex.quote(str(out))}"
    print(
        options.printable(
            f"{out / recipe}.json has the details." + advice * (recipe != Recipe.SERIAL_ROBUSTNESS)
        )
    )


def _show_models(recipe: Recipe, cards: dict[str, Any], out: Path) -> None:
    for name, card in cards.items():
        test = card["test"]
        figures = {
            "cross_validation": card["cross_validation"],
            "test": {"share_scored": test["share_scored"], **test["against_negatives"]},
        }
        study = {} if recipe == Recipe.DEFAULT else card["study"]
        print_figures({name: study | figures}, as_json=False)
    path = shlex.quote(f"{out}/{recipe}")
    print(
        options.printable(f"Details are in the cards in {out}. Use the result with --model {path}")
    )
