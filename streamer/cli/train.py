"""`streamer train`."""

from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.figures import print_figures


class Recipe(StrEnum):
    DEFAULT = "default"


def train(
    recipe: Annotated[Recipe, Argument(help="default: one model a lead set, from PTB-XL.")],
    data: options.Data,
    out: Annotated[Path, Option(metavar="DIR", help="Where models and cards are written.")],
    seed: Annotated[int, Option(min=0, max=10**6, help="For the networks' first weights.")] = 0,
    config: options.Config = None,
) -> None:
    """Train models. Use them with --model DIR."""
    with options.explained(ValueError):
        if not (find_spec("sklearn") and find_spec("skl2onnx")):
            raise ValueError("training needs the 'train' extra: pip install '.[train]'")
        from streamer.training.default_recipe import train_default

        figures = {Recipe.DEFAULT: train_default}[recipe](data, out, seed)
    print_figures(figures, as_json=False)
