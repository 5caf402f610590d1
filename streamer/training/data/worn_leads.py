"""The single leads that straps and patches give, derived from the 12 standard ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer.dsp.leads import complete_limb_leads
from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.recording import Recording
from streamer.training.data.cases import Case
from streamer.training.running import with_signal

# Against Wilson's terminal, a limb's potential is two thirds of its augmented lead. The manubrium
# is taken as the mean of both arms.
WORN_LEADS = {
    "I": {"I": 1.0},
    "II": {"II": 1.0},
    "V5": {"V5": 1.0},
    "CM5": {"V5": 1.0, "aVF": 1 / 3},
    "V5-V1": {"V5": 1.0, "V1": -1.0},
    "V4-V1": {"V4": 1.0, "V1": -1.0},
    "V3-RA": {"V3": 1.0, "aVR": -2 / 3},
    "V4-V2": {"V4": 1.0, "V2": -1.0},
    "V2-V1": {"V2": 1.0, "V1": -1.0},
    "V2": {"V2": 1.0},
}
"""Each lead as a sum of standard leads."""


def worn_leads(case: Case) -> list[str]:
    """Return the record's own leads of unknown place, and those that can be derived from it."""
    present = complete_limb_leads(case.leads, case.leads)[0]
    own = [lead for lead in case.leads if lead not in STANDARD_LEADS]
    derived = [name for name, parts in WORN_LEADS.items() if parts.keys() <= set(present)]
    return list(dict.fromkeys([*own, *derived]))


def as_worn(cases: Sequence[Case], most: int = len(WORN_LEADS)) -> list[Case]:
    """Return a case for each worn lead of each record, but no more than `most` of one record.

    They come in rounds. Each round has every record once, and takes the leads in turn.
    """
    options = [worn_leads(case) for case in cases]
    return [
        replace(case, worn_lead=leads[(number + turn) % len(leads)])
        for turn in range(most)
        for number, (case, leads) in enumerate(zip(cases, options, strict=True))
        if turn < len(leads)
    ]


def derive(recording: Recording, lead: str) -> Recording:
    """Return one worn lead, named `ECG`."""
    if lead in recording.leads:
        return replace(recording.select([lead]), leads=("ECG",))
    leads, matrix = complete_limb_leads(recording.leads, recording.leads)
    weights = np.array([WORN_LEADS[lead].get(each, 0.0) for each in leads]) @ matrix
    signal = np.nan_to_num(recording.load()) @ weights[:, None]
    return with_signal(replace(recording, leads=("ECG",)), signal)
