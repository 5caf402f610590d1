"""Reads the data set that `--data` names, and checks that each of its records can be used."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from streamer.dsp.leads import ANY_LEAD, LeadSet, complete_limb_leads
from streamer.dsp.windows import WINDOW_S, window_size
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording
from streamer.training.data import ptb, ptbxl
from streamer.training.data.cases import Case, Dataset, raise_problems
from streamer.training.data.manifest import read_manifest, reject_positive
from streamer.training.data.worn_leads import as_worn, derive, worn_leads
from streamer.training.running import DataError, report_left_out, run_all, with_signal


def read_dataset(path: Path, positive: str | None = None) -> Dataset:
    """Read the list of cases of a PTB-XL folder, a PTB folder or a manifest."""
    if path.is_file() and path.name != ptbxl.TABLE:
        return read_manifest(path, positive)
    if not path.exists():
        raise DataError(f"{path}: no such file or folder")
    reject_positive(path, positive)
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    if (folder / ptbxl.TABLE).exists():
        return ptbxl.read_ptbxl(folder)
    if any(folder.glob(ptb.HEADERS)):
        return ptb.read_ptb(folder)
    raise DataError(
        f"{path} is neither PTB-XL (with {ptbxl.TABLE}) nor PTB (with patient folders); "
        "for your own records, give a CSV file of record, label and patient"
    )


def inspect_records(dataset: Dataset) -> Dataset:
    """Open every record, and fill in its leads and digests.

    A signal that is listed again under another patient is left out, since it could end up in both
    the training and the test set.
    """
    inspected = run_all(_inspect, dataset.cases, "Checking the records")
    raise_problems([each for each in inspected if isinstance(each, str)])
    owners: dict[str, Case] = {}
    cases = []
    for case in (each for each in inspected if isinstance(each, Case)):
        if (first := owners.setdefault(case.fingerprint, case)).patient == case.patient:
            cases.append(case)
        else:
            report_left_out(case, f"it has the same signal as {first}, of another patient")
    return replace(dataset, cases=tuple(cases), duplicates=len(inspected) - len(cases))


def first_window(case: Case, start_s: float = 0.0) -> Recording:
    """Return 10 s from `start_s` on. All cases get one length, so length cannot reveal a class."""
    recording = open_recording(case.path, fs_hz=case.hints.fs_hz, unit=case.hints.unit)
    start, size = round(start_s * recording.fs_hz), window_size(recording.fs_hz)
    if recording.n_samples < start + size:
        needed_s = start_s + WINDOW_S
        raise RecordError(f"it lasts {recording.duration_s:.1f} s, and {needed_s:g} s are needed")
    skipped, rest = divmod(start, size)
    pieces = islice(recording.pieces(size), skipped, skipped + 1 + bool(rest))
    return with_signal(recording, np.concatenate(list(pieces))[rest : rest + size])


def has_leads(case: Case, lead_set: LeadSet) -> bool:
    """Tell whether the record holds these leads, or limb leads that imply them."""
    if lead_set is ANY_LEAD:
        return bool(worn_leads(case))
    return set(lead_set.leads) <= set(complete_limb_leads(case.leads, case.leads)[0])


def cases_for(cases: Sequence[Case], lead_set: LeadSet) -> list[Case]:
    """Return the cases that have these leads. For `ANY_LEAD`, a record gives several."""
    return as_worn(cases) if lead_set is ANY_LEAD else [c for c in cases if has_leads(c, lead_set)]


def device_window(case: Case, lead_set: LeadSet) -> Recording:
    """Return a case's first window, as a device with this lead set would send it."""
    recording = first_window(case)
    return derive(recording, case.worn_lead) if case.worn_lead else as_device(recording, lead_set)


def as_device(recording: Recording, lead_set: LeadSet) -> Recording:
    """Return the leads that a device with this lead set would send, deriving missing limb leads."""
    if set(lead_set.given) <= set(recording.leads):
        return recording.select(lead_set.given)
    leads, matrix = complete_limb_leads(recording.leads, recording.leads)
    signal = np.nan_to_num(recording.load()) @ matrix.T
    return with_signal(replace(recording, leads=leads), signal).select(lead_set.given)


def _inspect(case: Case) -> Case | str:
    try:
        recording = first_window(case)
    except RecordError as error:
        return f"{case}: {error}"
    digest = hashlib.sha256(repr((recording.leads, recording.fs_hz)).encode())
    digest.update(recording.load().tobytes())
    metadata = {name: value for name, value in vars(recording).items() if not callable(value)}
    return replace(
        case,
        fingerprint=digest.hexdigest()[:16],
        metadata_digest=hashlib.sha256(repr(metadata).encode()).hexdigest()[:16],
        leads=recording.leads,
    )
