"""ISHNE 1.0, the exchange format of Holter recorders: a header, then interleaved 16-bit samples."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamer.records import limits
from streamer.records.formats.carts import start_of
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Samples, spans

_MAGIC = b"ISHNE1.0"
_ANNOTATIONS_MAGIC = b"ANN  1.0"
_MOST_LEADS = 12
_LEAD_FAULT = -32768
_HEADER_BYTES = 522
# The fields that are used; the patient's details lie in the bytes that are skipped.
_HEADER = np.dtype(
    {
        "names": ["size", "data_at", "date", "time", "n_leads", "codes", "nv_per_count", "fs_hz"],
        "offsets": [14, 22, 138, 150, 156, 158, 206, 272],
        "formats": ["<u4", "<u4", "3<i2", "3<i2", "<i2", "12<i2", "12<i2", "<i2"],
        "itemsize": _HEADER_BYTES,
    }
)
# Codes 0 and 1 are an unknown lead and a generic bipolar one.
_NAMES_FROM_CODE_2 = "X Y Z I II III aVR aVL aVF V1 V2 V3 V4 V5 V6 ES AS AI"
_LEAD_BY_CODE = dict(enumerate(_NAMES_FROM_CODE_2.split(), 2))


class IshneReader(Reader):
    name = "ISHNE"

    def recognises(self, head: Head) -> bool:
        return head.data.startswith((_MAGIC, _ANNOTATIONS_MAGIC))

    def open(self, path: Path, hints: Hints) -> Contents:
        header = _read_header(path)
        n_leads, data_at = int(header["n_leads"]), int(header["data_at"])
        fs_hz = float(header["fs_hz"]) if header["fs_hz"] > 0 else hints.fs_hz
        if not fs_hz:
            raise RecordError("it gives no sampling rate: give it with --fs")
        stored = (path.stat().st_size - data_at) // (2 * n_leads)
        declared = _samples_per_lead(int(header["size"]), stored, n_leads)
        n_samples = min(stored, declared)
        limits.check_duration(stored / fs_hz)
        notes = []
        if stored - n_samples >= fs_hz:  # less than a second is padding
            n_samples = stored
            notes.append(f"its header declares {declared} samples; reading all {stored} it holds")

        def read(columns: list[int]) -> Iterator[Samples]:
            with path.open("rb") as file:
                file.seek(data_at)
                for begin, end in spans(n_samples):
                    data = file.read((end - begin) * 2 * n_leads)
                    counts = np.frombuffer(data, "<i2").reshape(-1, n_leads)[:, columns]
                    yield np.where(counts == _LEAD_FAULT, np.nan, counts.astype(np.float64))

        channels = [
            Channel(
                label=_LEAD_BY_CODE.get(int(header["codes"][i]), f"ECG{i + 1}"),
                fs_hz=fs_hz,
                n_samples=n_samples,
                uv_per_unit=nv_per_count / 1000 if nv_per_count > 0 else None,
                is_counts=nv_per_count <= 0,
            )
            for i, nv_per_count in enumerate(header["nv_per_count"][:n_leads].tolist())
        ]
        day, month, year = header["date"].tolist()
        return Contents(
            channels=channels,
            read=read,
            declared_samples=declared,
            start=start_of([year, month, day, *header["time"].tolist()]),
            notes=notes,
        )


def _read_header(path: Path) -> np.void:
    with path.open("rb") as file:
        data = file.read(_HEADER_BYTES)
    if data.startswith(_ANNOTATIONS_MAGIC):
        raise RecordError("it holds ISHNE annotations and no signal: open the ECG file beside it")
    if len(data) < _HEADER_BYTES:
        raise RecordError("it is cut off within its ISHNE header")
    header: np.void = np.frombuffer(data, _HEADER)[0]
    if not 1 <= header["n_leads"] <= _MOST_LEADS:
        raise RecordError(f"its header gives {header['n_leads']} leads; ISHNE has 1 to 12")
    if not _HEADER_BYTES <= int(header["data_at"]) <= path.stat().st_size:
        raise RecordError("its header places the samples outside the file's data")
    return header


def _samples_per_lead(size: int, stored: int, n_leads: int) -> int:
    """Writers give the header's size for one lead, for all leads together, or not at all."""
    if size == 0:
        return stored
    return size // n_leads if abs(size / n_leads - stored) < abs(size - stored) else size
