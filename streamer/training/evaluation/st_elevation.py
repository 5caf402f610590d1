"""Tests `st_elevation` on looped resting ECGs, as recorded and with a simulated injury."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer.dsp.leads import KORS
from streamer.dsp.windows import LOOK_AHEAD_S
from streamer.protocol.alert_kinds import ST_ELEVATION
from streamer.protocol.control import Profile
from streamer.protocol.events import Alert
from streamer.records.recording import Recording
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.datasets import cases_for, device_window, inspect_records
from streamer.training.data.degrading import TERRITORIES, add_injury
from streamer.training.data.pairs import find_beats
from streamer.training.data.worn_leads import as_worn
from streamer.training.learning.figures import Figures, ratio, rounded
from streamer.training.running import DataError, alerts_of_kind, run_all, with_signal

INJURY_UV = 250.0

_LOOPS, _IN_TIME_S = 6, 40.0
_WORN_LEADS = 3  # of each record
_QUICK_STEP = 5
_CLASSES = {"normal": (False,), "not ischemic": (False, None), "ischemic, new or old": (True,)}


def evaluate_st_elevation(dataset: Dataset, quick: bool) -> Figures:
    """Play each test record six times over, and count those that raise the alert."""
    chosen = (dataset.test or list(dataset.cases))[:: _QUICK_STEP if quick else 1]
    cases = inspect_records(replace(dataset, cases=tuple(chosen))).cases
    twelve, worn = cases_for(cases, KORS), as_worn(cases, _WORN_LEADS)
    if not twelve:
        raise DataError(f"no record has 12 leads; {cases[0]} has {cases[0].leads}")
    unknown = [replace(case, age=None, sex=None) for case in twelve]
    figures = {
        title: _describe(some, run_all(_as_recorded, some, title))
        for title, some in (
            ("12 leads, with age and sex", twelve),
            ("12 leads, without them", unknown),
            ("one unknown lead", worn),
        )
    }
    healthy = [case for case in unknown if case.label is False]
    injured = [each for each in run_all(_with_injuries, healthy, "Simulating") if each]
    for territory in TERRITORIES:
        found = [alert for each in injured for alert in each[territory][:1]]
        in_time = sum(alert.at_s + LOOK_AHEAD_S <= _IN_TIME_S for alert in found)
        figures[f"simulated: {territory} elevation of {INJURY_UV:g} uV, without age and sex"] = {
            "records": len(injured),
            "raised_within_40_s": in_time,
            "share": rounded(ratio(in_time, len(injured))),
            "territory": dict(Counter(str(alert.evidence["territory"]) for alert in found)),
        }
    return figures


def _describe(cases: Sequence[Case], alerts: Sequence[list[Alert]]) -> Figures:
    figures = {}
    for name, labels in _CLASSES.items():
        own = [bool(each) for case, each in zip(cases, alerts, strict=True) if case.label in labels]
        share = rounded(ratio(sum(own), len(own)))
        figures[name] = {"records": len(own), "raised": sum(own), "share": share}
    return figures


def _as_recorded(case: Case) -> list[Alert]:
    return _play(device_window(case, KORS), Profile(age=case.age, sex=case.sex))


def _with_injuries(case: Case) -> dict[str, list[Alert]]:
    if (ecg := find_beats(device_window(case, KORS))) is None:
        return {}
    return {
        name: _play(add_injury(ecg.recording, ecg.beats, np.array(vector), INJURY_UV), Profile())
        for name, vector in TERRITORIES.items()
    }


def _play(recording: Recording, profile: Profile) -> list[Alert]:
    looped = with_signal(recording, np.tile(recording.load(), (_LOOPS, 1)))
    return alerts_of_kind(looped, ST_ELEVATION.name, profile)
