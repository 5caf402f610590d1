"""`streamer evaluate`."""

from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streamer.cli import options
from streamer.cli.training.figures import print_figures
from streamer.monitor.settings import Settings

if TYPE_CHECKING:
    from streamer.training.data.lossy import Loss

_PRINTED_FEATURES = 8


class Task(StrEnum):
    CLASSIFIER = "classifier"
    NOISE = "noise"
    ABLATION = "ablation"
    SPARROW = "sparrow"
    BEATS = "beats"
    DELINEATION = "delineation"
    VCG = "vcg"
    ST_EPISODES = "st-episodes"
    CHANGES = "changes"
    MODEL = "model"
    RHYTHM = "rhythm"
    ST_ELEVATION = "st-elevation"
    OCCLUSIONS = "occlusions"
    LOSS = "loss"


def evaluate(
    task: Annotated[
        Task,
        Argument(
            help="What to measure. classifier (or model), noise, ablation, changes and "
            "st-elevation read PTB-XL, PTB or a manifest. st-episodes reads the European ST-T, "
            "Long-Term ST or QT database. occlusions reads tables of ST levels. "
            "beats reads MIT-BIH, delineation reads LUDB, and vcg reads PTB. "
            "loss reads any folder of WFDB records. "
            "rhythm reads one database of rhythms, or a folder of them. sparrow needs no data."
        ),
    ],
    data: Annotated[
        Path | None, Option(metavar="PATH", help="The database's folder, or a manifest.")
    ] = None,
    model: options.ModelChoice = "default",
    compare: Annotated[
        list[str] | None,
        Option(
            metavar="NAME|PATH", help="For classifier: compare --model with this one. Repeatable."
        ),
    ] = None,
    plots: Annotated[
        Path | None, Option(metavar="DIR", help="For classifier: write plots to this folder.")
    ] = None,
    positive: options.Positive = None,
    noise: Annotated[
        Path | None,
        Option(
            metavar="PATH",
            help="For beats, noise, changes, occlusions and rhythm: the Noise Stress Test "
            "Database.",
        ),
    ] = None,
    healthy: Annotated[
        Path | None,
        Option(
            metavar="PATH",
            help="For occlusions and loss: PTB-XL, PTB or a manifest to lay simulated changes on.",
        ),
    ] = None,
    quick: Annotated[
        bool,
        Option(
            "--quick",
            help="For noise, sparrow, changes, st-elevation, occlusions and loss: run a smaller "
            "sample.",
        ),
    ] = False,
    cross_validate: Annotated[
        bool,
        Option(
            "--cross-validate",
            help="For st-episodes: also test each patient with a threshold tuned on the others. "
            "For rhythm: test each with the fold of --rhythm-model that left them out.",
        ),
    ] = False,
    loss: Annotated[
        float,
        Option(help="For st-episodes and rhythm: the share of half-second frames to leave out."),
    ] = 0.0,
    serial_model: options.SerialModel = "serial",
    rhythm_model: options.RhythmModel = Settings.rhythm_model,
    seed: options.Seed = 0,
    cache: options.Cache = None,
    json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    config: options.Config = None,
) -> None:
    """Measure a model, or one stage of the monitor."""
    from streamer.training.data.annotated import find_records
    from streamer.training.data.datasets import read_dataset
    from streamer.training.data.degrading import Noise
    from streamer.training.data.episodes import read_labelled
    from streamer.training.data.lossy import Loss
    from streamer.training.data.occlusions import read_occlusions
    from streamer.training.evaluation.beats import evaluate_beats
    from streamer.training.evaluation.changes import evaluate_changes
    from streamer.training.evaluation.delineation import evaluate_delineation
    from streamer.training.evaluation.loss import evaluate_loss
    from streamer.training.evaluation.noise import evaluate_noise
    from streamer.training.evaluation.occlusions import evaluate_occlusions
    from streamer.training.evaluation.sparrow import evaluate_sparrow
    from streamer.training.evaluation.st_elevation import evaluate_st_elevation
    from streamer.training.evaluation.st_episodes import evaluate_st_episodes
    from streamer.training.evaluation.vcg import evaluate_vcg

    with options.explained(ValueError):
        if task == Task.SPARROW:
            figures = evaluate_sparrow(quick)
        elif data is None:
            raise ValueError(f"evaluate {task} needs --data")
        elif task == Task.BEATS:
            figures = evaluate_beats(data, noise)
        elif task == Task.RHYTHM:
            figures = _rhythm(data, noise, rhythm_model, cross_validate, Loss(loss, seed=seed))
        elif task == Task.DELINEATION:
            figures = evaluate_delineation(data)
        elif task == Task.VCG:
            figures = evaluate_vcg(data)
        elif task == Task.ST_EPISODES:
            figures = evaluate_st_episodes(
                read_labelled(data), cross_validate, Loss(loss, seed=seed)
            )
        elif task == Task.ST_ELEVATION:
            figures = evaluate_st_elevation(read_dataset(data, positive), quick)
        elif task == Task.OCCLUSIONS:
            if healthy is None:
                raise ValueError("evaluate occlusions needs --healthy, the ECGs to lay them on")
            held_out = Noise(noise, held_out=True) if noise else None
            ecgs = read_dataset(healthy, positive)
            figures = evaluate_occlusions(read_occlusions(data), ecgs, held_out, quick)
        elif task == Task.LOSS:
            if healthy is None:
                raise ValueError("evaluate loss needs --healthy, the ECGs to lay emergencies on")
            figures = evaluate_loss(
                find_records(data, ".hea"), read_dataset(healthy, positive), quick
            )
        elif task == Task.CHANGES:
            settings = options.usable(
                Settings(model=None, serial_model=serial_model, hrv_model=None)
            )
            held_out = Noise(noise, held_out=True) if noise else None
            figures = evaluate_changes(read_dataset(data, positive), settings, held_out, quick)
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


def _rhythm(
    data: Path, noise: Path | None, model: str, cross_validate: bool, loss: "Loss"
) -> dict[str, Any]:
    from streamer.training.data.degrading import Noise
    from streamer.training.data.rhythm.databases import find_rhythm_records
    from streamer.training.evaluation.rhythm.summary import evaluate_rhythm, held_out_models

    if not cross_validate:
        options.usable(Settings(rhythm_model=model))
    choose = held_out_models(Path(model)) if cross_validate else lambda _: model
    held_out = Noise(noise, held_out=True) if noise else None
    figures = evaluate_rhythm(find_rhythm_records(data), held_out, choose, loss)
    if seen := figures["records"]["seen_in_training"]:
        options.print_error(
            f"streamer: warning: the models were trained on {seen} of these records, so the "
            "figures are better than on new patients"
        )
    return figures


def _classifier(
    data: Path, positive: str | None, choices: list[str], plots: Path | None, in_full: bool
) -> dict[str, Any]:
    from streamer.training.data.datasets import read_dataset
    from streamer.training.evaluation.classifier import evaluate_runs, run_choices

    runs, left_out = run_choices(read_dataset(data, positive), choices)
    if left_out:
        options.print_error(f"{left_out} records are left out: their patients trained a model")
    if plots:
        from streamer.training.evaluation.plots import draw_runs

        options.print_error(f"{len(draw_runs(runs, plots))} plots are in {plots}")
    figures = evaluate_runs(runs)
    for report in () if in_full else figures.values():
        most = dict(islice(report.pop("features").items(), _PRINTED_FEATURES))
        report["features that differ most (--json gives all)"] = most
    return figures
