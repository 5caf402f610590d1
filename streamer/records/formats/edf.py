"""EDF and EDF+ files, from which the ECG channels are picked."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import edfio
import numpy as np

from streamer.config.text_files import LEGACY_ENCODING
from streamer.records.channels import pick_ecg
from streamer.records.recording import Hints, RecordError, Recording, Samples, spans
from streamer.records.units import infer_unit, microvolts_per

_HIGHPASS = re.compile(r"(?i)HP:? ?(\d*\.?\d+) ?Hz")


def open_edf(path: Path, hints: Hints) -> Recording:
    """Open the file's ECG channels; of several sampling rates, the highest."""
    edf, notes = _open(path)
    if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise RecordError("it is an EDF+ file with pauses (EDF+D): export it as continuous EDF")
    picked = pick_ecg([signal.label for signal in edf.signals])
    stored_hz = max(edf.signals[i].sampling_frequency for i in picked)
    slower = [picked.pop(i) for i in list(picked) if edf.signals[i].sampling_frequency < stored_hz]
    if slower:
        notes.append(f"leaving out {', '.join(slower)}: sampled more slowly than the other leads")
    signals = [edf.signals[i] for i in picked]
    n_samples = edf.num_data_records * signals[0].samples_per_data_record

    def read_stored() -> Iterator[Samples]:
        for start, stop in spans(n_samples):
            # Mapping the file anew lets go of the pages that were already read.
            every = _open(path)[0].signals
            span_s = start / stored_hz, stop / stored_hz
            yield np.column_stack([every[i].get_data_slice(*span_s) for i in picked])

    sizes = [microvolts_per(hints.unit or signal.physical_dimension) for signal in signals]
    if n_samples and not all(sizes):
        size, note = infer_unit(next(read_stored())[:, [not s for s in sizes]], stored_hz)
        sizes = [known or size for known in sizes]
        notes.append(note)
    corners = [_HIGHPASS.search(signal.prefiltering) for signal in signals]
    return Recording(
        name=path.stem,
        fs_hz=hints.fs_hz or stored_hz,
        leads=tuple(picked.values()),
        n_samples=n_samples,
        read=lambda: (piece * np.array(sizes, dtype=np.float64) for piece in read_stored()),
        highpass_hz=max((float(match[1]) for match in corners if match), default=None),
        notes=tuple(notes),
    )


def _open(path: Path) -> tuple[edfio.Edf, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        edf = edfio.read_edf(path, lazy_load_data=True, header_encoding=LEGACY_ENCODING)
    cut = any("data record" in str(warning.message) for warning in caught)
    return edf, ["its length is not the declared one; reading what is there"] if cut else []
