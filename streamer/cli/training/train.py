"""`streamer train`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.training.figures import print_figures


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


def train(
    recipe: Annotated[Recipe, Argument(help="The default, or one paper's method.")],
    data: Annotated[
        Path,
        Option(metavar="PATH", help="A PTB-XL or PTB folder (hrv: Long-Term ST), or a manifest."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Where models and cards are written.")],
    positive: options.Positive = None,
    noise: Annotated[
        Path | None,
        Option(metavar="PATH", help="For default and serial: the Noise Stress Test's folder."),
    ] = None,
    seed: options.Seed = 0,
    quick: Annotated[bool, Option("--quick", help="Cut the run short, to try it.")] = False,
    shuffle_labels: Annotated[
        bool, Option("--shuffle-labels", help="Check for leaks: the test AUC should be near 0.5.")
    ] = False,
    restarts: Annotated[int, Option(min=1, help="For serial: runs of RS&LP to choose from.")] = 100,
    budget: Annotated[
        int, Option(min=1, help="For hrv: combinations of parameters and sizes to try.")
    ] = 60,
    lvef: Annotated[bool, Option("--lvef", help="For hrv: add the manifest's lvef.")] = False,
    cache: options.Cache = None,
    config: options.Config = None,
) -> None:
    """Train a recipe, test it on held-out patients, and write its models."""
    with options.explained(ValueError):
        options.require_training_extra()
        from streamer.training import train as training
        from streamer.training.data.datasets import read_dataset
        from streamer.training.output import Choices
        from streamer.training.train_networks import train_network

        choices = Choices(
            seed=seed,
            quick=quick,
            shuffle_labels=shuffle_labels,
            noise=noise,
            cache=cache,
            restarts=restarts,
            budget=budget,
            lvef=lvef,
        )
        if recipe in (Recipe.SERIAL, Recipe.SERIAL_ROBUSTNESS, Recipe.HRV):
            _show_network(recipe, train_network(recipe, data, positive, out, choices), out)
            return
        dataset = read_dataset(data, positive)
        if recipe == Recipe.DEFAULT and noise is None:
            options.print_error(
                "streamer: warning: without --noise, the model learns no real noise"
            )
        _show_models(recipe, training.train(recipe, dataset, out, choices), out)


def _show_network(recipe: Recipe, card: dict[str, Any], out: Path) -> None:
    print_figures(
        {"test" + ", with simulated cases" * card.get("simulated_cases", False): card["test"]},
        as_json=False,
    )
    advice = f" Use the result with --{recipe}-model {shlex.quote(str(out))}"
    print(
        options.printable(
            f"{out / recipe}.json says more." + advice * (recipe != Recipe.SERIAL_ROBUSTNESS)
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
    print(options.printable(f"The cards in {out} say more. Use the result with --model {path}"))
