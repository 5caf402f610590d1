"""Whether the baseline itself has an abnormal ST level, which it then hides."""

from streamer.dsp.signal import FS_HZ
from streamer.features.st_elevation import judge_elevation
from streamer.monitor.baseline.reference import Reference
from streamer.protocol.control import Profile
from streamer.protocol.leads import FRANK_LEADS

_DEPRESSED_UV = -100.0
_USUALLY_NEGATIVE = ("aVR", FRANK_LEADS[2])
_ST_T_S = 0.32  # at 60 bpm. A reference has no T end of its own.


def is_abnormal(reference: Reference, profile: Profile) -> bool:
    """Tell whether a lead is depressed by 100 uV, or the beat meets the infarction limits."""
    levels = zip(reference.leads, reference.levels_uv[:, 0].tolist(), strict=True)
    if any(uv <= _DEPRESSED_UV and lead not in _USUALLY_NEGATIVE for lead, uv in levels):
        return True
    t_end = reference.j_point + FS_HZ * _ST_T_S * min(1.0, 60 / reference.rate_bpm) ** 0.5
    rows = {lead: row for row, lead in enumerate(reference.leads)}
    waves = reference.onset, reference.j_point, t_end
    return judge_elevation(reference.signal, rows, waves, profile).share >= 1
