"""Presenting one lead of unknown place and polarity to the model for any lead."""

from dataclasses import dataclass, replace
from functools import lru_cache

from msgspec import structs

from streamer.dsp.leads import ANY_LEAD
from streamer.dsp.window_analysis import Morphology
from streamer.protocol.events import Driver
from streamer.protocol.leads import STANDARD_LEADS, lead_order

# Other standard leads, such as III and V1, often have an inverted T wave or a Q wave in health.
_PREFERRED, _LAST_RESORT = ("V5", "V4", "V6"), ("V3", "V2")
_TURNED_OVER = {
    "st_elevation": "st_depression",
    "st_depression": "st_elevation",
    "t_inversion": "t_shape",
    **dict.fromkeys(("q_wave", "low_r_wave", "tall_r_wave"), "qrs_shape"),
}


@dataclass(frozen=True, eq=False)
class AnyLead:
    """The lead `name` alone, under the name that `ANY_LEAD` has for it. It `is_turned` over if its
    QRS was mainly negative, so the way round that the electrodes are worn makes no difference."""

    name: str
    is_turned: bool
    morphology: Morphology

    def as_recorded(self, driver: Driver) -> Driver:
        """Return a finding with the lead's own name, and as it looks in the recorded signal."""
        finding = _TURNED_OVER.get(driver.finding) if self.is_turned else None
        leads = (self.name,) if driver.leads else ()
        return replace(driver, finding=finding or driver.finding, leads=leads)


def choose_any_lead(morphology: Morphology) -> AnyLead | None:
    """Return the lead to score, if there is a fit one. The order of the leads plays no part."""
    leads, beat = morphology.leads, morphology.beat
    if (name := _best_lead(leads)) is None:
        return None
    row = leads.index(name)
    only = slice(row, row + 1)
    qrs = beat.signal[row, int(beat.waves.qrs_onset) : int(beat.waves.j_point) + 1].tolist()
    is_turned = max(qrs) + min(qrs) < 0
    median, signal = beat.signal[only], morphology.signal[only]
    if is_turned:
        median, signal = -median, -signal
    alone = structs.replace(beat, signal=median, scatter_uv=beat.scatter_uv[only])
    return AnyLead(name, is_turned, Morphology(ANY_LEAD.leads, alone, signal))


@lru_cache(maxsize=256)
def _best_lead(leads: tuple[str, ...]) -> str | None:
    unknown = [leads[i] for i in lead_order(leads) if leads[i] not in STANDARD_LEADS]
    return next((lead for lead in (*_PREFERRED, *unknown, *_LAST_RESORT) if lead in leads), None)
