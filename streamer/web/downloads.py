"""Exporting a strip as an EDF+ or WFDB file. The files do not name the patient."""

import io
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from streamer.views.encoding import MISSING, View

_FILTERS = "mains, noise and wander removed; resampled"
_EDF_LABEL = 16 - len("ECG ")


def as_edf(strip: View, name: str) -> bytes:
    """Return an EDF+ file. EDF+ cannot hold a missing sample, so each is written as 0, and the
    gap gets the annotation `missing`."""
    import edfio

    counts, fs_hz, start = _counts(strip), strip["fs_hz"], _start(strip)
    is_missing, span = counts == MISSING, (MISSING, -MISSING - 1)
    signals = [
        edfio.EdfSignal.from_digital(
            row,
            fs_hz,
            label=f"ECG {label}",
            physical_dimension="uV",
            physical_range=span,
            digital_range=span,
            prefiltering=_FILTERS,
        )
        for row, label in zip(
            np.where(is_missing, 0, counts), _labels(strip, _EDF_LABEL), strict=True
        )
    ]
    edges = np.flatnonzero(np.diff(is_missing.any(axis=0), prepend=False, append=False)) / fs_hz
    gaps = [edfio.EdfAnnotation(a, b - a, "missing") for a, b in edges.reshape(-1, 2).tolist()]
    start = start if start and 1985 <= start.year <= 2084 else None  # the years that EDF allows
    edf = edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=start and start.date(), additional=[name]),
        starttime=start.time() if start else None,
        annotations=gaps,
    )
    file = io.BytesIO()
    edf.write(file)
    return file.getvalue()


def as_wfdb(strip: View, name: str) -> bytes:
    """Return a zip of the header and its signal file, in format 16.

    The header is written here because importing `wfdb` would stall the service for a second.
    """
    counts, start = _counts(strip), _start(strip)
    when = f" {start:%H:%M:%S}.{start.microsecond // 1000:03} {start:%d/%m/%Y}" if start else ""
    lines = [f"{name} {len(counts)} {strip['fs_hz']} {counts.shape[1]}{when}"]
    for row, label in zip(counts, _labels(strip, 64), strict=True):
        checksum = row.sum(dtype=np.int16)
        lines.append(f"{name}.dat 16 1000(0)/mV 16 0 {row[0]} {checksum} 0 {label}")
    lines.append(f"# Filtered: {_FILTERS}.{' The time is UTC.' if start else ''}")
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(f"{name}.hea", "\n".join([*lines, ""]))
        archive.writestr(f"{name}.dat", counts.T.tobytes())
    return file.getvalue()


def _counts(strip: View) -> NDArray[np.int16]:
    return np.frombuffer(strip["samples"], "<i2").reshape(len(strip["leads"]), -1)


def _start(strip: View) -> datetime | None:
    if strip["time"] is None or strip["time"] < "1000":
        return None
    end = datetime.fromisoformat(strip["time"])
    return end - timedelta(seconds=round(strip["end_s"] - strip["start_s"]))


def _labels(strip: View, longest: int) -> list[str]:
    """Return distinct names in the printable ASCII that both headers need."""
    labels: list[str] = []
    for position, lead in enumerate(strip["leads"], 1):
        label = re.sub(r"[^!-~]|#", "_", lead)[:longest]
        labels.append(f"{label[: longest - 3]}~{position}" if label in labels else label)
    return labels
