"""DICOM ECG waveforms."""

import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamer.records import limits
from streamer.records.formats.dicom.groups import Group, Lead, read_group
from streamer.records.formats.placeholder_dates import real_start
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Samples, spans

if TYPE_CHECKING:
    from pydicom import Dataset

_PREAMBLE_BYTES, _MARK = 128, b"DICM"
_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00", b"\x00\x08")
_UID_ROOT = b"1.2.840.10008."
_ITEM_TAGS = (b"\xfe\xff\x00\xe0", b"\xff\xfe\xe0\x00")
_MOST_ITEMS = 100_000
_MOST_GROUPS = 1024
_DATE_TIME = re.compile(r"(\d{12})(\d\d(?:\.\d{1,6})?)?([-+]\d{4})?")

_Track = list[tuple[Group, Lead]]
"""The stretches of one lead, which never overlap in time."""


class DicomReader(Reader):
    """Reads the rhythm strips of a DICOM file, and not its median beats."""

    name = "DICOM"

    def recognises(self, head: Head) -> bool:
        if head.data[_PREAMBLE_BYTES:].startswith(_MARK):
            return True
        data = head.data.removeprefix(_MARK)
        return data.startswith(_FIRST_GROUPS) and (_UID_ROOT in data or head.suffix == ".dcm")

    def open(self, path: Path, hints: Hints) -> Contents:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom's warnings quote the file
            dataset = _read_dataset(path)
            groups = _ecg_groups(dataset, hints)
            acquired = _acquisition_time(dataset)
        tracks, notes = _join(groups)
        used = [group for track in tracks for group, _ in track]
        first_s = min(group.offset_s for group in used)
        duration_s = max(group.offset_s - first_s + group.duration_s for group in used)
        limits.check_duration(duration_s)
        if any(group.is_cut for group in used):
            notes.append("its waveform is shorter than declared; reading what is there")
        channels = [
            Channel(
                label=lead.name,
                fs_hz=group.fs_hz,
                n_samples=round(duration_s * group.fs_hz),
                uv_per_unit=lead.uv_per_unit,
                step=abs(lead.step),
                is_counts=lead.is_counts,
                highpass_hz=lead.highpass_hz,
            )
            for group, lead in (track[0] for track in tracks)
        ]

        def read(columns: list[int]) -> Iterator[Samples]:
            for start, stop in spans(channels[columns[0]].n_samples):
                yield np.column_stack([_values(tracks[i], first_s, start, stop) for i in columns])

        return Contents(
            channels=channels,
            read=read,
            start=acquired + timedelta(seconds=first_s) if acquired else None,
            notes=notes,
        )


