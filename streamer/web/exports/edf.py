"""Writing ECG as an EDF+ file: its header, and then its records."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

import numpy as np

from streamer.views.stay import Excerpt
from streamer.web.exports.common import (
    HIGHEST_16,
    LOWEST_16,
    SignalChanged,
    decimal,
    distinct_labels,
    plain_name,
    start_of,
)
from streamer.web.exports.edf_records import Layout, annotated_records, as_seconds, choose_layout
from streamer.web.exports.edf_scales import Scale, exact_scale, rounded_scale

_LABEL_CHARS = 16 - len("ECG ")
_YEARS = range(1985, 2085)
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
_SPARE_ANNOTATION_BYTES = 48  # room for a gap that appears between the two readings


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
    start, n_leads = start_of(excerpt), len(excerpt.leads)
    start = start if start and start.year in _YEARS else None
    layout = choose_layout(excerpt, start.microsecond if start else 0)
    labels = distinct_labels(excerpt.leads, _LABEL_CHARS)
    named = labels if names_leads else None
    yield _file_header(name, start, layout, n_leads)  # lets the download begin at once

    lows_uv, highs_uv, room = np.full(n_leads, np.nan), np.full(n_leads, np.nan), 0
    for records, annotations in annotated_records(excerpt, layout, named):
        lows_uv = np.fmin(lows_uv, np.fmin.reduce(records, axis=(0, 2)))
        highs_uv = np.fmax(highs_uv, np.fmax.reduce(records, axis=(0, 2)))
        room = max(room, *map(len, annotations))
    room += room % 2 + _SPARE_ANNOTATION_BYTES
    sizes_uv = excerpt.uv_per_lsb or (None,) * n_leads
    ranges_uv = zip(np.nan_to_num(lows_uv).tolist(), np.nan_to_num(highs_uv).tolist(), strict=True)
    scales = [
        (size_uv and exact_scale(low_uv, high_uv, abs(size_uv))) or rounded_scale(low_uv, high_uv)
        for (low_uv, high_uv), size_uv in zip(ranges_uv, sizes_uv, strict=True)
    ]
    yield _signal_headers(labels, scales, filters, layout.n_samples, room)

    for records, annotations in annotated_records(excerpt, layout, named):
        if max(map(len, annotations)) > room:
            raise SignalChanged("the signal has gained gaps since the export began")
        signals = np.hstack([scale.digital(records[:, i]) for i, scale in enumerate(scales)])
        yield b"".join(
            row.tobytes() + text.ljust(room, b"\0")
            for row, text in zip(signals, annotations, strict=True)
        )


def _file_header(name: str, start: datetime | None, layout: Layout, n_leads: int) -> bytes:
    recording = f"Startdate X X X X {plain_name(name)}"
    if start:
        date = f"{start:%d}-{_MONTHS[3 * start.month - 3 :][:3]}-{start:%Y}"
        recording = f"Startdate {date} X X X UTC {plain_name(name)}"
    fields = [
        ("0", 8),
        ("X X X X", 80),  # the patient's code, sex, birth date and name are all withheld
        (recording, 80),
        (f"{start or datetime(_YEARS[0], 1, 1):%d.%m.%y%H.%M.%S}", 16),
        (256 * (n_leads + 2), 8),
        ("EDF+C", 44),
        (layout.n_records, 8),
        (as_seconds(layout.record_us), 8),
        (n_leads + 1, 4),
    ]
    return _fixed_width(fields)


def _signal_headers(
    labels: Sequence[str], scales: Sequence[Scale], filters: str, n_samples: int, room: int
) -> bytes:
    """Return the headers of the leads, and of the annotations, which get `room` bytes a record."""
    signals: list[tuple[object, ...]] = []
    for label, scale in zip(labels, scales, strict=True):
        rounding = f"rounded to steps of {scale.step_uv:.3g} uV" if scale.is_rounded else ""
        remarks = "; ".join(filter(None, [filters, rounding]))
        ranges = *map(decimal, scale.physical), *scale.limits
        signals.append((f"ECG {label}", "", scale.unit, *ranges, remarks, n_samples, ""))
    signals.append(("EDF Annotations", "", "", -1, 1, LOWEST_16, HIGHEST_16, "", room // 2, ""))
    widths = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    return _fixed_width((signal[i], width) for i, width in enumerate(widths) for signal in signals)


def _fixed_width(fields: Iterable[tuple[object, int]]) -> bytes:
    return "".join(str(value)[:width].ljust(width) for value, width in fields).encode("ascii")
