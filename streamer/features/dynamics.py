"""The 22 features of Zhao et al. (2023), from the ST-T loop and its cardiodynamicsgram."""

from dataclasses import dataclass

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.median_beat import R_INDEX
from streamer.dsp.reading import Morphology
from streamer.dsp.signal import Floats
from streamer.features.cdg import learn_dynamics
from streamer.features.entropy import entropies
from streamer.features.heterogeneity import (
    spatial_heterogeneity,
    spatial_lempel_ziv,
    temporal_heterogeneity,
)


@dataclass(frozen=True, eq=False)
class Loops:
    """The vectorcardiogram's spliced ST-T segments and their cardiodynamicsgram: (points, 3)."""

    stt: Floats
    cdg: Floats


def build_loops(morphology: Morphology, lead_set: LeadSet) -> Loops:
    """Splice the normal beats from J point to T end, and learn the dynamics of the result."""
    beat = morphology.beat
    segment = np.arange(round(beat.waves.j_point), round(beat.waves.t_end) + 1) - R_INDEX
    spliced = np.take(morphology.signal, (beat.members[:, None] + segment).ravel(), 1, mode="clip")
    stt = lead_set.vcg(spliced, morphology.leads).T
    continues = np.tile(segment != segment[-1], len(beat.members))
    return Loops(stt, learn_dynamics(stt, continues))


def heterogeneity_features(loops: Loops) -> dict[str, float]:
    """Return THI and SHI of both loops, and Sun's Lempel-Ziv complexity of the second."""
    return {
        "vcg_thi": temporal_heterogeneity(loops.stt),
        "vcg_shi": spatial_heterogeneity(loops.stt),
        "cdg_thi": temporal_heterogeneity(loops.cdg),
        "cdg_shi": spatial_heterogeneity(loops.cdg),
        "cdg_lz": spatial_lempel_ziv(loops.cdg),
    }


def entropy_features(loops: Loops) -> dict[str, float]:
    """Return SampEn, ApEn and the complexity index of each axis of both loops."""
    return {
        f"{source}_{axis}_{kind}": value
        for source, loop in (("vcg", loops.stt), ("cdg", loops.cdg))
        for axis, series in zip("xyz", loop.T, strict=True)
        for kind, value in entropies(series)._asdict().items()
    }
