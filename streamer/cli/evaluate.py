"""`streamer evaluate`."""

from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.figures import print_figures

_PRINTED_FEATURES = 8


class Task(StrEnum):
    CLASSIFIER = "classifier"
    NOISE = "noise"
    ABLATION = "ablation"
    SPARROW = "sparrow"
    BEATS = "beats"
    DELINEATION = "delineation"
    VCG = "vcg"
    MODEL = "model"


def evaluate(
    task: Annotated[
        Task,
        Argument(
            help="classifier (or model), noise, ablation: PTB-XL, PTB or a manifest. "
            "beats: MIT-BIH. delineation: LUDB. vcg: PTB. sparrow: no data."
        ),
    ],
    data: Annotated[
        Path | None, Option(metavar="PATH", help="The database's folder, or a manifest.")
    ] = None,
    model: options.ModelChoice = "default",
    compare: Annotated[
        list[str] | None,
        Option(metavar="NAME|PATH", help="For classifier: a model to set beside it. Repeatable."),
    ] = None,
    plots: Annotated[
        Path | None, Option(metavar="DIR", help="For classifier: write plots here.")
    ] = None,
    positive: options.Positive = None,
    noise: Annotated[
        Path | None,
        Option(metavar="PATH", help="For beats and noise: the Noise Stress Test's folder."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="For noise and sparrow: fewer draws.")] = False,
    seed: options.Seed = 0,
    cache: options.Cache = None,
    json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    config: options.Config = None,
) -> None:
    """Measure a model, or one stage of the monitor."""
    from streamer.training.data.datasets import read_dataset
    from streamer.training.evaluation.beats import evaluate_beats
    from streamer.training.evaluation.delineation import evaluate_delineation
    from streamer.training.evaluation.noise import evaluate_noise
    from streamer.training.evaluation.sparrow import evaluate_sparrow
    from streamer.training.evaluation.vcg import evaluate_vcg

    with options.explained(ValueError):
        if task == Task.SPARROW:
            figures = evaluate_sparrow(quick)
        elif data is None:
            raise ValueError(f"evaluate {task} needs --data")
        elif task == Task.BEATS:
            figures = evaluate_beats(data, noise)
        elif task == Task.DELINEATION:
            figures = evaluate_delineation(data)
        elif task == Task.VCG:
            figures = evaluate_vcg(data)
        elif task == Task.NOISE:
            if noise is None:
                raise ValueError("evaluate noise needs --noise, the Noise Stress Test's folder")
            figures = evaluate_noise(read_dataset(data, positive), noise, model, quick)
        elif task == Task.ABLATION:
            options.require_training_extra()
            from streamer.training.evaluation.ablation import evaluate_ablation

            figures = evaluate_ablation(read_dataset(data, positive), cache, seed)
        else:
            figures = _classifier(data, positive, [model, *(compare or ())], plots, json)
    print_figures(figures, json)


def _classifier(
    data: Path, positive: str | None, choices: list[str], plots: Path | None, in_full: bool
) -> dict[str, Any]:
    from streamer.training.data.datasets import read_dataset
    from streamer.training.evaluation.classifier import evaluate_runs, run_choices

    runs, left_out = run_choices(read_dataset(data, positive), choices)
    if left_out:
        options.complain(f"{left_out} records are left out: their patients trained a model")
    if plots:
        from streamer.training.evaluation.plots import draw_runs

        options.complain(f"{len(draw_runs(runs, plots))} plots are in {plots}")
    figures = evaluate_runs(runs)
    for report in () if in_full else figures.values():
        most = dict(islice(report.pop("features").items(), _PRINTED_FEATURES))
        report["features that differ most (--json gives all)"] = most
    return figures
