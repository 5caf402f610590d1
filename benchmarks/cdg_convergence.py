"""How the cardiodynamicsgram's indices depend on the number of beats, the grid and the passes.

usage: python benchmarks/cdg_convergence.py PTBXL_FOLDER [PLOT.png]

Only training records with 12 usable leads and at least 10 normal beats take part.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from msgspec import structs
from scipy.stats import spearmanr

from streamer.dsp.leads import KORS
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import Morphology
from streamer.features import heterogeneity
from streamer.features.cdg import learn_dynamics
from streamer.features.dynamics import Series
from streamer.monitor.comparison import observations
from streamer.training.data.cases import Case, number_patients
from streamer.training.data.datasets import first_window
from streamer.training.data.ptbxl import read_ptbxl
from streamer.training.learning.estimators import Svm
from streamer.training.learning.metrics import auc
from streamer.training.learning.validation import Problem, assign_folds, cross_validate
from streamer.training.running import run_all

BEATS = 10
SETTINGS = {
    **{f"{beats} beats": (beats, {}) for beats in (1, 2, 3, 4, 6, 8, BEATS)},
    **{f"grid of {step}": (BEATS, {"grid_step": step}) for step in (0.015, 0.06, 0.12)},
    **{f"{passes} passes": (BEATS, {"passes": passes}) for passes in (1, 20)},
}
INDICES = {
    "THI": heterogeneity.temporal_heterogeneity,
    "LZ": heterogeneity.spatial_lempel_ziv,
    "LYE": heterogeneity.spatial_heterogeneity,
}
DRAWN = 6  # how many records of each class are plotted


def read_morphology(case: Case) -> Morphology | None:
    (window,) = observations(first_window(case).frames())
    found = window.analysis.morphology
    is_usable = found and set(KORS.leads) <= set(found.leads) and len(found.beat.members) >= BEATS
    return found if is_usable else None


def loop_of(morphology: Morphology, beats: int) -> Floats:
    beat = structs.replace(morphology.beat, members=morphology.beat.members[:beats])
    return Series(structs.replace(morphology, beat=beat), KORS).vcg


def measure(case: Case) -> Floats | None:
    """Return each index under each setting, as (settings, indices); None for an unusable record."""
    if (morphology := read_morphology(case)) is None:
        return None
    cdgs = [learn_dynamics(loop_of(morphology, n), **how) for n, how in SETTINGS.values()]
    return np.array([[index(cdg) for index in INDICES.values()] for cdg in cdgs])


def print_table(cases: list[Case], values: Floats) -> None:
    labels, patients = np.array([case.label for case in cases]), number_patients(cases)
    folds, reference = assign_folds(labels, patients, 0), list(SETTINGS).index(f"{BEATS} beats")
    print(f"{labels.sum()} positive and {(~labels).sum()} negative records")
    print(f"Rank correlation of {', '.join(INDICES)} with {BEATS} beats; AUC of THI+LZ, THI+LYE")
    for name, rows in zip(SETTINGS, values.swapaxes(0, 1), strict=True):
        alike = [spearmanr(rows[:, i], values[:, reference, i]).statistic for i in range(3)]
        problems = [Problem(rows[:, [0, i]], labels, patients, folds) for i in (1, 2)]
        areas = [auc(labels, cross_validate(partial(Svm, "linear"), p).scores) for p in problems]
        print(f"{name:<14}", *(f"{figure:6.2f}" for figure in (*alike, *areas)))


def draw(cases: list[Case], path: Path) -> None:
    """Draw the CDGs of each class's first records."""
    figure = Figure(figsize=(3 * DRAWN, 6.4), layout="constrained")
    for row, label in enumerate((False, True)):
        for column, case in enumerate([c for c in cases if c.label is label][:DRAWN], 1):
            axes = figure.add_subplot(2, DRAWN, row * DRAWN + column, projection="3d")
            axes.plot(*learn_dynamics(loop_of(read_morphology(case), BEATS)).T, linewidth=0.5)
            axes.set_title(f"{case.path.stem}, {'positive' if label else 'normal'}")
    figure.savefig(path, dpi=100)


def main(folder: str, plot: str | None = None) -> None:
    cases = [case for case in read_ptbxl(Path(folder)).training if case.label is not None]
    measured = zip(cases, run_all(measure, cases, "Learning"), strict=True)
    usable = {case: values for case, values in measured if values is not None}
    print_table(list(usable), np.array(list(usable.values())))
    if plot:
        draw(list(usable), Path(plot))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
