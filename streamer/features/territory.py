"""Which wall of the heart a pattern of ST shifts points to."""

from collections.abc import Mapping
from statistics import fmean

from streamer.protocol.leads import TWELVE_LEADS

_WALLS = (
    ("anterior", ("V1", "V2")),
    ("anterior", ("V2", "V3")),
    ("anterior", ("V3", "V4")),
    ("inferior", ("III", "aVF")),
    ("lateral", ("I", "aVL")),
    ("lateral", ("V5", "V6")),
)
_FEWEST_LEADS = 3
_LEAST_SHARE = 0.4  # of the largest shift in any lead


def find_territory(shifts_uv: Mapping[str, float]) -> str | None:
    """Return the wall with the most elevation: `anterior`, `inferior` or `lateral`.

    Without elevation it is `posterior` if the depression is deepest in V1 to V3, which face that
    wall from behind. Other depression locates nothing, and neither do too few standard leads.
    """
    known = {lead: uv for lead, uv in shifts_uv.items() if lead in TWELVE_LEADS}
    if len(known) < _FEWEST_LEADS:
        return None
    means = [
        (fmean(levels), wall)
        for wall, leads in _WALLS
        if (levels := [known[lead] for lead in leads if lead in known])
    ]
    raised_uv, wall = max(means, default=(0.0, ""))
    if raised_uv > _LEAST_SHARE * max(map(abs, known.values())):
        return wall
    deepest = min(known, key=known.__getitem__)
    is_posterior = deepest in ("V1", "V2", "V3") and known[deepest] < 0
    return "posterior" if is_posterior and "V5" in known else None
