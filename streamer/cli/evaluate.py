"""`streamer evaluate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.figures import print_figures


class Task(StrEnum):
    MODEL = "model"
    BEATS = "beats"
    DELINEATION = "delineation"
    VCG = "vcg"


def evaluate(
    task: Annotated[
        Task, Argument(help="model: PTB-XL. beats: MIT-BIH. delineation: LUDB. vcg: PTB.")
    ],
    data: options.Data,
    model: options.ModelChoice = "default",
    noise: Annotated[
        Path | None, Option(metavar="PATH", help="For beats: the Noise Stress Test's folder.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    config: options.Config = None,
) -> None:
    """Measure one stage against a public database."""
    from streamer.training.beat_evaluation import evaluate_beats
    from streamer.training.delineation_evaluation import evaluate_delineation
    from streamer.training.model_evaluation import evaluate_model
    from streamer.training.vcg_evaluation import evaluate_vcg

    with options.explained(ValueError):
        match task:
            case Task.MODEL:
                figures = evaluate_model(data, model)
            case Task.BEATS:
                figures = evaluate_beats(data, noise)
            case Task.DELINEATION:
                figures = evaluate_delineation(data)
            case Task.VCG:
                figures = evaluate_vcg(data)
    print_figures(figures, json)
