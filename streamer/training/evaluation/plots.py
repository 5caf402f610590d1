"""Plots of the classifiers' results."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from sklearn.metrics import precision_recall_curve, roc_curve

from streamer.training.evaluation.classifier import Run, name_runs
from streamer.training.learning import metrics
from streamer.training.running import DataError

_SHOWN_FEATURES, _COLUMNS = 12, 4
_CLASSES = ("negative", "positive")


def draw_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    """Plot the curves of all runs, and each run's scores and most discriminating features."""
    named = {
        name: run
        for name, run in name_runs(runs).items()
        if len(set(run.scored.labels[run.evaluated])) == 2
    }
    if not named:
        raise DataError("there is nothing to plot: both classes need scored records")
    with rc_context({"text.parse_math": False}):
        drawn = {"curves": _curves(named)}
        drawn |= {f"features-{name}": _features(name, run) for name, run in named.items()}
        paths = [folder / (re.sub(r"[^\w-]+", "_", name) + ".png") for name in drawn]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path, figure in zip(paths, drawn.values(), strict=True):
                figure.savefig(path, dpi=110)
        except OSError as error:
            raise DataError(f"cannot write plots to {folder}: {error.strerror}") from None
    return paths


def _curves(runs: dict[str, Run]) -> Figure:
    figure = Figure(figsize=(14, 4.8), layout="constrained")
    roc, recall, calibration = figure.subplots(1, 3)
    for name, run in runs.items():
        labels, scores = run.scored.labels[run.evaluated], run.scored.scores[run.evaluated]
        false_rate, true_rate, _ = roc_curve(labels, scores, drop_intermediate=False)
        area = metrics.auc(labels, scores)
        roc.plot(false_rate, true_rate, label=f"{name}: {area:.3f}")
        precision, sensitivity, _ = precision_recall_curve(labels, scores)
        precision[-1] = precision[-2]  # scikit-learn ends at a precision of 1 that is not measured
        recall.step(sensitivity[::-1], precision[::-1])
        bands = metrics.calibration(labels, scores)
        calibration.plot(bands["mean_score"], bands["share_positive"], marker="o")
    for axes in (roc, calibration):
        axes.plot((0, 1), (0, 1), color="grey", linestyle=":")
    roc.set(title="ROC", xlabel="1 - specificity", ylabel="Sensitivity")
    roc.legend(title="ROC-AUC", loc="lower right")
    recall.set(title="Precision and recall", xlabel="Sensitivity", ylabel="Precision")
    recall.set_ylim(0, 1.03)
    calibration.set(title="Calibration", xlabel="Mean score", ylabel="Share of positives")
    return figure


def _features(name: str, run: Run) -> Figure:
    labels, rows = run.features()
    evaluated = run.scored[run.evaluated]
    panels = {"score": (evaluated.labels, evaluated.scores)}
    ranked = metrics.differences(labels, rows, run.model.features)
    for feature, found in list(ranked.items())[: _SHOWN_FEATURES - 1]:
        column = rows[:, run.model.features.index(feature)]
        panels[f"{feature}, p = {found['p']:g}"] = labels, column
    lines = math.ceil(len(panels) / _COLUMNS)
    figure = Figure(figsize=(3.2 * _COLUMNS, 0.4 + 3 * lines), layout="constrained")
    figure.suptitle(name)
    for position, (title, (classes, values)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(lines, _COLUMNS, position, title=title)
        axes.boxplot([values[~classes], values[classes]], tick_labels=_CLASSES, widths=0.6)
    return figure
