"""Compares derived vectorcardiograms with measured Frank leads, and fits the reduced lead sets."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from streamer.dsp.filters.chain import filter_record
from streamer.dsp.leads import FRANK, KORS, MODELLED_SETS, LeadSet
from streamer.dsp.signal import Floats
from streamer.records.opening import open_recording
from streamer.records.recording import Recording
from streamer.training.data.annotated import find_records
from streamer.training.running import run_all


def evaluate_vcg(data: Path) -> dict[str, Any]:
    """Return the median and the 10th percentile of each axis's correlation over PTB's records."""
    records = np.array(run_all(_correlations, find_records(data, ".xyz"), "VCG"))
    return {
        lead_set.name: {
            "records": len(records),
            **{
                f"{axis}_{name}": round(float(np.quantile(records[:, row, column], level)), 3)
                for name, level in (("median", 0.5), ("p10", 0.1))
                for column, axis in enumerate("xyz")
            },
        }
        for row, lead_set in enumerate(MODELLED_SETS)
    }


def fit_reconstruction(recordings: Iterable[Recording], lead_set: LeadSet) -> Floats:
    """Return the least-squares matrix from a reduced set to the Kors leads."""
    moments = np.zeros((len(KORS.sources), len(KORS.sources)))
    for recording in recordings:
        signal = _filtered(recording)[[recording.leads.index(lead) for lead in KORS.sources]]
        moments += signal @ signal.T / (signal**2).sum()
    rows = [KORS.sources.index(lead) for lead in lead_set.sources]
    return np.array(KORS.to_vcg) @ moments[:, rows] @ np.linalg.inv(moments[np.ix_(rows, rows)])


def _correlations(header: Path) -> list[list[float]]:
    recording = open_recording(header).select(KORS.sources + FRANK.sources)
    signal = _filtered(recording)
    measured = FRANK.vcg(signal, recording.leads)
    return [
        np.corrcoef(lead_set.vcg(signal, recording.leads), measured).diagonal(3).tolist()
        for lead_set in MODELLED_SETS
    ]


def _filtered(recording: Recording) -> Floats:
    return filter_record(recording.load().T, recording.fs_hz).astype(np.float64)
