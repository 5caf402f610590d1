"""The multiplex groups of a DICOM waveform (PS3.3, C.10.9): their ECG channels and samples."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamer.records import limits
from streamer.records.channels import is_other_signal, lead_name, names_ecg
from streamer.records.lead_codes import LEAD_BY_SCP_CODE, lead_of_mdc_name
from streamer.records.recording import RecordError, Samples
from streamer.records.units import microvolts_per

if TYPE_CHECKING:
    from pydicom import Dataset

_SAMPLE_TYPES = {
    "SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8", "UV": "u8",
}  # fmt: skip
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d{1,3})")
_MDC_POTENTIALS = 256  # MDC numbers the voltage of lead n as 256 + n
_ONE_BEAT = re.compile(r"(?i)median|average|representative|template|beat")
_PRESSURE_UNITS = ("mm[Hg]", "mmHg", "kPa")


@dataclass(frozen=True)
class Lead:
    """One channel of a group. A stored count means `count * step + baseline` in its unit."""

    column: int
    name: str
    step: float
    baseline: float
    uv_per_unit: float | None
    is_counts: bool
    highpass_hz: float | None


@dataclass(frozen=True)
class Group:
    """Channels that were sampled together, from `offset_s` after the acquisition began."""

    leads: list[Lead]
    counts: NDArray[Any]
    padding: int | None
    fs_hz: float
    offset_s: float
    is_derived: bool
    is_one_beat: bool
    is_cut: bool

    @property
    def duration_s(self) -> float:
        return len(self.counts) / self.fs_hz

    def values(self, lead: Lead, start: int, stop: int) -> Samples:
        counts = self.counts[start:stop, lead.column]
        values = counts.astype(np.float64) * lead.step + lead.baseline
        return values if self.padding is None else np.where(counts == self.padding, np.nan, values)


def read_group(item: "Dataset", byte_order: str, given_fs_hz: float | None) -> Group | None:
    """Return an item of the waveform sequence, or None if it holds no ECG."""
    definitions = list(item.get("ChannelDefinitionSequence") or [])
    limits.check_channels(len(definitions))
    leads = _leads(definitions)
    interpretation = str(item.get("WaveformSampleInterpretation") or "SS")
    if not leads or interpretation in ("MB", "AB"):  # those two are companded sound
        return None
    if interpretation not in _SAMPLE_TYPES:
        raise RecordError("its waveform's sample interpretation is not one of DICOM's")
    kind = np.dtype(byte_order + _SAMPLE_TYPES[interpretation])
    if item.get("WaveformBitsAllocated", 8 * kind.itemsize) != 8 * kind.itemsize:
        raise RecordError("its waveform's sample size and sample interpretation disagree")
    if item.get("NumberOfWaveformChannels", len(definitions)) != len(definitions):
        raise RecordError("its waveform does not define as many channels as it declares")
    fs_hz = _number(item, "SamplingFrequency", 0.0) or given_fs_hz
    if not fs_hz or fs_hz < 0:
        raise RecordError("its waveform has no sampling rate: give --fs")
    data = item.get("WaveformData") or b""
    present = len(data) // (kind.itemsize * len(definitions))
    declared = int(item.get("NumberOfWaveformSamples") or present)
    n_samples = min(present, declared)
    padding = item.get("WaveformPaddingValue")
    if isinstance(padding, bytes):
        padding = int(np.frombuffer(padding, kind, 1)[0]) if len(padding) >= kind.itemsize else None
    counts = np.frombuffer(data, kind, n_samples * len(definitions))
    return Group(
        leads=leads,
        counts=counts.reshape(n_samples, len(definitions)),
        padding=padding,
        fs_hz=fs_hz,
        offset_s=_number(item, "MultiplexGroupTimeOffset", 0.0) / 1000,
        is_derived=item.get("WaveformOriginality") == "DERIVED",
        is_one_beat=_ONE_BEAT.search(str(item.get("MultiplexGroupLabel", ""))) is not None,
        is_cut=present < declared,
    )


def _leads(definitions: list["Dataset"]) -> list[Lead]:
    found = []
    for column, channel in enumerate(definitions):
        code, meaning = _coded_entry(channel, "ChannelSourceSequence")
        unit, unit_meaning = _coded_entry(channel, "ChannelSensitivityUnitsSequence")
        uv_per_unit = microvolts_per(unit) or microvolts_per(unit_meaning)
        label = str(channel.get("ChannelLabel") or "")
        text = label if names_ecg(label) and not names_ecg(meaning) else meaning or label
        coded = _lead_of_code(code)
        if unit in _PRESSURE_UNITS or (unit and not uv_per_unit and not names_ecg(text)):
            continue
        if coded or not is_other_signal(text):
            found.append((column, coded, lead_name(text), uv_per_unit))
    codes = [coded for _, coded, _, _ in found if coded]
    trust_codes = len(set(codes)) == len(codes)  # some writers give every channel the same code
    leads = []
    for column, coded, text, uv_per_unit in found:
        channel = definitions[column]
        sensitivity = _number(channel, "ChannelSensitivity", 0.0)
        low_hz, high_hz = (
            _number(channel, f"Filter{end}Frequency", 0.0) for end in ("Low", "High")
        )
        leads.append(
            Lead(
                column=column,
                name=coded if coded and (trust_codes or not names_ecg(text)) else text,
                step=(sensitivity or 1)
                * (_number(channel, "ChannelSensitivityCorrectionFactor", 1) or 1),
                baseline=_number(channel, "ChannelBaseline", 0.0),
                uv_per_unit=uv_per_unit,
                is_counts=not sensitivity and not uv_per_unit,
                # The lower corner is the high-pass one, even if a writer swapped the two.
                highpass_hz=min(low_hz, high_hz or low_hz) or None,
            )
        )
    return leads


def _lead_of_code(code: str) -> str | None:
    match = _LEAD_CODE.fullmatch(code)
    if match and int(match[1]) < 2 * _MDC_POTENTIALS:
        return LEAD_BY_SCP_CODE.get(int(match[1]) % _MDC_POTENTIALS)
    return lead_of_mdc_name(code)


def _coded_entry(channel: "Dataset", keyword: str) -> tuple[str, str]:
    """Return the code and its meaning."""
    if not (entries := channel.get(keyword)):
        return "", ""
    return str(entries[0].get("CodeValue") or ""), str(entries[0].get("CodeMeaning") or "")


def _number(item: "Dataset", keyword: str, default: float) -> float:
    try:
        stated = item.get(keyword)
        value = default if stated in (None, "") else float(str(stated).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise RecordError(f"its {keyword} is not a number")
    return value
