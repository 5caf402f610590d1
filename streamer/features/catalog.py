"""Every feature by name: its family, that family's version, and how to compute it."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from operator import attrgetter

import numpy as np

from streamer.dsp.leads import LeadSet, rows_of
from streamer.dsp.signal import Floats, Indices
from streamer.dsp.timing import StageTimer
from streamer.features.dynamics import Series
from streamer.features.entropy import Entropies, some_entropies
from streamer.features.heterogeneity import spatial_heterogeneity, temporal_heterogeneity
from streamer.features.morphology import measure_morphology, morphology_names

VERSIONS = {"cdg": 2, "vcg_heterogeneity": 2, "stt_entropy": 1, "morphology": 1, "quality": 1}
"""A family's version rises whenever the definition of one of its features changes."""

CDG_INDICES = ("cdg_thi", "cdg_shi", "cdg_lz")
BEAT_ERROR = "beat_error_uv"
AXES = "xyz"


@dataclass(frozen=True, eq=False)
class _Group:
    """Features that are computed together. Their time is counted under `stage`."""

    family: str
    stage: str
    names: tuple[str, ...]
    compute: Callable[[Series], Sequence[float] | Floats]


class _Plan:
    """The groups to compute, by stage, and the place of each of their features among the values."""

    def __init__(self, groups: list[_Group]) -> None:
        self.stages: dict[str, list[_Group]] = {}
        for group in groups:
            self.stages.setdefault(group.stage, []).append(group)
        names = (name for some in self.stages.values() for group in some for name in group.names)
        self.places = {name: place for place, name in enumerate(names)}
        self._recent: deque[tuple[tuple[str, ...], Indices]] = deque(maxlen=8)

    def places_of(self, names: tuple[str, ...]) -> Indices:
        """A model asks with the same tuple each time. To hash its hundreds of names is slow."""
        for known, places in tuple(self._recent):
            if known is names:
                return places
        places = np.array([self.places[name] for name in names], np.intp)
        self._recent.appendleft((names, places))
        return places


class Features(Mapping[str, float]):
    """One window's features by name. There are hundreds, so they stay in an array.
    `series` is what they were measured on."""

    def __init__(self, plan: _Plan, values: Floats, series: Series) -> None:
        self.series = series
        self._plan = plan
        self._values = values

    def __getitem__(self, name: str) -> float:
        return self._values.item(self._plan.places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._plan.places)

    def __len__(self) -> int:
        return len(self._values)

    def take(self, names: tuple[str, ...]) -> Floats:
        """Return the named features, in that order."""
        return self._values.take(self._plan.places_of(names))

    def to_dict(self) -> dict[str, float]:
        return dict(zip(self, self._values.tolist(), strict=True))


@cache
def families(lead_set: LeadSet) -> dict[str, str]:
    """Return the family of each feature that these leads give."""
    return {name: group.family for group in _groups(lead_set, None) for name in group.names}


def measure(series: Series, wanted: frozenset[str] | None, timer: StageTimer) -> Features:
    """Return the wanted features and those that come with them, or all of them for None."""
    plan, values = _plan(series.lead_set, wanted), []
    for stage, groups in plan.stages.items():
        with timer(stage):
            values += [group.compute(series) for group in groups]
    return Features(plan, np.concatenate(values), series)


def loop_features(loop: str) -> tuple[str, ...]:
    """Return the 11 features that Zhao et al. take from the `vcg` or the `cdg` loop."""
    by_axis = (f"{loop}_{axis}_{kind}" for axis in AXES for kind in Entropies._fields)
    return (f"{loop}_thi", f"{loop}_shi", *by_axis)


def versions_of(names: Collection[str], lead_set: LeadSet) -> dict[str, int]:
    """Return the version of each family that the named features belong to."""
    used = {families(lead_set)[name] for name in names}
    return {family: version for family, version in VERSIONS.items() if family in used}


@lru_cache(maxsize=64)
def _plan(lead_set: LeadSet, wanted: frozenset[str] | None) -> _Plan:
    groups = _groups(lead_set, wanted)
    return _Plan([g for g in groups if wanted is None or not wanted.isdisjoint(g.names)])


def _groups(lead_set: LeadSet, wanted: frozenset[str] | None) -> tuple[_Group, ...]:
    """Return every group. Of a series' entropies, it has only the wanted ones."""

    def entropy(family: str, prefix: str, values: Callable[[Series], Floats]) -> _Group:
        kinds = [k for k in Entropies._fields if wanted is None or f"{prefix}_{k}" in wanted]
        names = tuple(f"{prefix}_{kind}" for kind in kinds)
        return _Group(family, "entropy", names, lambda s: some_entropies(values(s), kinds))

    of_loops = (
        _Group("cdg", "cdg", CDG_INDICES, attrgetter("cdg_indices")),
        _Group("vcg_heterogeneity", "cdg", ("vcg_thi", "vcg_shi"), _vcg_indices),
        *(entropy("stt_entropy", f"vcg_{a}", partial(_of_axis, "vcg", a)) for a in AXES),
        *(entropy("cdg", f"cdg_{a}", partial(_of_axis, "cdg", a)) for a in AXES),
    )
    return (
        *(of_loops if lead_set.to_vcg else ()),
        *(entropy("stt_entropy", lead, partial(Series.lead, name=lead)) for lead in lead_set.leads),
        _Group("morphology", "morphology", morphology_names(lead_set), _morphology),
        _Group("quality", "morphology", (BEAT_ERROR,), _beat_error),
    )


def _vcg_indices(series: Series) -> Sequence[float]:
    return temporal_heterogeneity(series.vcg), spatial_heterogeneity(series.vcg)


def _of_axis(loop: str, axis: str, series: Series) -> Floats:
    points: Floats = getattr(series, loop)
    return points[:, AXES.index(axis)]


def _morphology(series: Series) -> Floats:
    return measure_morphology(series.morphology, series.lead_set)


def _beat_error(series: Series) -> Sequence[float]:
    """Return the median beat's error, as the RMS over the lead set's source leads."""
    beat, rows = series.morphology.beat, rows_of(series.lead_set.sources, series.morphology.leads)
    scatters_uv = beat.scatter_uv.take(rows).tolist()
    return [math.hypot(*scatters_uv) / math.sqrt(len(rows)) / beat.scatter_per_error]
