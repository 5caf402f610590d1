"""DICOM ECG waveforms."""

from pathlib import Path
from typing import TYPE_CHECKING

from streamer.records.channels import pick_ecg
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError
from streamer.records.units import microvolts_per

if TYPE_CHECKING:
    from pydicom import Dataset


class DicomReader(Reader):
    """Reads the longest waveform of a DICOM file: the rhythm strip, not the median beat."""

    name = "DICOM"

    def recognises(self, head: Head) -> bool:
        return head.suffix == ".dcm" or head.data[128:132] == b"DICM"

    def open(self, path: Path, hints: Hints) -> Contents:
        import pydicom
        from pydicom.waveforms.numpy_handler import multiplex_array

        try:
            dataset = pydicom.dcmread(path)
        except pydicom.errors.InvalidDicomError:
            raise RecordError("it is not a DICOM file") from None
        groups = list(dataset.get("WaveformSequence") or [])
        if not groups:
            raise RecordError("this DICOM file holds no waveform")
        group = max(groups, key=lambda g: g.NumberOfWaveformSamples / float(g.SamplingFrequency))
        definitions = group.ChannelDefinitionSequence
        labels = [_label(definition) for definition in definitions]
        # If one lead has no unit of voltage, one unit is inferred for all of them.
        has_units = all(_uv_per_unit(definitions[i]) for i in pick_ecg(labels, keep_unknown=True))
        signal = multiplex_array(dataset, groups.index(group), as_raw=False)
        channels = [
            Channel(
                label=label,
                fs_hz=hints.fs_hz or float(group.SamplingFrequency),
                n_samples=len(signal),
                uv_per_unit=_uv_per_unit(definition) if has_units else None,
                highpass_hz=float(definition.get("FilterLowFrequency") or 0) or None,
            )
            for label, definition in zip(labels, definitions, strict=True)
        ]
        return Contents(channels=channels, read=lambda columns: iter([signal[:, columns]]))


def _label(channel: "Dataset") -> str:
    sources = channel.get("ChannelSourceSequence")
    return str(sources[0].get("CodeMeaning", "") if sources else channel.get("ChannelLabel", ""))


def _uv_per_unit(channel: "Dataset") -> float | None:
    units = channel.get("ChannelSensitivityUnitsSequence")
    return microvolts_per(str(units[0].get("CodeValue", ""))) if units else None
