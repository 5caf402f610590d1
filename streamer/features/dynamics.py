"""The series that the papers measure: spliced ST-T segments, and their cardiodynamicsgram."""

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.kernels.splicing import splice
from streamer.dsp.lazy import lazy
from streamer.dsp.leads import LeadSet, rows_of
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import Morphology
from streamer.features.cdg import learn_dynamics
from streamer.features.heterogeneity import (
    spatial_heterogeneity,
    spatial_lempel_ziv,
    temporal_heterogeneity,
)


class Series:
    """One window's series. Each is computed when it is first asked for."""

    def __init__(self, morphology: Morphology, lead_set: LeadSet) -> None:
        self.morphology = morphology
        self.lead_set = lead_set

    @lazy
    def spliced(self) -> Floats:
        """(leads, points): the normal beats from J point to T end, one after another."""
        beat = self.morphology.beat
        start, stop = round(beat.waves.j_point) - R_INDEX, round(beat.waves.t_end) + 1 - R_INDEX
        return splice(self.morphology.signal, beat.members, start, max(0, stop - start))

    @lazy
    def vcg(self) -> Floats:
        """(points, 3): the ST-T loop."""
        return self.lead_set.vcg(self.spliced, self.morphology.leads).T

    @lazy
    def cdg(self) -> Floats:
        """(points, 3): the dynamics learned along the ST-T loop."""
        if len(self.lead_set.sources) >= 3:
            return learn_dynamics(self.vcg)
        return (np.array(self.lead_set.to_vcg) @ self._source_dynamics.T).T

    @lazy
    def cdg_indices(self) -> tuple[float, float, float]:
        """The temporal and spatial heterogeneity of `cdg`, and its Lempel-Ziv complexity."""
        loop = self._source_dynamics if len(self.lead_set.sources) == 1 else self.cdg
        return temporal_heterogeneity(loop), spatial_heterogeneity(loop), spatial_lempel_ziv(loop)

    @lazy
    def _source_dynamics(self) -> Floats:
        """(points, sources): the source leads' steps, learned along the ST-T loop.

        Learning is linear in the steps, so `cdg` is the same mix of these as the loop is of the
        leads. One or two of them are quicker to learn than three axes.
        """
        rows = rows_of(self.lead_set.sources, self.morphology.leads)
        return learn_dynamics(self.vcg, self.spliced.take(rows, axis=0).T)

    def lead(self, name: str) -> Floats:
        """Return one lead's spliced ST-T segments."""
        return self.spliced[self.morphology.leads.index(name)]
