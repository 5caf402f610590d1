"""Writing ECG as a zip of WFDB files."""

import io
import math
import zipfile
from collections.abc import Iterator

import numpy as np

from streamer.views.stay import Excerpt
from streamer.web.exports.common import (
    FINEST_RANGE_UV,
    HIGHEST_16,
    PIECE_VALUES,
    Floats,
    SignalChanged,
    decimal,
    distinct_labels,
    pieces_of,
    plain_name,
    start_of,
)

_HIGHEST_32 = 2**31 - 1


def wfdb_chunks(excerpt: Excerpt, name: str, *, filters: str = "") -> Iterator[bytes]:
    """Yield a zip of `name.dat` and `name.hea`. `filters` says how the signal was processed.

    Samples keep their counts, in format 16 if that holds `peak_uv`, and otherwise in format 32. A
    signal without counts is rounded, and a comment gives the step. Missing samples have the
    format's invalid value. In `name`, what WFDB does not allow becomes `_`.
    """
    name, n_leads = plain_name(name), len(excerpt.leads)
    steps_uv, bits, is_rounded = _wfdb_scale(excerpt)
    highest = 2 ** (bits - 1) - 1
    firsts, sums = np.zeros(n_leads, np.int64), np.zeros(n_leads, np.int64)
    is_large = excerpt.n_samples * n_leads * bits / 8 > zipfile.ZIP64_LIMIT / 2
    output = StreamedOutput()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(f"{name}.dat", "w", force_zip64=is_large) as file:
            for number, piece in enumerate(pieces_of(excerpt, PIECE_VALUES // n_leads)):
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
        start = start_of(excerpt)
        when = f" {start:%H:%M:%S.%f}".removesuffix("000") + f" {start:%d/%m/%Y}" if start else ""
        lines = [f"{name} {n_leads} {decimal(excerpt.fs_hz)} {excerpt.n_samples}{when}"]
        labels, checksums = distinct_labels(excerpt.leads, 64), sums.astype(np.int16)
        for step_uv, first, checksum, label in zip(
            steps_uv, firsts, checksums, labels, strict=True
        ):
            gain = f"{decimal(1000 / step_uv)}(0)/mV"
            lines.append(f"{name}.dat {bits} {gain} {bits} 0 {first} {checksum} 0 {label}")
        remarks = [
            f"Filtered: {filters}." if filters else "Not filtered.",
            *([f"Rounded to steps of {steps_uv[0]:.3g} uV."] if is_rounded else []),
            *(["The time is UTC."] if start else []),
        ]
        archive.writestr(f"{name}.hea", "\n".join([*lines, f"# {' '.join(remarks)}", ""]))
    yield from output.take()


class StreamedOutput(io.RawIOBase):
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


def _wfdb_scale(excerpt: Excerpt) -> tuple[Floats, int, bool]:
    """Return each lead's step in microvolts, the bits of a sample, and whether it is rounded."""
    if excerpt.uv_per_lsb:
        steps_uv = np.abs(np.array(excerpt.uv_per_lsb, np.float64))
        largest = np.rint(excerpt.peak_uv / steps_uv.min())
        if largest <= _HIGHEST_32:
            return steps_uv, 16 if largest <= HIGHEST_16 else 32, False
    # With a power of two as the step, whole microvolts and most 32-bit floats stay exact.
    power = math.ceil(math.log2(max(excerpt.peak_uv, FINEST_RANGE_UV) / _HIGHEST_32))
    return np.full(len(excerpt.leads), 2.0**power), 32, True
