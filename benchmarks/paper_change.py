"""Whether the papers' features move in ischemic episodes, above all where the ST level barely does.

usage: python benchmarks/paper_change.py QTDB_FOLDER

Each feature is compared with its median over the record's first minute. Records that begin in an
episode are left out, and so are windows within 30 s outside of one.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from streamer.dsp.leads import ANY_LEAD
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import Morphology
from streamer.features import heterogeneity
from streamer.features.cdg import learn_dynamics
from streamer.features.dynamics import Series
from streamer.features.entropy import entropies
from streamer.monitor.baseline.learning import LEARNING_S
from streamer.monitor.comparison import observations
from streamer.training.data.episodes import LabelledRecord, read_labelled
from streamer.training.learning.metrics import auc
from streamer.training.running import run_all

FAMILIES = {"ST level": [0], "T wave": [1], "ST-T entropies": [2, 3, 4], "Two-lead CDG": [5, 6, 7]}
INDICES = (
    heterogeneity.temporal_heterogeneity,
    heterogeneity.spatial_heterogeneity,
    heterogeneity.spatial_lempel_ziv,
)
BARELY_UV, MARGIN_S = 50.0, 30.0


def measure(shape: Morphology) -> Floats:
    """Return (features, 2 leads). Both leads share the indices of their cardiodynamicsgram."""
    spliced, beat = Series(shape, ANY_LEAD).spliced, shape.beat
    cdg = learn_dynamics(np.pad(spliced.T, ((0, 0), (0, 1))))
    t_wave_uv = beat.at(np.linspace(beat.st_point, beat.waves.t_end, 16)).mean(axis=1)
    by_lead = np.transpose([entropies(lead) for lead in spliced])
    return np.vstack([beat.st_level_uv(), t_wave_uv, by_lead, *([f(cdg)] * 2 for f in INDICES)])


def changes(record: LabelledRecord) -> Floats:
    """Return a row for each window: 1 if it is in an episode, and each feature's larger change."""
    shapes = {w.end_s - 5: w.analysis.morphology for w in observations(record.open().frames())}
    found = {s: measure(shape) for s, shape in shapes.items() if shape and len(shape.leads) == 2}
    first = [values for s, values in found.items() if s < LEARNING_S]
    if not first:
        return np.empty((0, 9))
    baseline, rows = np.median(first, axis=0), []
    for s, values in found.items():
        outside_s = min((max(e.start_s - s, s - e.end_s) for e in record.episodes), default=np.inf)
        if s >= LEARNING_S and not 0 < outside_s < MARGIN_S:
            rows.append([outside_s <= 0, *abs(values - baseline).max(axis=1)])
    return np.array(rows)


def main(folder: Path) -> None:
    records = [r for r in read_labelled(folder) if all(e.start_s > LEARNING_S for e in r.episodes)]
    tables = run_all(changes, records, "Measuring")
    patients = np.repeat([record.patient for record in records], list(map(len, tables)))
    labels, rows = np.vstack(tables)[:, 0] > 0, np.vstack(tables)[:, 1:]
    rows, is_barely = np.log1p(rows / np.median(rows, axis=0)), rows[:, 0] < BARELY_UV
    print(f"{len(records)} records, {len(labels)} windows, {labels.sum()} in episodes,")
    print(f"{(labels & is_barely).sum()} of those with an ST change under {BARELY_UV:g} uV")
    print("AUC of logistic regression, leaving out each patient: all windows; small ST change")
    added = {f"ST level and {name}": [0, *own] for name, own in FAMILIES.items() if own != [0]}
    for name, columns in (FAMILIES | added).items():
        model = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))
        scores = cross_val_predict(
            model,
            rows[:, columns],
            labels,
            groups=patients,
            cv=LeaveOneGroupOut(),
            method="decision_function",
        )
        barely = auc(labels[is_barely], scores[is_barely])
        print(f"{name:<32}{auc(labels, scores):.3f}  {barely:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
