"""Writing ECG of any length as an EDF+ file or as a zip of WFDB files, a piece at a time.

The files do not name the patient, and their start time is UTC. Both formats are written here:
`edfio` needs the whole signal in memory, and importing `wfdb` would stall the service for a second.
"""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.views.stay import Excerpt

_Floats = NDArray[np.float64]

_PIECE_VALUES = 1 << 18  # how many values are converted at a time
_LOWEST_16, _HIGHEST_16, _HIGHEST_32 = -(2**15), 2**15 - 1, 2**31 - 1
_FINEST_RANGE_UV = 1.0  # the range given to a signal that is flat, or missing throughout

_EDF_NUMBER_CHARS = 8
_EDF_LABEL_CHARS = 16 - len("ECG ")
_EDF_YEARS = range(1985, 2085)
_EDF_UNITS = {"uV": 1.0, "mV": 1e3, "V": 1e6}
_EDF_LARGEST_UV = 9e12  # about what a physical limit can say in volts; junk beyond it is clipped
_EDF_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
_EDF_ADVISED_RECORD_BYTES = 61_440
_EDF_LONGEST_RECORD_S = 10
_EDF_SPARE_ANNOTATION_BYTES = 48  # room for a gap that appears between the two readings
_EDF_LIMITS_TRIED = 4096


class SignalChanged(Exception):
    """The second reading of an excerpt does not fit the header that the first one gave."""


