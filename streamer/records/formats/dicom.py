"""DICOM ECG waveforms."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from pydicom.waveforms.numpy_handler import multiplex_array

from streamer.records.channels import pick_ecg
from streamer.records.recording import Hints, RecordError, Recording
from streamer.records.units import infer_unit, microvolts_per


def open_dicom(path: Path, hints: Hints) -> Recording:
    """Open the longest waveform in the file: the rhythm strip, not the median beat."""
    try:
        dataset = pydicom.dcmread(path)
    except InvalidDicomError:
        raise RecordError("it is not a DICOM file") from None
    groups = list(dataset.get("WaveformSequence") or [])
    if not groups:
        raise RecordError("this DICOM file holds no waveform")
    group = max(groups, key=lambda g: g.NumberOfWaveformSamples / float(g.SamplingFrequency))
    fs_hz = hints.fs_hz or float(group.SamplingFrequency)
    picked = pick_ecg([_label(c) for c in group.ChannelDefinitionSequence], keep_unknown=True)
    channels = [group.ChannelDefinitionSequence[i] for i in picked]
    signal = multiplex_array(dataset, groups.index(group), as_raw=False)[:, list(picked)]

    sizes = [microvolts_per(hints.unit or _unit(channel)) for channel in channels]
    notes: tuple[str, ...] = ()
    if not all(sizes):
        size, note = infer_unit(signal, fs_hz)
        sizes, notes = [size] * len(channels), (note,)
    signal_uv = signal * np.array(sizes, dtype=np.float64)
    highpass_hz = max(float(channel.get("FilterLowFrequency") or 0) for channel in channels)
    return Recording(
        name=path.stem,
        fs_hz=fs_hz,
        leads=tuple(picked.values()),
        n_samples=len(signal_uv),
        read=lambda: iter([signal_uv]),
        highpass_hz=highpass_hz or None,
        notes=notes,
    )


def _label(channel: pydicom.Dataset) -> str:
    sources = channel.get("ChannelSourceSequence")
    return str(sources[0].get("CodeMeaning", "") if sources else channel.get("ChannelLabel", ""))


def _unit(channel: pydicom.Dataset) -> str:
    units = channel.get("ChannelSensitivityUnitsSequence")
    return str(units[0].get("CodeValue", "")) if units else ""
