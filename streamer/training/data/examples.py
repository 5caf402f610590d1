"""Tables of features, from running the monitor on records and on augmented copies of them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.signal import Floats, Indices, Mask
from streamer.features.catalog import families
from streamer.monitor.settings import Settings
from streamer.training.data.cache import FeatureCache
from streamer.training.data.cases import Case, number_patients
from streamer.training.data.datasets import device_window, has_leads
from streamer.training.data.degrading import Noise, as_wearable, with_injury
from streamer.training.running import first_result, report_left_out, run_each

# No model is loaded, so no model file can affect a cached row.
_MEASURE_ONLY = Settings(model=None, serial_model=None, hrv_model=None, features=True)


class Copy(StrEnum):
    """Which version of a record is measured: the original, or one of its augmented copies."""

    RECORDED = "recorded"
    WEARABLE = "wearable"
    NOISY = "noisy"
    INJURED = "injured"


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """The features of some cases.

    `rows` has the shape (cases, names). Cases whose signal could not be measured are left out.
    """

    names: tuple[str, ...]
    rows: Floats
    cases: tuple[Case, ...]

    @property
    def labels(self) -> Mask:
        return np.array([case.label is True for case in self.cases], dtype=np.bool_)

    @property
    def patient_numbers(self) -> Indices:
        return number_patients(self.cases)

    def columns(self, names: Sequence[str]) -> "FeatureTable":
        positions = [self.names.index(name) for name in names]
        return FeatureTable(tuple(names), self.rows[:, positions], self.cases)

    def where(self, chosen: Mask) -> "FeatureTable":
        cases = tuple(self.cases[i] for i in np.flatnonzero(chosen))
        return FeatureTable(self.names, self.rows[chosen], cases)


def tabulate(
    cases: Sequence[Case],
    lead_set: LeadSet,
    cache: FeatureCache,
    copy: Copy = Copy.RECORDED,
    noise: Noise | None = None,
) -> FeatureTable:
    """Return every feature of each case's first window, as a device with `lead_set` gives it."""
    given, cases = cases, [case for case in cases if has_leads(case, lead_set)]
    source = noise.fingerprint() if noise and copy == Copy.NOISY else ""
    variant = f"{lead_set.name} {copy} {source}"
    keys = {
        case: f"{case.fingerprint} {case.metadata_digest} {case.worn_lead} {variant}"
        for case in cases
    }
    found = {case: row for case in cases if (row := cache.get(keys[case])) is not None}
    if missing := [case for case in cases if case not in found]:
        work = partial(_measure, lead_set, copy, noise)
        rows = run_each(work, missing, f"Features: {lead_set.name}, {copy}")
        for case, row in zip(missing, rows, strict=True):
            cache.put(keys[case], row)
            found[case] = row
    names = tuple(families(lead_set))
    usable = tuple(case for case in cases if len(found[case]))
    if copy == Copy.RECORDED:
        _report_unusable(given, usable, lead_set)
    table = np.array([found[case] for case in usable], dtype=np.float64)
    return FeatureTable(names, table.reshape(len(usable), len(names)), usable)


def case_rng(case: Case, purpose: str) -> np.random.Generator:
    """Return a random generator whose seed depends only on the record's signal and `purpose`."""
    return np.random.default_rng([int(case.fingerprint, 16), zlib.crc32(purpose.encode())])


def _report_unusable(cases: Sequence[Case], usable: Sequence[Case], lead_set: LeadSet) -> None:
    """Name each record of which nothing could be measured, and say why."""
    used = {case.path for case in usable}
    for case in {case.path: case for case in cases if case.path not in used}.values():
        why = f"it has only {', '.join(case.leads)}"
        if has_leads(case, lead_set):
            quality = first_result(device_window(case, lead_set), _MEASURE_ONLY).quality
            why = f"{', '.join(quality.bad_leads)} cannot be used"
            why = why if quality.ok else ", ".join(quality.reasons)
        report_left_out(case, f"{why} (for the {lead_set.name} model)")


def _measure(lead_set: LeadSet, copy: Copy, noise: Noise | None, case: Case) -> Floats:
    """Return the features, or an empty array if a lead of the set was not usable."""
    recording = device_window(case, lead_set)
    rng = case_rng(case, f"{case.worn_lead or ''}{lead_set.name} {copy}")
    if copy == Copy.WEARABLE:
        recording = as_wearable(recording, rng)
    elif copy == Copy.NOISY and noise:
        recording = noise.add_random(recording, rng)
    elif copy == Copy.INJURED:
        recording = with_injury(recording, first_result(recording, _MEASURE_ONLY).beats, rng)
    features, names = first_result(recording, _MEASURE_ONLY).features or {}, families(lead_set)
    is_complete = features.keys() == names.keys()
    return np.array([features[name] for name in names] if is_complete else [], dtype=np.float32)
