"""`streamer train rhythm`."""

from pathlib import Path

from streamer.inference.rhythm import AF, BEATS, SCAN, save_rhythm_models
from streamer.training.data.degrading import Noise
from streamer.training.data.rhythm.databases import CREDITS, assign_folds, find_rhythm_records
from streamer.training.evaluation.rhythm.summary import FOLD_PREFIX, describe_rhythm, run_rhythm
from streamer.training.learning.figures import Figures
from streamer.training.output import QUICK, RESEARCH, TrainingOptions, provenance, staged_output
from streamer.training.recipes.rhythm import TRAINING_DATABASES, RhythmRecipe
from streamer.training.running import DataError

_FOLDS, _QUICK_FOLDS, _QUICK_EFFORT = 5, 2, 0.004
_UNTUNED_FOLDS = (2, 4)  # the recipe's and the monitor's constants were chosen on the others
_TARGETS = {
    SCAN: "QRS complexes, their classes and the rhythm, at each moment of one or two leads",
    BEATS: "the class of a beat: normal, supraventricular, ventricular, or paced or unknown",
    AF: "atrial fibrillation in a window",
}
_LABELS = (
    "The databases' own beat, rhythm and alarm labels. Where they have no beats, clean windows "
    "are model-labelled by the signal processing. About a third of the examples are SIMULATED "
    "rhythms, and about half of all have added noise or simulated artefacts."
)
_NO_PATIENTS = (
    "The two Challenges name no patients, so their records are split as if each were one."
)


def train_rhythm(data: Path, out: Path, choices: TrainingOptions) -> Figures:
    """Write the models for all patients to `out`, and those of each fold to a folder in it.
    Return the cross-validated figures."""
    noise = choices.open_noise()
    if noise is None:
        raise DataError("train rhythm needs --noise, the Noise Stress Test's folder")
    if choices.shuffle_labels:
        raise DataError("train rhythm has no --shuffle-labels")
    records = find_rhythm_records(data)
    used = [record for record in records if record.database in TRAINING_DATABASES]
    n_folds, effort = (_QUICK_FOLDS, _QUICK_EFFORT) if choices.quick else (_FOLDS, 1.0)
    if len({record.patient for record in used}) < n_folds:
        raise DataError(f"{data} holds fewer than {n_folds} patients to train on")
    with staged_output(out) as folder:
        recipe = RhythmRecipe(
            records=used, noise=noise, n_folds=n_folds, effort=effort, seed=choices.seed
        )
        *by_fold, final = recipe.train()
        common = {
            **provenance("rhythm", choices),
            "data": [CREDITS[name] for name in dict.fromkeys(record.database for record in used)],
            "labels": _LABELS,
            "limits": [RESEARCH, _NO_PATIENTS, *[QUICK] * choices.quick],
        }
        cards = {kind: {"target": target, **common} for kind, target in _TARGETS.items()}
        paths = [folder / f"{FOLD_PREFIX}{number + 1}" for number in range(n_folds)]
        for path, models in zip(paths, by_fold, strict=True):
            path.mkdir()
            save_rhythm_models(models, path, cards)

        folds = assign_folds(records, n_folds)
        held_out = Noise(noise.folder, held_out=True)
        runs = run_rhythm(records, held_out, lambda record: str(paths[folds[record.patient]]))
        untuned = {
            title: [run for run in own if folds[run.record.patient] in _UNTUNED_FOLDS]
            for title, own in runs.items()
        }
        figures = describe_rhythm(runs)
        cards[SCAN] |= {
            "split": f"{n_folds} folds by patient. The figures are those of each fold's models on "
            "the patients left out. These models were then trained on all.",
            "cross_validation": figures,
            "folds_that_chose_no_constant": describe_rhythm(untuned),
        }
        save_rhythm_models(final, folder, cards)
    return figures
