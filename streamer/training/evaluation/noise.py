"""Measures how real noise that was held out from training changes the predictions."""

from functools import partial
from pathlib import Path

import numpy as np

from streamer.dsp.leads import ANY_LEAD, LeadSet
from streamer.dsp.signal import Floats
from streamer.inference.catalog import find_models
from streamer.monitor.settings import Settings
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.datasets import cases_for, device_window
from streamer.training.data.degrading import NOISE_MIXES, Noise
from streamer.training.data.examples import case_rng
from streamer.training.data.worn_leads import as_worn
from streamer.training.evaluation.classifier import unseen_cases
from streamer.training.learning.figures import Figures, ratio, rounded
from streamer.training.running import DataError, first_result, run_all

LEVELS_UV = (150, 400)
DRAWS = 3

_CONDITIONS = [(level, mix) for level in LEVELS_UV for mix in NOISE_MIXES]


def evaluate_noise(dataset: Dataset, folder: Path, choice: str, quick: bool) -> Figures:
    """Add the last third of the noise records to every lead of each unseen case.

    `quick` takes one stretch of noise for each record, and only the best lead set.
    """
    noise, models = Noise(folder, held_out=True), find_models(choice)
    noise.fingerprint()
    cases = [case for case in unseen_cases(dataset, models)[0] if case.label is not None]
    report: Figures = {}
    for model in models:
        is_worn = model.lead_set is ANY_LEAD  # one lead of each record is enough
        usable = as_worn(cases, 1) if is_worn else cases_for(cases, model.lead_set)
        if usable and not (quick and report):
            work = partial(_predictions, choice, model.lead_set, noise, 1 if quick else DRAWS)
            predictions = np.array(run_all(work, usable, f"Adding noise: {model.name}"))
            labels = np.array([case.label for case in usable], dtype=np.bool_)
            report[model.name] = {
                "negatives": _describe(predictions[~labels]),
                "positives": _describe(predictions[labels]),
            }
    if not report:
        raise DataError("no labelled record has the model's leads")
    return report


def _describe(predictions: Floats) -> Figures:
    names = ["as recorded", *(f"{level} uV, {mix}" for level, mix in _CONDITIONS)]
    report: Figures = {"records": len(predictions)}
    for name, predicted in zip(names, predictions.swapaxes(0, 1), strict=True):
        scored, positive = np.isfinite(predicted).sum(), np.nansum(predicted)
        report[name] = {
            "share_scored": rounded(ratio(scored, predicted.size)),
            "share_positive": rounded(ratio(positive, predicted.size)),
            "share_positive_of_scored": rounded(ratio(positive, scored)),
        }
    return report


def _predictions(choice: str, lead_set: LeadSet, noise: Noise, draws: int, case: Case) -> Floats:
    """Return (1 + conditions, draws): 1 for positive, 0 for negative and NaN for no score."""
    recording, settings = device_window(case, lead_set), Settings(model=choice)
    predictions = [[first_result(recording, settings).positive] * draws]
    for level, mix in _CONDITIONS:
        rng = case_rng(case, f"{level} {mix}")
        noisy = (noise.add(recording, mix, level, rng) for _ in range(draws))
        predictions.append([first_result(copy, settings).positive for copy in noisy])
    return np.array(predictions, dtype=np.float64)
