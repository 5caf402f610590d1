"""Lead algebra: the limb leads from any two, and the vectorcardiogram from what is there."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Table, as_signal, kernel
from streamer.dsp.signal import Floats, Indices
from streamer.protocol.leads import CHEST_LEADS, FRANK_LEADS, LIMB_LEADS, TWELVE_LEADS

# Each limb lead in terms of I and II (Einthoven, Goldberger).
_LIMB_AXES = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])

_DOWER = {  # each lead in terms of X, Y and Z (Dower et al. 1980)
    "I": (0.632, -0.235, 0.059),
    "II": (0.235, 1.066, -0.132),
    "V1": (-0.515, 0.157, -0.917),
    "V2": (0.044, 0.164, -1.387),
    "V3": (0.882, 0.098, -1.277),
    "V4": (1.213, 0.127, -0.601),
    "V5": (1.125, 0.127, -0.086),
    "V6": (0.831, 0.076, 0.230),
}


@dataclass(frozen=True)
class LeadSet:
    """Leads that give a vectorcardiogram: X, Y and Z are the rows of `to_vcg` times `sources`."""

    name: str
    leads: tuple[str, ...]
    sources: tuple[str, ...]
    to_vcg: tuple[tuple[float, ...], ...]

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def given(self) -> tuple[str, ...]:
        """The leads that a device with this set usually sends."""
        return self.leads if self.leads == TWELVE_LEADS else self.sources

    def vcg(self, signal: Floats, leads: Sequence[str]) -> Floats:
        """Return (3, samples) from a (leads, samples) signal that includes the sources."""
        return _combine(as_signal(signal), *_vcg_weights(self, tuple(leads)))


@lru_cache(maxsize=256)
def rows_of(wanted: tuple[str, ...], leads: tuple[str, ...]) -> Indices:
    """Return where each of the wanted leads is among `leads`. Callers share the array."""
    return np.array([leads.index(lead) for lead in wanted], np.intp)


@lru_cache(maxsize=256)
def _vcg_weights(lead_set: LeadSet, leads: tuple[str, ...]) -> tuple[Indices, Floats]:
    return rows_of(lead_set.sources, leads), np.array(lead_set.to_vcg, np.float64)


@kernel
def _combine(signal: Signal, rows: Indices, weights: Table) -> Table:
    """Return weights @ signal[rows], for three rows of weights."""
    combined = np.zeros((3, signal.shape[1]))
    for k in range(len(rows)):
        row, to_x, to_y, to_z = np.uintp(rows[k]), weights[0, k], weights[1, k], weights[2, k]
        for i in range(signal.shape[1]):
            value = signal[row, i]
            combined[0, i] += to_x * value
            combined[1, i] += to_y * value
            combined[2, i] += to_z * value
    return combined


KORS = LeadSet(
    "12lead",
    TWELVE_LEADS,
    ("I", "II", *CHEST_LEADS),
    (  # Kors et al. 1990
        (0.38, -0.07, -0.13, 0.05, -0.01, 0.14, 0.06, 0.54),
        (-0.07, 0.93, 0.06, -0.02, -0.05, 0.06, -0.17, 0.13),
        (0.11, -0.23, -0.43, -0.06, -0.14, -0.20, -0.11, 0.31),
    ),
)
FRANK = LeadSet("frank", FRANK_LEADS, FRANK_LEADS, ((1, 0, 0), (0, 1, 0), (0, 0, 1)))

# The reduced sets are least-squares fits to the Kors leads on PTB-XL folds 1-8, each record with
# equal weight: `fit_reconstruction` in streamer.training.evaluation.vcg repeats them.
MODELLED_SETS = (
    KORS,
    LeadSet(
        "3lead",
        (*LIMB_LEADS, "V2"),
        ("I", "II", "V2"),
        ((0.87, 0.48, 0.0), (-0.13, 0.89, -0.03), (0.35, -0.34, -0.44)),
    ),
    LeadSet("limb", LIMB_LEADS, ("I", "II"), ((0.87, 0.48), (-0.12, 0.89), (0.40, -0.31))),
    LeadSet("lead-i", ("I",), ("I",), ((1.16,), (0.42,), (0.20,))),
    LeadSet("lead-ii", ("II",), ("II",), ((1.02,), (0.82,), (-0.07,))),
)
"""The sets of standard leads that a model can be trained for, best first."""

ANY_LEAD = LeadSet("any-lead", ("lead",), ("lead",), ())
"""One lead of unknown place and polarity, as a strap or a patch gives. It has no VCG."""

LEAD_SETS = (*MODELLED_SETS, ANY_LEAD)


def best_lead_set(leads: Collection[str]) -> LeadSet | None:
    """Return the best source of a vectorcardiogram among `leads`, if there is one."""
    has_all = set(leads).issuperset
    return next((s for s in (FRANK, *MODELLED_SETS) if has_all(s.leads)), None)


def lead_vector(lead: str) -> Floats:
    """Return one of the 12 leads' response to a unit dipole along X, Y and Z."""
    if lead in LIMB_LEADS:
        return _LIMB_AXES[LIMB_LEADS.index(lead)] @ [_DOWER["I"], _DOWER["II"]]
    return np.array(_DOWER[lead])


@lru_cache(maxsize=256)
def complete_limb_leads(
    leads: tuple[str, ...], usable: tuple[str, ...]
) -> tuple[tuple[str, ...], Floats]:
    """Return the usable leads with the limb leads that they imply, and the matrix that gives them.

    The matrix turns a signal of all `leads` into one of the returned leads.
    """
    identity = np.eye(len(leads), dtype=np.float32)
    rows = {lead: identity[i] for i, lead in enumerate(leads) if lead in usable}
    pair = [lead for lead in LIMB_LEADS if lead in rows][:2]
    if len(pair) == 2:
        inverse = np.linalg.inv(_LIMB_AXES[[LIMB_LEADS.index(lead) for lead in pair]])
        derived = _LIMB_AXES @ inverse @ [rows[lead] for lead in pair]
        rows = dict(zip(LIMB_LEADS, derived, strict=True)) | rows
    matrix = np.array(list(rows.values()), np.float32).reshape(-1, len(leads))
    matrix.flags.writeable = False
    return tuple(rows), matrix
