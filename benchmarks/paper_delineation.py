"""Whether the papers' way of cutting out the ST-T segments makes their features better.

usage: python benchmarks/paper_delineation.py PTBXL_OR_PTB_FOLDER

The monitor gives its normal, quiet beats the boundaries of their median, at 250 Hz. The papers
delineate every beat on its own, at the record's rate. Only training records take part.
"""

import sys
from pathlib import Path

import numpy as np
import pywt
from scipy.ndimage import median_filter
from sklearn.model_selection import StratifiedGroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import QuantileTransformer
from sklearn.svm import SVC

from streamer.dsp.beats.delineation import delineate
from streamer.dsp.beats.median_beat import BEAT_LENGTH, R_INDEX
from streamer.dsp.leads import KORS
from streamer.dsp.signal import FS_HZ, Floats
from streamer.features import heterogeneity
from streamer.features.cdg import learn_dynamics
from streamer.features.entropy import entropies
from streamer.monitor.comparison import observations
from streamer.training.data.cases import Case, number_patients
from streamer.training.data.datasets import first_window, read_dataset
from streamer.training.learning.metrics import auc
from streamer.training.running import run_all

WAYS = [f"{beats}, {rate}" for beats in ("Median", "Each beat") for rate in ("250 Hz", "own rate")]
# Columns of `describe`.
FEATURES = {"THI + LZ": [0, 2], "THI + LYE": [0, 1], "Zhao's 22": [0, 1, *range(3, 23)]}


def describe(loop: Floats) -> list[float]:
    cdg = learn_dynamics(loop)
    indices = heterogeneity.temporal_heterogeneity, heterogeneity.spatial_heterogeneity
    return [
        *(index(cdg) for index in (*indices, heterogeneity.spatial_lempel_ziv)),
        *(index(loop) for index in indices),
        *(value for axis in (*cdg.T, *loop.T) for value in entropies(axis)),
    ]


def filtered(lead: Floats, fs_hz: float) -> Floats:
    """The papers' two medians and their wavelet, at any rate."""
    level = lead - median_filter(median_filter(lead, int(1.2 * fs_hz) + 1), int(0.6 * fs_hz) + 1)
    approximation, *details = pywt.wavedec(level, "coif4", level=4)
    threshold = np.median(abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(len(lead))) + 1e-9
    shrunk = [pywt.threshold(band, threshold, "soft") for band in details]
    return pywt.waverec([approximation, *shrunk], "coif4")[: len(lead)]


def measure(case: Case) -> Floats | None:
    """Return (ways, features), or None if the record lacks 12 usable leads."""
    recording = first_window(case)
    (seen,) = observations(recording.frames())
    shape, window = seen.analysis.morphology, seen.window
    if shape is None or not set(KORS.leads) <= set(shape.leads):
        return None
    beat, signal = shape.beat, shape.signal
    median = beat.members[:, None] - R_INDEX + np.array([beat.waves.j_point, beat.waves.t_end])
    padded, each = np.pad(signal, ((0, 0), (R_INDEX, BEAT_LENGTH)), "edge"), []
    for r in np.rint((seen.analysis.r_s - window.origin_s) * FS_HZ).astype(int):
        waves = delineate(padded[:, r : r + BEAT_LENGTH].copy(), R_INDEX, beat.rr_s)
        each.append((r - R_INDEX + waves.j_point, r - R_INDEX + waves.t_end))
    sources = np.nan_to_num(recording.load().T[[recording.leads.index(n) for n in KORS.sources]])
    own = KORS.vcg(np.array([filtered(lead, recording.fs_hz) for lead in sources]), KORS.sources)
    rates = (KORS.vcg(signal, shape.leads), 1.0), (own, recording.fs_hz / FS_HZ)
    rows = []
    for spans in (median, np.array(each)):
        for vcg, scale in rates:
            cuts = np.rint(spans * scale).astype(int)
            parts = [vcg[:, j : end + 1] for j, end in cuts if j >= 0 and end < vcg.shape[1]]
            rows.append(describe(np.hstack(parts).T))
    return np.array(rows)


def main(folder: Path) -> None:
    cases = [case for case in read_dataset(folder).training if case.label is not None]
    measured = zip(cases, run_all(measure, cases, "Measuring"), strict=True)
    found = {case: rows for case, rows in measured if rows is not None}
    table, labels = np.array([*found.values()]), np.array([case.label for case in found])
    folds = StratifiedGroupKFold(5, shuffle=True, random_state=0)
    print(f"{len(labels)} records. AUC of an SVM, in five folds by patient: {', '.join(FEATURES)}")
    for way, name in enumerate(WAYS):
        areas = []
        for columns in FEATURES.values():
            model = make_pipeline(QuantileTransformer(n_quantiles=20), SVC(class_weight="balanced"))
            scores = cross_val_predict(
                model,
                table[:, way, columns],
                labels,
                groups=number_patients([*found]),
                cv=folds,
                method="decision_function",
            )
            areas.append(f"{auc(labels, scores):.3f}")
        print(f"{name:<22}", *areas)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
