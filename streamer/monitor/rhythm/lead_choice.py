"""Choosing the one or two leads that the scan network reads."""

import numpy as np

from streamer.dsp.beats.detection import Detection
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import BeatSearch
from streamer.dsp.windows import Window
from streamer.features.rhythm.templates import MAX_LEADS
from streamer.protocol.leads import LIMB_LEADS

_FULL_ENVELOPE_UV = 50.0  # that of a complex of about 400 microvolts; a smaller one counts less
_CLEAR = 10.0  # to stand out further than this is no better
_PREFERRED = {"II": 2.0, "V1": 2.0, "V2": 1.5}  # these show P waves and ventricular beats best
_KEPT = 2.0  # a lead in use is replaced only by one that is this many times as good
_OTHER_GROUP = 4.0
_FAULTY = 1e-3


def choose_leads(
    window: Window, search: BeatSearch, in_use: tuple[str, ...], were_clear: bool
) -> list[int]:
    """Return the rows of the leads whose beats stand out most: if possible one limb lead and one
    other, because one loose electrode spoils all limb leads together. A faulty lead is taken
    where there is no better, since fibrillation may be all that is wrong with it.

    The leads `in_use` stay without a comparison if their beats `were_clear` and they have no fault.
    """
    if len(window.leads) <= MAX_LEADS:
        return list(range(len(window.leads)))
    if (
        were_clear
        and len(in_use) == MAX_LEADS
        and all(n in window.leads and n not in search.faults for n in in_use)
    ):
        return [window.leads.index(lead) for lead in in_use]
    merits = dict(zip(search.window.leads, _clarity(search.detection).tolist(), strict=True))
    has_clear_lead = max(merits.values()) >= _CLEAR / 2
    for row, lead in enumerate(window.leads):
        if lead not in merits:
            merits[lead] = _FAULTY * min(1.0, float(window.denoised[row].std()) / 100)
        merits[lead] *= _PREFERRED.get(lead, 1.0) * (_KEPT if lead in in_use else 1.0)
    first = max(merits, key=merits.__getitem__)
    del merits[first]
    if not has_clear_lead:  # if this is fibrillation, the largest signal shows it
        sizes_uv = np.median(abs(window.signal)[:, ::8], axis=1).tolist()
        merits = {n: uv for n, uv in zip(window.leads, sizes_uv, strict=True) if n != first}
    is_limb = first in LIMB_LEADS
    second = max(
        merits, key=lambda n: merits[n] * (_OTHER_GROUP if (n in LIMB_LEADS) != is_limb else 1)
    )
    return sorted(map(window.leads.index, (first, second)))


def _clarity(detection: Detection) -> Floats:
    """Return how far each lead's peaks stand above its median.

    A mean between the beats would favour the leads that hide any beats that the detector missed.
    """
    ranked = np.sort(detection.envelope[:, ::8])
    usual, peaks = ranked[:, ranked.shape[1] // 2], ranked[:, -ranked.shape[1] // 30]
    return np.minimum(peaks / (usual + 1), _CLEAR) * np.minimum(1, peaks / _FULL_ENVELOPE_UV)
