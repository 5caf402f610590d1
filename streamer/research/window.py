"""One analysed window: its signals, the papers' series, and their features."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from streamer.dsp.leads import ANY_LEAD, LeadSet, best_lead_set
from streamer.dsp.signal import FS_HZ, Floats
from streamer.dsp.timing import untimed
from streamer.dsp.window_analysis import Morphology
from streamer.features.any_lead import choose_any_lead
from streamer.features.catalog import AXES, CDG_INDICES, loop_features, measure
from streamer.features.dynamics import Series
from streamer.features.entropy import Entropies, entropies
from streamer.features.leiden import LEIDEN, measure_leiden
from streamer.features.morphology import morphology_names
from streamer.monitor.observation import Observation
from streamer.protocol.events import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _axis_entropies(_: LeadSet) -> tuple[str, ...]:
    return tuple(f"vcg_{axis}_{kind}" for axis in AXES for kind in Entropies._fields)


# The features of each group that are measured on the vectorcardiogram's lead set.
_GROUPS: dict[str, Callable[[LeadSet], tuple[str, ...]]] = {
    "cdg-stt": lambda _: (*loop_features("cdg"), *loop_features("vcg")),
    "cdg": lambda _: loop_features("cdg"),
    "stt": lambda _: loop_features("vcg"),
    "entropy": _axis_entropies,
    "cdg-lz": lambda _: CDG_INDICES,
    "morphology": morphology_names,
}
_SERIAL = "serial"


class AnalyzedWindow:
    """A 10 s window. All its series are at `fs_hz`, whatever the rate of the input.

    What needs normal beats raises `ValueError` unless `result.quality.ok`, and so does what needs
    a vectorcardiogram if the leads give none.
    """

    fs_hz = FS_HZ

    def __init__(self, result: Result, observation: Observation) -> None:
        self.result = result
        self._window, self._shape = observation.window, observation.analysis.morphology

    def __repr__(self) -> str:
        return f"<AnalyzedWindow: {self.result.start_s:g} to {self.result.end_s:g} s>"

    @property
    def leads(self) -> tuple[str, ...]:
        """The columns of `signal_uv`."""
        return self._window.leads

    @property
    def signal_uv(self) -> Floats:
        """(samples, leads): the ECG after the papers' filters."""
        window = self._window
        return window.signal[:, window.inside].T.astype(np.float64)

    @property
    def has_vcg(self) -> bool:
        """Whether the window has `vcg_uv`, `st_t_uv` and `cdg`."""
        return self._shape is not None and best_lead_set(self._shape.leads) is not None

    @property
    def vcg_uv(self) -> Floats:
        """(samples, 3): the vectorcardiogram of the whole window, as X, Y and Z."""
        shape = self._morphology
        return self._series.lead_set.vcg(shape.signal, shape.leads)[:, self._window.inside].T

    @property
    def st_t_uv(self) -> Floats:
        """(points, 3): the vectorcardiogram's ST-T segments, one after another."""
        return self._series.vcg.copy()

    @property
    def cdg(self) -> Floats:
        """(points, 3): the cardiodynamicsgram along `st_t_uv`, in microvolts a sample."""
        return self._series.cdg.copy()

    def features(self, group: str) -> dict[str, float]:
        """Return one paper's features by name: `cdg-stt` (or its halves `cdg` and `stt`),
        `entropy`, `cdg-lz` or `serial`. `morphology` gives those of the default model."""
        if group not in (*_GROUPS, _SERIAL):
            raise ValueError(
                f"there are no features {group!r}: use {', '.join([*_GROUPS, _SERIAL])}"
            )
        shape = self._morphology
        if group == _SERIAL:
            if not (by_leads := measure_leiden(shape)):
                raise ValueError("the serial features need 12 usable leads, or X, Y and Z")
            return dict(zip(LEIDEN, next(iter(by_leads.values())).tolist(), strict=True))
        if group == "entropy":
            return _lead_entropies(shape) | (_take(self._series, group) if self.has_vcg else {})
        if group == "morphology" and not self.has_vcg and (lead := choose_any_lead(shape)):
            return _take(Series(lead.morphology, ANY_LEAD), group)
        return _take(self._series, group)

    def plot(self) -> "Figure":
        """Return a figure of the ECG with its beats, the ST-T loop and the cardiodynamicsgram."""
        from streamer.research.plot import draw_window

        loops = (self.st_t_uv, self.cdg) if self.has_vcg else None
        return draw_window(self.result, self.leads, self.signal_uv, loops)

    @property
    def _morphology(self) -> Morphology:
        if self._shape is None:
            result = self.result
            raise ValueError(
                f"the window from {result.start_s:g} to {result.end_s:g} s cannot be measured: "
                + ", ".join(result.quality.reasons)
            )
        return self._shape

    @cached_property
    def _series(self) -> Series:
        shape = self._morphology
        if (lead_set := best_lead_set(shape.leads)) is None:
            raise ValueError(
                f"{', '.join(shape.leads)} gives no vectorcardiogram: that needs lead I or II, "
                "or X, Y and Z"
            )
        return Series(shape, lead_set)


def _take(series: Series, group: str) -> dict[str, float]:
    names = _GROUPS[group](series.lead_set)
    found = measure(series, frozenset(names), untimed)
    return {name: found[name] for name in names}


def _lead_entropies(shape: Morphology) -> dict[str, float]:
    series = Series(shape, ANY_LEAD)  # a single lead's series does not depend on the lead set
    return {
        f"{lead}_{kind}": value
        for lead in shape.leads
        for kind, value in entropies(series.lead(lead))._asdict().items()
    }
