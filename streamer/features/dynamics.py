"""The series that the papers measure: spliced ST-T segments, and their cardiodynamicsgram."""

from functools import cached_property

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.median_beat import R_INDEX
from streamer.dsp.reading import Morphology
from streamer.dsp.signal import Floats
from streamer.features.cdg import learn_dynamics


class Series:
    """One window's series. Each is computed when it is first asked for."""

    def __init__(self, morphology: Morphology, lead_set: LeadSet) -> None:
        self.morphology = morphology
        self.lead_set = lead_set

    @cached_property
    def spliced(self) -> Floats:
        """(leads, points): the normal beats from J point to T end, one after another."""
        beat = self.morphology.beat
        segment = np.arange(round(beat.waves.j_point), round(beat.waves.t_end) + 1) - R_INDEX
        positions = (beat.members[:, None] + segment).ravel()
        return np.take(self.morphology.signal, positions, 1, mode="clip")

    @cached_property
    def vcg(self) -> Floats:
        """(points, 3): the ST-T loop."""
        return self.lead_set.vcg(self.spliced, self.morphology.leads).T

    @cached_property
    def cdg(self) -> Floats:
        """(points, 3): the dynamics learned along the ST-T loop."""
        return learn_dynamics(self.vcg)

    def lead(self, name: str) -> Floats:
        """Return one lead's spliced ST-T segments."""
        return self.spliced[self.morphology.leads.index(name)]