def _read_dataset(path: Path) -> "Dataset":
    """Parse the file from memory, where a false length cannot allocate more than is there."""
    import pydicom
    from pydicom.filereader import read_dataset

    limits.check_whole_size(path.stat().st_size)
    data = path.read_bytes()
    has_preamble = data.startswith(_MARK, _PREAMBLE_BYTES)
    data = data[_PREAMBLE_BYTES + len(_MARK) :] if has_preamble else data.removeprefix(_MARK)
    body = data
    if data.startswith(_FIRST_GROUPS[0]):
        stream = BytesIO(data)
        meta = read_dataset(stream, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            body = zlib.decompressobj(-15).decompress(stream.read(), limits.LARGEST_WHOLE_BYTES + 1)
            if len(body) > limits.LARGEST_WHOLE_BYTES:
                raise RecordError(
                    f"it unpacks to over {limits.LARGEST_WHOLE_BYTES >> 20} MB, the limit"
                )
    if max(body.count(tag) for tag in _ITEM_TAGS) > _MOST_ITEMS:
        raise RecordError(f"it has more DICOM items than the limit of {_MOST_ITEMS:,}")
    try:
        return pydicom.dcmread(BytesIO(bytes(_PREAMBLE_BYTES) + _MARK + data))
    except (OSError, EOFError):
        raise RecordError("this DICOM file is damaged or cut short") from None


def _ecg_groups(dataset: "Dataset", hints: Hints) -> list[Group]:
    items = list(dataset.get("WaveformSequence") or [])
    if not items:
        is_picture = "EncapsulatedDocument" in dataset or "PixelData" in dataset
        detail = ", only a picture or a PDF" if is_picture else ""
        raise RecordError(f"this DICOM file holds no waveform{detail}")
    if len(items) > _MOST_GROUPS:
        raise RecordError(f"it has {len(items)} multiplex groups; the limit is {_MOST_GROUPS}")
    byte_order = ">" if dataset.original_encoding[1] is False else "<"
    groups = [group for item in items if (group := read_group(item, byte_order, hints.fs_hz))]
    if not groups:
        raise RecordError("none of its channels is an ECG")
    return groups


def _join(groups: list[Group]) -> tuple[list[_Track], list[str]]:
    """Sort the channels of the rhythm groups into leads. Warn of those that are left out."""
    groups = [group for group in groups if not group.is_one_beat] or groups
    groups = sorted(groups, key=lambda group: (-round(group.duration_s, 1), group.is_derived))
    longest = groups[0]
    tracks: dict[tuple[str, int], _Track] = {}
    unplaced: list[str] = []
    repeats = 0
    for group in groups:
        is_short = group.duration_s < longest.duration_s / 2
        if is_short and group.is_derived:  # a median beat without its label
            continue
        # Short strips follow each other. If all offsets are equal, their times are not known.
        if is_short and all(other.offset_s == group.offset_s for other in groups):
            unplaced += [lead.name for lead in group.leads]
            continue
        seen: Counter[str] = Counter()
        is_repeat = False
        for lead in group.leads:
            seen[lead.name] += 1
            track = tracks.setdefault((lead.name, seen[lead.name]), [])
            if all(_continues(group, lead, *stretch) for stretch in track):
                track.append((group, lead))
            else:
                is_repeat = True
        repeats += is_repeat and not is_short and not group.is_derived
        limits.check_channels(len(tracks))
    notes = []
    if left_out := [name for name in dict.fromkeys(unplaced) if (name, 1) not in tracks]:
        notes.append(f"leaving out {', '.join(left_out)}: short strips whose times are not given")
    if repeats:
        notes.append("it holds some leads more than once; reading the longest or first of each")
    return list(tracks.values()), notes


def _continues(group: Group, lead: Lead, other: Group, other_lead: Lead) -> bool:
    """Tell whether two channels can be stretches of one lead: alike, and at different times."""
    ends_s = [g.offset_s + g.duration_s for g in (group, other)]
    overlap_s = min(ends_s) - max(group.offset_s, other.offset_s)
    is_alike = (group.fs_hz, lead.uv_per_unit) == (other.fs_hz, other_lead.uv_per_unit)
    return is_alike and overlap_s < 1.5 / group.fs_hz


def _values(track: _Track, first_s: float, start: int, stop: int) -> Samples:
    values = np.full(stop - start, np.nan)
    for group, lead in track:
        shift = round((group.offset_s - first_s) * group.fs_hz)
        low, high = max(start, shift), min(stop, shift + len(group.counts))
        if low < high:
            values[low - start : high - start] = group.values(lead, low - shift, high - shift)
    return values


def _acquisition_time(dataset: "Dataset") -> datetime | None:
    """Return when the acquisition began, with its time zone if the file gives one."""
    apart = f"{dataset.get('AcquisitionDate') or ''}{dataset.get('AcquisitionTime') or ''}"
    match = _DATE_TIME.fullmatch(str(dataset.get("AcquisitionDateTime") or apart).strip())
    if not match:
        return None
    zone = match[3] or str(dataset.get("TimezoneOffsetFromUTC") or "").strip()
    try:
        minute = datetime.strptime(match[1] + zone, "%Y%m%d%H%M%z" if zone else "%Y%m%d%H%M")
        return real_start(minute + timedelta(seconds=float(match[2] or 0)))
    except (ValueError, OverflowError):
        return None
