"""Presenting one lead of unknown place and polarity to the model for any lead."""

from dataclasses import dataclass, replace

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
    unknown = [leads[i] for i in lead_order(leads) if leads[i] not in STANDARD_LEADS]
    name = next((lead for lead in (*_PREFERRED, *unknown, *_LAST_RESORT) if lead in leads), None)
    if name is None:
        return None
    rows = [leads.index(name)]
    qrs = beat.signal[rows[0], int(beat.waves.qrs_onset) : int(beat.waves.j_point) + 1]
    sign = -1 if qrs.max() + qrs.min() < 0 else 1
    alone = structs.replace(beat, signal=sign * beat.signal[rows], scatter_uv=beat.scatter_uv[rows])
    return AnyLead(
        name, sign < 0, Morphology(ANY_LEAD.leads, alone, sign * morphology.signal[rows])
    )
