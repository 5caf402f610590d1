"""The `default` recipe: one ischemia-pattern model for each lead set, from PTB-XL."""

from pathlib import Path
from typing import Any

import numpy as np

from streamer.dsp.leads import MODELLED_SETS, LeadSet
from streamer.inference.model import Model, save_model
from streamer.training import network, ptbxl
from streamer.training.examples import Example, make_examples
from streamer.training.figures import describe_scores
from streamer.training.model_evaluation import evaluate_model
from streamer.training.running import DataError, run_all

SPECIFICITY = 0.97
_CROSS_FOLDS = 4
_MIN_CASES = 10
_MAX_EXPORT_ERROR = 1e-4
_STATEMENTS = {
    "detects": "Patterns of ischemia and infarction, new or old, in a resting ECG.",
    "limits": "Research software, not a medical device, and no detector of coronary microvascular "
    "dysfunction. It has seen only ischemic and normal records, so other abnormalities may score "
    "high. The score reflects the training set's share of ischemic records.",
    "method": network.DESCRIPTION,
    "data": "PTB-XL (Wagner et al. 2020, CC BY 4.0), folds 1 to 8. Each record is used as it is, "
    "and once more with simulated wander, noise and a wearable's sampling rate.",
    "labels": ptbxl.LABEL_RULE,
    "threshold_rule": f"Specificity {SPECIFICITY} in cross-validation within folds 1 to 8: a "
    "pattern that lasts raises an alert, so each false positive patient is a false alarm.",
}


def train_default(data: Path, out: Path, seed: int = 0) -> dict[str, Any]:
    """Write the models and their cards into `out`, and return their figures by name."""
    every_case = ptbxl.read_cases(data)
    cases = ptbxl.labelled(every_case, ptbxl.TRAINING_FOLDS, _MIN_CASES)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"cannot write to {out}: {error.strerror}") from None
    examples = [example for some in run_all(make_examples, cases, "Features") for example in some]
    fitted = [
        _fit(lead_set, [e for e in examples if e.lead_set == lead_set.name], seed)
        for lead_set in MODELLED_SETS
    ]
    figures = {model.name: {"cross_validation": validation} for model, validation in fitted}
    cards = {name: {**_STATEMENTS, "seed": seed} for name in figures}
    for model, _ in fitted:
        save_model(model, out, cards[model.name] | figures[model.name])
    if any(case.fold == ptbxl.TEST_FOLD and case.is_ischemic is not None for case in every_case):
        tested = evaluate_model(data, str(out), only=list(figures))
        for model, _ in fitted:
            figures[model.name]["fold_9"] = tested[model.name]
            save_model(model, out, cards[model.name] | figures[model.name])
    return figures


def _fit(lead_set: LeadSet, examples: list[Example], seed: int) -> tuple[Model, dict[str, Any]]:
    labels = np.array([example.case.is_ischemic for example in examples], dtype=np.bool_)
    groups = np.array([example.case.fold % _CROSS_FOLDS for example in examples])
    if any(len(set(labels[groups != group])) < 2 for group in range(_CROSS_FOLDS)):
        raise DataError(f"too few records with usable {lead_set.name} leads to cross-validate")
    names = tuple(examples[0].features)
    rows = np.array([[example.features[name] for name in names] for example in examples])
    held_out = np.empty(len(rows))
    for group in set(groups):
        rest = groups != group
        held_out[~rest] = network.Network(names, rows[rest], labels[rest], seed).score(rows[~rest])
    clean = np.array([not example.is_degraded for example in examples])
    threshold = round(float(np.quantile(held_out[clean & ~labels], SPECIFICITY)), 3)

    final = network.Network(names, rows, labels, seed)
    model = Model(f"default-{lead_set.name}", lead_set, names, threshold, final.export())
    error = np.abs(model.score_rows(rows) - final.score(rows)).max()
    if error > _MAX_EXPORT_ERROR:
        raise DataError(f"the exported {model.name} differs from the trained one by {error:.2g}")
    ages = [example.case.age for example in examples if not example.is_degraded]
    scores = held_out[clean]
    return model, describe_scores(labels[clean], scores, scores >= threshold, ages)