def wfdb_chunks(excerpt: Excerpt, name: str, *, filters: str = "") -> Iterator[bytes]:
    """Yield a zip of `name.dat` and `name.hea`. `filters` says how the signal was processed.

    Samples keep their counts, in format 16 if that holds `peak_uv`, and otherwise in format 32. A
    signal without counts is rounded, and a comment gives the step. Missing samples have the
    format's invalid value. In `name`, what WFDB does not allow becomes `_`.
    """
    name, n_leads = _plain_name(name), len(excerpt.leads)
    steps_uv, bits, is_rounded = _wfdb_scale(excerpt)
    highest = 2 ** (bits - 1) - 1
    firsts, sums = np.zeros(n_leads, np.int64), np.zeros(n_leads, np.int64)
    is_large = excerpt.n_samples * n_leads * bits / 8 > zipfile.ZIP64_LIMIT / 2
    output = _Output()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(f"{name}.dat", "w", force_zip64=is_large) as file:
            for number, piece in enumerate(_pieces(excerpt, _PIECE_VALUES // n_leads)):
                scaled = np.rint(piece / steps_uv)
                if (np.abs(scaled) > highest).any():
                    raise SignalChanged("a sample is larger than the excerpt's peak")
                scaled[np.isnan(scaled)] = -highest - 1
                counts = scaled.astype(f"<i{bits // 8}")
                firsts = firsts if number else counts[0].astype(np.int64)
                sums += counts.sum(axis=0, dtype=np.int64)
                file.write(counts.tobytes())
                yield from output.take()

        # The header comes last, because it holds the signal's checksums.
        start = _start(excerpt)
        when = f" {start:%H:%M:%S.%f}".removesuffix("000") + f" {start:%d/%m/%Y}" if start else ""
        lines = [f"{name} {n_leads} {_decimal(excerpt.fs_hz)} {excerpt.n_samples}{when}"]
        labels, checksums = _labels(excerpt.leads, 64), sums.astype(np.int16)
        for step_uv, first, checksum, label in zip(
            steps_uv, firsts, checksums, labels, strict=True
        ):
            gain = f"{_decimal(1000 / step_uv)}(0)/mV"
            lines.append(f"{name}.dat {bits} {gain} {bits} 0 {first} {checksum} 0 {label}")
        remarks = [
            f"Filtered: {filters}." if filters else "Not filtered.",
            *([f"Rounded to steps of {steps_uv[0]:.3g} uV."] if is_rounded else []),
            *(["The time is UTC."] if start else []),
        ]
        archive.writestr(f"{name}.hea", "\n".join([*lines, f"# {' '.join(remarks)}", ""]))
    yield from output.take()


def edf_chunks(
    excerpt: Excerpt, name: str, *, filters: str = "", names_leads: bool = True
) -> Iterator[bytes]:
    """Yield an EDF+ file. `filters` says how the signal was processed.

    A lead keeps its counts if they span at most 16 bits. Any other is rounded, and its
    prefiltering field gives the step. EDF+ cannot mark a missing sample, so each is written as the
    value nearest to 0, under the annotation `missing`. That includes the padding of the last
    record. With `names_leads`, a gap in only some leads has a second annotation that names them.

    The excerpt is read twice, because the header depends on its range and on its gaps.
    """
    start, n_leads = _start(excerpt), len(excerpt.leads)
    start = start if start and start.year in _EDF_YEARS else None
    layout = _edf_layout(excerpt, start.microsecond if start else 0)
    labels = _labels(excerpt.leads, _EDF_LABEL_CHARS)
    named = labels if names_leads else None
    yield _edf_file_header(name, start, layout, n_leads)  # lets the download begin at once

    lows_uv, highs_uv, room = np.full(n_leads, np.nan), np.full(n_leads, np.nan), 0
    for records, annotations in _edf_records(excerpt, layout, named):
        lows_uv = np.fmin(lows_uv, np.fmin.reduce(records, axis=(0, 2)))
        highs_uv = np.fmax(highs_uv, np.fmax.reduce(records, axis=(0, 2)))
        room = max(room, *map(len, annotations))
    room += room % 2 + _EDF_SPARE_ANNOTATION_BYTES
    sizes_uv = excerpt.uv_per_lsb or (None,) * n_leads
    ranges_uv = zip(np.nan_to_num(lows_uv).tolist(), np.nan_to_num(highs_uv).tolist(), strict=True)
    scales = [
        (size_uv and _exact_edf_scale(low_uv, high_uv, abs(size_uv)))
        or _rounded_edf_scale(low_uv, high_uv)
        for (low_uv, high_uv), size_uv in zip(ranges_uv, sizes_uv, strict=True)
    ]
    yield _edf_signal_headers(labels, scales, filters, layout.n_samples, room)

    for records, annotations in _edf_records(excerpt, layout, named):
        if max(map(len, annotations)) > room:
            raise SignalChanged("the signal has gained gaps since the export began")
        signals = np.hstack([scale.digital(records[:, i]) for i, scale in enumerate(scales)])
        yield b"".join(
            row.tobytes() + text.ljust(room, b"\0")
            for row, text in zip(signals, annotations, strict=True)
        )


# What both formats need


def _pieces(excerpt: Excerpt, n_rows: int) -> Iterator[_Floats]:
    """Yield the signal as (n_rows, leads), whatever its blocks' sizes. The last may be shorter."""
    held: list[_Floats] = []
    n_free = n_rows
    for block in excerpt.blocks():
        while len(block):
            held.append(block[:n_free])
            block, n_free = block[n_free:], n_free - len(held[-1])
            if not n_free:
                yield np.concatenate(held)
                held, n_free = [], n_rows
    if held:
        yield np.concatenate(held)


def _start(excerpt: Excerpt) -> datetime | None:
    """Return the start in UTC, or None if it is unknown or its year has not four digits."""
    if excerpt.start_unix_s is None:
        return None
    try:
        start = datetime(1970, 1, 1) + timedelta(seconds=excerpt.start_unix_s)
    except OverflowError:
        return None
    return start if start.year >= 1000 else None


def _labels(leads: Sequence[str], longest: int) -> list[str]:
    """Return distinct names in the printable ASCII that both headers need."""
    labels: list[str] = []
    for position, lead in enumerate(leads, 1):
        label, numbers = re.sub(r"[^!-~]|#", "_", lead)[:longest], count(position)
        stem = label[: longest - 3]
        while label in labels:
            label = f"{stem}~{next(numbers)}"
        labels.append(label)
    return labels


def _plain_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)


def _decimal(value: float) -> str:
    """Return a number with all its digits, and no exponent."""
    return np.format_float_positional(float(value), trim="-")


# WFDB


class _Output(io.RawIOBase):
    """A file that cannot seek, and holds what was written until that is taken."""

    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._held += data
        return len(data)

    def take(self) -> Iterator[bytes]:
        if self._held:
            data, self._held = bytes(self._held), bytearray()
            yield data


def _wfdb_scale(excerpt: Excerpt) -> tuple[_Floats, int, bool]:
    """Return each lead's step in microvolts, the bits of a sample, and whether it is rounded."""
    if excerpt.uv_per_lsb:
        steps_uv = np.abs(np.array(excerpt.uv_per_lsb, np.float64))
        largest = np.rint(excerpt.peak_uv / steps_uv.min())
        if largest <= _HIGHEST_32:
            return steps_uv, 16 if largest <= _HIGHEST_16 else 32, False
    # With a power of two as the step, whole microvolts and most 32-bit floats stay exact.
    power = math.ceil(math.log2(max(excerpt.peak_uv, _FINEST_RANGE_UV) / _HIGHEST_32))
    return np.full(len(excerpt.leads), 2.0**power), 32, True


# EDF+: records and their annotations


class _EdfLayout(NamedTuple):
    """`n_samples` is one lead's share of a record. The first record begins `offset_us` after the
    whole second that the header gives."""

    n_records: int
    n_samples: int
    record_us: int
    offset_us: int

    def time_us(self, sample: int) -> int:
        return self.offset_us + round(sample * self.record_us / self.n_samples)


def _edf_layout(excerpt: Excerpt, offset_us: int) -> _EdfLayout:
    """Choose the length of a record. EDF gives the rate as whole samples in a duration of eight
    characters, so a rate that is not whole needs a search."""
    fs_hz = excerpt.fs_hz
    sizes = np.arange(math.ceil(fs_hz / 10), math.floor(fs_hz * _EDF_LONGEST_RECORD_S) + 1)
    durations_us = np.rint(sizes / fs_hz * 1e6)
    errors = np.abs(sizes * 1e6 / durations_us / fs_hz - 1).round(13)
    is_too_large = 2 * sizes * len(excerpt.leads) > _EDF_ADVISED_RECORD_BYTES
    decimals = np.sum([durations_us % 10**power > 0 for power in range(1, 7)], axis=0)
    # The truest rate comes first, then the advised size, then a round duration near 1 s.
    best = np.lexsort((np.abs(durations_us - 1e6), decimals, is_too_large, errors))[0]
    n_samples = int(sizes[best])
    n_records = max(1, math.ceil(excerpt.n_samples / n_samples))
    return _EdfLayout(n_records, n_samples, int(durations_us[best]), offset_us)


def _edf_records(
    excerpt: Excerpt, layout: _EdfLayout, labels: Sequence[str] | None
) -> Iterator[tuple[_Floats, list[bytes]]]:
    """Yield some records at a time, as (records, leads, samples), with each one's annotations.

    A gap is annotated in the record in which it ends. `labels` name the leads that it concerns.
    """
    size, n_leads = layout.n_samples, len(excerpt.leads)
    pieces = _pieces(excerpt, size * max(1, _PIECE_VALUES // (size * n_leads)))
    lead_bits = 1 << np.arange(n_leads)
    done = 0  # records
    gap_start = gap_leads = 0  # the open gap's first sample, and a bit for each of its leads
    while done < layout.n_records:
        piece = next(pieces, np.full((size, n_leads), np.nan))
        piece = np.pad(piece, [(0, -len(piece) % size), (0, 0)], constant_values=np.nan)
        piece.clip(-_EDF_LARGEST_UV, _EDF_LARGEST_UV, out=piece)
        numbers = range(done, done + len(piece) // size)
        texts = [f"+{_seconds(layout.time_us(number * size))}\x14\x14\0" for number in numbers]
        missing: NDArray[np.int64] = np.isnan(piece) @ lead_bits
        if not labels:
            missing = np.minimum(missing, 1)  # gaps in different leads are then one gap
        if numbers.stop >= layout.n_records:
            missing = np.append(missing, 0)  # the end of the file ends a gap
        for change in np.flatnonzero(np.diff(missing, prepend=gap_leads)).tolist():
            sample = done * size + change
            if gap_leads:
                text = _gap_annotation(layout, gap_start, sample, gap_leads, labels or ())
                texts[max(0, change - 1) // size] += text
            gap_start, gap_leads = sample, int(missing[change])
        yield piece.reshape(-1, size, n_leads).transpose(0, 2, 1), [t.encode() for t in texts]
        done = numbers.stop


def _gap_annotation(
    layout: _EdfLayout, first: int, end: int, lead_bits: int, labels: Sequence[str]
) -> str:
    from_us, to_us = layout.time_us(first), layout.time_us(end)
    leads = [label for i, label in enumerate(labels) if lead_bits >> i & 1]
    which = f"only in {', '.join(leads)}\x14" if len(leads) < len(labels) else ""
    return f"+{_seconds(from_us)}\x15{_seconds(to_us - from_us)}\x14missing\x14{which}\0"


def _seconds(microseconds: int) -> str:
    return f"{microseconds // 10**6}.{microseconds % 10**6:06}".rstrip("0").rstrip(".")


# EDF+: scales


@dataclass(frozen=True, kw_only=True)
class _EdfScale:
    """How one lead is stored: a digital value `d` means `zero_uv + d * step_uv`.

    The header says so by giving the `physical` values, in `unit`, of two digital `limits`.
    """

    zero_uv: float
    step_uv: float
    limits: tuple[int, int]
    physical: tuple[float, float]
    unit: str
    is_rounded: bool

    def digital(self, values_uv: _Floats) -> NDArray[np.int16]:
        scaled = np.rint((values_uv - self.zero_uv) / self.step_uv)
        if (scaled < self.limits[0]).any() or (scaled > self.limits[1]).any():
            raise SignalChanged("the signal's range has grown since the export began")
        scaled[np.isnan(scaled)] = np.clip(round(-self.zero_uv / self.step_uv), *self.limits)
        return scaled.astype("<i2")


def _exact_edf_scale(low_uv: float, high_uv: float, step_uv: float) -> _EdfScale | None:
    """Return a scale that keeps a lead's counts, or None if there is none.

    A physical limit has only eight characters. So each digital limit is moved inwards, to the
    count whose physical value those characters give best.
    """
    low, high = round(low_uv / step_uv), round(high_uv / step_uv)
    shift = 0 if low >= _LOWEST_16 and high <= _HIGHEST_16 else (low + high + 1) // 2
    largest_uv = (abs(shift) - _LOWEST_16) * step_uv
    if high - low > _HIGHEST_16 - _LOWEST_16 or largest_uv > _EDF_LARGEST_UV:
        return None
    unit = _edf_unit(largest_uv)
    step = step_uv / _EDF_UNITS[unit]
    limits, physical = [], []
    for outermost, needed, inwards in ((_LOWEST_16, low, 1), (_HIGHEST_16, high, -1)):
        tried = np.arange(outermost, needed - shift + inwards, inwards)[:_EDF_LIMITS_TRIED]
        values = (tried + float(shift)) * step
        factors = _edf_precision(values)
        written = np.rint(values * factors) / factors
        errors = np.abs(written - values) / step
        best = errors.round(9).argmin()
        if errors[best] >= 0.5:
            return None
        limits.append(int(tried[best]))
        physical.append(float(written[best]))
    return _EdfScale(
        zero_uv=shift * step_uv,
        step_uv=step_uv,
        limits=(limits[0], limits[1]),
        physical=(physical[0], physical[1]),
        unit=unit,
        is_rounded=False,
    )


def _rounded_edf_scale(low_uv: float, high_uv: float) -> _EdfScale:
    """Return the finest scale that holds a lead's range."""
    unit = _edf_unit(max(-low_uv, high_uv) + _FINEST_RANGE_UV)
    ends = np.array([low_uv, max(high_uv, low_uv + _FINEST_RANGE_UV)]) / _EDF_UNITS[unit]
    factors = _edf_precision(ends)
    low, high = [np.floor(ends[0] * factors[0]), np.ceil(ends[1] * factors[1])] / factors
    step_uv = (high - low) * _EDF_UNITS[unit] / (_HIGHEST_16 - _LOWEST_16)
    return _EdfScale(
        zero_uv=low * _EDF_UNITS[unit] - _LOWEST_16 * step_uv,
        step_uv=step_uv,
        limits=(_LOWEST_16, _HIGHEST_16),
        physical=(low, high),
        unit=unit,
        is_rounded=True,
    )


def _edf_unit(largest_uv: float) -> str:
    """Return the smallest unit in which a value fits the header, with its sign."""
    most = 10 ** (_EDF_NUMBER_CHARS - 1) - 1
    return next(unit for unit, uv in _EDF_UNITS.items() if largest_uv <= most * uv)


def _edf_precision(values: _Floats) -> _Floats:
    """Return 10 to the power of the number of decimals that the header has room for."""
    whole_chars = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1 + (values < 0)
    return 10 ** np.maximum(0, _EDF_NUMBER_CHARS - whole_chars - 1)


# EDF+: the header


def _edf_file_header(name: str, start: datetime | None, layout: _EdfLayout, n_leads: int) -> bytes:
    recording = f"Startdate X X X X {_plain_name(name)}"
    if start:
        date = f"{start:%d}-{_EDF_MONTHS[3 * start.month - 3 :][:3]}-{start:%Y}"
        recording = f"Startdate {date} X X X UTC {_plain_name(name)}"
    fields = [
        ("0", 8),
        ("X X X X", 80),  # the patient's code, sex, birth date and name are all withheld
        (recording, 80),
        (f"{start or datetime(_EDF_YEARS[0], 1, 1):%d.%m.%y%H.%M.%S}", 16),
        (256 * (n_leads + 2), 8),
        ("EDF+C", 44),
        (layout.n_records, 8),
        (_seconds(layout.record_us), 8),
        (n_leads + 1, 4),
    ]
    return _fixed_width(fields)


def _edf_signal_headers(
    labels: Sequence[str], scales: Sequence[_EdfScale], filters: str, n_samples: int, room: int
) -> bytes:
    """Return the headers of the leads, and of the annotations, which get `room` bytes a record."""
    signals: list[tuple[object, ...]] = []
    for label, scale in zip(labels, scales, strict=True):
        rounding = f"rounded to steps of {scale.step_uv:.3g} uV" if scale.is_rounded else ""
        remarks = "; ".join(filter(None, [filters, rounding]))
        ranges = *map(_decimal, scale.physical), *scale.limits
        signals.append((f"ECG {label}", "", scale.unit, *ranges, remarks, n_samples, ""))
    signals.append(("EDF Annotations", "", "", -1, 1, _LOWEST_16, _HIGHEST_16, "", room // 2, ""))
    widths = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    return _fixed_width((signal[i], width) for i, width in enumerate(widths) for signal in signals)


def _fixed_width(fields: Iterable[tuple[object, int]]) -> bytes:
    return "".join(str(value)[:width].ljust(width) for value, width in fields).encode("ascii")
