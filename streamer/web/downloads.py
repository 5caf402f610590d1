"""Exporting an alert's strip as an EDF+ or WFDB file."""

import numpy as np

from streamer.protocol.events import parse_time
from streamer.views.encoding import MISSING, View
from streamer.views.stay import Excerpt
from streamer.web.exports.edf import edf_chunks
from streamer.web.exports.wfdb import wfdb_chunks

_FILTERS = "mains, noise and wander removed; resampled"


def as_edf(strip: View, name: str) -> bytes:
    """Return an EDF+ file. Each missing sample is written as 0, under the annotation `missing`."""
    return b"".join(edf_chunks(_as_excerpt(strip), name, filters=_FILTERS, names_leads=False))


def as_wfdb(strip: View, name: str) -> bytes:
    """Return a zip of the header and its signal file, in format 16."""
    return b"".join(wfdb_chunks(_as_excerpt(strip), name, filters=_FILTERS))


def _as_excerpt(strip: View) -> Excerpt:
    leads = tuple(strip["leads"])
    counts = np.frombuffer(strip["samples"], "<i2").reshape(len(leads), -1).T
    start_unix_s = None
    if strip["time"] is not None:
        length_s = round(strip["end_s"] - strip["start_s"])
        start_unix_s = parse_time(strip["time"]) - length_s
    return Excerpt(
        fs_hz=strip["fs_hz"],
        leads=leads,
        n_samples=len(counts),
        start_unix_s=start_unix_s,
        peak_uv=-MISSING - 1,
        uv_per_lsb=(1.0,) * len(leads),
        blocks=lambda: iter([np.where(counts == MISSING, np.nan, counts)]),
    )
