"""The series that the papers measure: spliced ST-T segments, and their cardiodynamicsgram."""

from functools import cached_property

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.rows import copy_excerpt
from streamer.dsp.leads import LeadSet
from streamer.dsp.signal import Floats, Indices
from streamer.dsp.window_analysis import Morphology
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
        start, stop = round(beat.waves.j_point) - R_INDEX, round(beat.waves.t_end) + 1 - R_INDEX
        return _splice(self.morphology.signal, beat.members, start, max(0, stop - start))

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


@kernel
def _splice(signal: Signal, r: Indices, start: int, length: int) -> Signal:
    spliced = np.empty((len(signal), len(r) * length), np.float32)
    for lead in range(len(signal)):
        for i in range(len(r)):
            copy_excerpt(signal[lead], r[i] + start, spliced[lead, i * length : (i + 1) * length])
    return spliced
