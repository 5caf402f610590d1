"""`streamer evaluate rhythm`: every figure that the databases at hand allow."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from streamer.inference.catalog import find_rhythm_models
from streamer.training.data.degrading import Noise
from streamer.training.data.lossy import NO_LOSS, Loss
from streamer.training.data.rhythm.databases import RhythmRecord
from streamer.training.evaluation.rhythm import alarms, beat_classes, episodes
from streamer.training.evaluation.rhythm.runs import Job, Run, run_record
from streamer.training.learning.figures import Figures
from streamer.training.running import DataError, run_all

FOLD_PREFIX = "fold-"
"""The folders that `streamer train rhythm` writes for cross-validation begin with this."""

NOISES = [(name, ratio_db) for name in ("bw", "ma", "em") for ratio_db in (6, 0)]

ModelChoice = Callable[[RhythmRecord], str]
"""Gives the `rhythm_model` for a record."""


def held_out_models(folder: Path) -> ModelChoice:
    """Choose for each record the first fold whose models never saw its patient."""
    folds = {
        str(each): find_rhythm_models(str(each)) for each in sorted(folder.glob(f"{FOLD_PREFIX}*"))
    }
    if not folds:
        raise DataError(
            f"{folder} has no {FOLD_PREFIX}N folders: to cross-validate, give --rhythm-model the "
            "output of `streamer train rhythm`"
        )

    def choose(record: RhythmRecord) -> str:
        unseen = (name for name, models in folds.items() if record.patient not in models.trained_on)
        if (name := next(unseen, None)) is None:
            raise DataError(f"every fold in {folder} was trained on {record}")
        return name

    return choose


def run_rhythm(
    records: Sequence[RhythmRecord], noise: Noise | None, choose: ModelChoice, loss: Loss = NO_LOSS
) -> dict[str, list[Run]]:
    """Return the runs of each database, and those of MIT-BIH with each noise."""
    jobs: dict[str, list[Job]] = {}
    for record in (each for each in records if each.database not in ("ptbxl", "qtdb")):
        jobs.setdefault(record.database, []).append(Job(record, choose(record), loss=loss))
    if noise and "mitdb" in jobs:
        for name, ratio_db in NOISES:
            noisy = [replace(job, noise=(noise, name, ratio_db)) for job in jobs["mitdb"]]
            jobs[f"mitdb with {name} at {ratio_db} dB"] = noisy
    return {title: run_all(run_record, own, title) for title, own in jobs.items()}


def describe_rhythm(runs: dict[str, list[Run]]) -> Figures:
    figures: Figures = {}
    if lethal := [*runs.get("cudb", ()), *runs.get("vfdb", ())]:
        figures["fibrillation and flutter, cudb and vfdb"] = episodes.describe_fibrillation(lethal)
    for title, own in runs.items():
        if title.startswith("mitdb") and own:
            figures[title] = _describe_mitdb(own)
        elif title in ("stdb", "motion") and own:
            figures[title] = {
                "share_with_rhythm": episodes.share_judged(own),
                "false alerts": episodes.describe_false_alerts(own, has_no_arrhythmia=True),
            }
    for title, describe in (
        ("challenge-2015", alarms.describe_alarms),
        ("challenge-2017", episodes.describe_af_strips),
        ("cpsc2021", episodes.describe_af_episodes),
    ):
        if runs.get(title):
            figures[title] = describe(runs[title])
    return figures


def evaluate_rhythm(
    records: Sequence[RhythmRecord], noise: Noise | None, choose: ModelChoice, loss: Loss = NO_LOSS
) -> Figures:
    """Return the figures, and how many of the records the models had been trained on."""
    runs = run_rhythm(records, noise, choose, loss)
    if not runs:
        raise DataError("these databases have no reference for rhythms")
    used = {run.record for own in runs.values() for run in own}
    seen = sum(each.patient in find_rhythm_models(choose(each)).trained_on for each in used)
    return {"records": {"all": len(used), "seen_in_training": seen}} | describe_rhythm(runs)


def _describe_mitdb(runs: list[Run]) -> Figures:
    paced = [run for run in runs if beat_classes.is_paced(run)]
    return {
        "share_with_rhythm": episodes.share_judged(runs),
        **beat_classes.describe_classes([run for run in runs if run not in paced], "VS"),
        "paced records": beat_classes.describe_classes(paced, "QV") if paced else {},
        "ventricular tachycardia": episodes.describe_tachycardia(runs),
        "atrial fibrillation": episodes.describe_af_episodes(runs),
        "false alerts": episodes.describe_false_alerts(runs, has_no_arrhythmia=False),
    }
