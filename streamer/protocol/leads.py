"""The standard spelling and order of lead names, whichever the sender used."""

from collections.abc import Iterable
from functools import lru_cache

LIMB_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF")
CHEST_LEADS = ("V1", "V2", "V3", "V4", "V5", "V6")
FRANK_LEADS = ("X", "Y", "Z")
TWELVE_LEADS = LIMB_LEADS + CHEST_LEADS
STANDARD_LEADS = TWELVE_LEADS + FRANK_LEADS

_SPELLINGS = {name.casefold(): name for name in STANDARD_LEADS} | {"vx": "X", "vy": "Y", "vz": "Z"}
_RANKS = {name: rank for rank, name in enumerate(STANDARD_LEADS)}

MOST_ANALYSED_LEADS = 20  # a frame's 16, and the limb leads that two of them imply


def canonical_lead(name: str) -> str:
    """Return the usual spelling of a standard lead, and any other name unchanged."""
    return _SPELLINGS.get(name.strip().casefold(), name)


def lead_key(name: str) -> str:
    """Return a key that is equal for all spellings of one lead."""
    return canonical_lead(name).casefold()


def lead_order(leads: Iterable[str]) -> tuple[int, ...]:
    """Return the positions that sort canonical names: standard leads first, then by name."""
    return _order(tuple(leads))


@lru_cache(maxsize=256)
def _order(leads: tuple[str, ...]) -> tuple[int, ...]:
    ranks = [(_RANKS.get(lead, len(_RANKS)), lead.casefold()) for lead in leads]
    return tuple(sorted(range(len(leads)), key=ranks.__getitem__))


def are_same_leads(leads: tuple[str, ...], others: tuple[str, ...]) -> bool:
    """Tell whether two lists name the same leads, in any order or spelling."""
    return leads == others or set(map(lead_key, leads)) == set(map(lead_key, others))
