"""How large an ST change must be to count: in one lead, and in all leads together."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.medians import median
from streamer.dsp.leads import lead_vector
from streamer.dsp.signal import Floats
from streamer.monitor.baseline.window_beat import WindowBeat
from streamer.protocol.leads import TWELVE_LEADS

_NOISY_UV = 12.0  # the usual error of the leads' median beats, above which a window is noisy
_MANY_LEADS = 10


@dataclass(frozen=True)
class Thresholds:
    """The ST change that makes an episode: in one lead in each direction, and as `pooled_uv` over
    all leads. All are positive."""

    depression_uv: float
    elevation_uv: float
    pooled_uv: float = math.inf

    def share(self, change_uv: float) -> float:
        """Return one lead's change as a signed share of the threshold in its direction."""
        return change_uv / (self.elevation_uv if change_uv > 0 else self.depression_uv)

    def largest_share(self, changes_uv: Collection[float]) -> float:
        """Return the largest size of any lead's `share`."""
        return max(max(changes_uv) / self.elevation_uv, -min(changes_uv) / self.depression_uv)

    def pooled_share(self, changes_uv: Mapping[str, float]) -> float:
        """Return the pooled change as a share of its threshold."""
        return pooled_uv(changes_uv) / self.pooled_uv if len(changes_uv) > 1 else 0.0


@lru_cache(maxsize=256)
def default_thresholds(n_leads: int, n_usable: int = 0, is_noisy: bool = False) -> Thresholds:
    """Return lower thresholds in one lead if the device has few: those see only part of an injury,
    whereas many leads have more chances to pass a threshold by accident. Pooling works the other
    way: the more leads are usable, the less noise is left.

    Noise that keeps step with the heart can shift one lead for a minute. So with enough leads to
    pool, a single one needs more if the window `is_noisy`.
    """
    n_usable = n_usable or n_leads
    if n_usable >= _MANY_LEADS:
        alone_uv = 200 if is_noisy else 100
        return Thresholds(alone_uv, alone_uv, 36.0)
    pooled = 55.0 if n_usable >= 6 else 75.0
    return Thresholds(*{1: (70, 90), 2: (90, 90)}.get(n_leads, (100, 100)), pooled)


def thresholds_for(seen: WindowBeat, n_faulty: int) -> Thresholds:
    """Return the default thresholds for a window in which `n_faulty` leads were left out."""
    beat, n_usable, is_noisy = seen.beat, len(seen.rows), False
    if n_usable >= _MANY_LEADS:
        is_noisy = median(beat.scatter_uv) / math.sqrt(len(beat.members)) > _NOISY_UV
    return default_thresholds(n_usable + n_faulty, n_usable, is_noisy)


def rms_uv(changes_uv: Collection[float]) -> float:
    return math.hypot(*changes_uv) / math.sqrt(len(changes_uv))


def pooled_uv(changes_uv: Mapping[str, float]) -> float:
    """Return the RMS change over the leads. Of standard leads only the part counts that one dipole
    explains, as an injury's current does and a fault of one electrode does not."""
    projection = _onto_dipole(tuple(changes_uv))
    values = [*changes_uv.values()]
    return rms_uv(values if projection is None else projection.dot(values).tolist())


@lru_cache(maxsize=256)
def _onto_dipole(leads: tuple[str, ...]) -> Floats | None:
    if not set(leads) <= set(TWELVE_LEADS):
        return None
    vectors = np.array([lead_vector(lead) for lead in leads])
    return vectors @ np.linalg.pinv(vectors, 1e-6)
