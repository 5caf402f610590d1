"""EDF and EDF+ files."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamer.config.text_files import LEGACY_ENCODING
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Samples, spans
from streamer.records.units import microvolts_per

if TYPE_CHECKING:
    from edfio import Edf

_VERSION_FIELD = b"0       "
_HIGHPASS = re.compile(r"(?i)HP:? ?(\d*\.?\d+) ?Hz")


class EdfReader(Reader):
    """Reads continuous EDF and EDF+ files, which often hold EEG and other signals too."""

    name = "EDF"

    def recognises(self, head: Head) -> bool:
        return head.suffix == ".edf" or head.data.startswith(_VERSION_FIELD)

    def open(self, path: Path, hints: Hints) -> Contents:
        edf, notes = _map_file(path)
        if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
            raise RecordError("it is an EDF+ file with pauses (EDF+D): export it as continuous EDF")
        channels = [
            Channel(
                label=signal.label,
                fs_hz=signal.sampling_frequency,
                n_samples=edf.num_data_records * signal.samples_per_data_record,
                uv_per_unit=microvolts_per(signal.physical_dimension),
                highpass_hz=_highpass_hz(signal.prefiltering),
            )
            for signal in edf.signals
        ]

        def read(columns: list[int]) -> Iterator[Samples]:
            first = channels[columns[0]]
            for start, stop in spans(first.n_samples):
                # Mapping the file again frees the memory of the pieces that were already read.
                signals = _map_file(path)[0].signals
                span_s = start / first.fs_hz, stop / first.fs_hz
                yield np.column_stack([signals[i].get_data_slice(*span_s) for i in columns])

        return Contents(channels=channels, read=read, mostly_ecg=False, notes=notes)


def _map_file(path: Path) -> tuple["Edf", list[str]]:
    """Map the file into memory. Return it with a warning if its length is not the declared one."""
    import edfio

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        edf = edfio.read_edf(path, lazy_load_data=True, header_encoding=LEGACY_ENCODING)
    is_cut = any("data record" in str(warning.message) for warning in caught)
    return edf, ["its length is not the declared one; reading what is there"] if is_cut else []


def _highpass_hz(prefiltering: str) -> float | None:
    match = _HIGHPASS.search(prefiltering)
    return float(match[1]) if match else None
