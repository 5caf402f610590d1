"""The classifiers on PTB-XL's fold 9, through the monitor."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamer.inference.catalog import find_models
from streamer.monitor.settings import Settings
from streamer.protocol.events import Result
from streamer.records.opening import open_recording
from streamer.training import ptbxl
from streamer.training.figures import describe_scores
from streamer.training.running import DataError, monitor_events, results_of, run_all


def evaluate_model(data: Path, choice: str, only: Collection[str] = ()) -> dict[str, Any]:
    """Give each model its own leads, and score what the monitor makes of them.

    The figures are of the records that got a score, which includes those where a bad lead made
    the monitor fall back on another model. `not_scored` counts the rest.
    """
    names = [model.name for model in find_models(choice) if not only or model.name in only]
    folds = range(ptbxl.TEST_FOLD, ptbxl.TEST_FOLD + 1)
    cases = ptbxl.labelled(ptbxl.read_cases(data), folds, at_least=0)
    if not cases:
        raise DataError(f"{data} holds no labelled record of fold {ptbxl.TEST_FOLD}")
    outcomes = run_all(partial(_score, choice), cases, "Fold 9")
    figures = {}
    for name in names:
        scored = [
            (c, found[name]) for c, found in zip(cases, outcomes, strict=True) if name in found
        ]
        figures[name] = {
            "not_scored": len(cases) - len(scored),
            **describe_scores(
                np.array([case.is_ischemic for case, _ in scored], dtype=np.bool_),
                np.array([result.score for _, result in scored], dtype=np.float64),
                np.array([result.positive for _, result in scored], dtype=np.bool_),
                [case.age for case, _ in scored],
            ),
        }
    return figures


def _score(choice: str, case: ptbxl.Case) -> dict[str, Result]:
    recording = open_recording(case.path)
    return {
        model.name: result
        for model in find_models(choice)
        for result in results_of(
            monitor_events(recording.select(model.lead_set.given), Settings(model=choice))
        )[:1]
        if result.score is not None
    }
