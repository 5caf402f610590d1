"""Which findings, in which leads, made a score positive."""

import zlib
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.compiler import Values, kernel
from streamer.dsp.signal import Floats, Mask
from streamer.features.catalog import Features
from streamer.features.morphology import WAVES
from streamer.inference.model import Model, log_odds
from streamer.protocol.events import Driver
from streamer.state import State, Stateful

_MAX_FINDINGS, _MIN_SHARE = 4, 0.1
_MIN_LEAD_SHARE = 0.3  # of what the finding's strongest lead adds
_WAVE_OF = {measure: wave for wave, measures in WAVES.items() for measure in measures}
_INTERVALS = {"qrs_ms": "qrs_duration", "qtc_ms": "qt_interval"}

_Part = tuple[str, tuple[str, ...]]  # a wave or a finding, and its leads

_AMPLITUDES = ("r_uv", "s_uv", "stt_15pc_uv", "t_max_uv", "t_min_uv")
_NAMED_FROM = {"qrs": ("q_ms", "q_uv", "r_uv"), "st": ("stt_15pc_uv",), "t": _AMPLITUDES[-2:]}
_STILL_UV, _STILL_SHARE = 30.0, 0.15  # breathing changes an amplitude this much
_MOST_REPEATS = 11


class ExplainerState(State, tag="explainer/1"):
    """The last explanation, with the model (a checksum) and the amplitudes that it was made for."""

    model: int
    amplitudes_uv: Floats
    drivers: tuple[Driver, ...]
    repeats_left: int


class Explainer(Stateful[ExplainerState]):
    """Explains one patient's positive windows.

    An explanation costs about 75 runs of the model. So it is reused for a few more windows, as
    long as no wave of any lead changes its amplitude.
    """

    def __init__(self) -> None:
        self._state = ExplainerState(0, np.empty(0), (), 0)

    def explain(self, model: Model, features: Features) -> tuple[Driver, ...]:
        last, (identity, names) = self._state, _identity_and_amplitudes(model)
        now_uv = features.take(names)
        may_repeat = bool(names and last.repeats_left and identity == last.model)
        if may_repeat and _are_still(now_uv, last.amplitudes_uv):
            last.repeats_left -= 1
        else:
            self._state = ExplainerState(identity, now_uv, explain(model, features), _MOST_REPEATS)
        return self._state.drivers


@kernel
def _are_still(now_uv: Values, then_uv: Values) -> bool:
    are_still = len(now_uv) == len(then_uv)
    for i in range(len(now_uv) if are_still else 0):
        are_still &= abs(now_uv[i] - then_uv[i]) <= _STILL_UV + _STILL_SHARE * abs(then_uv[i])
    return are_still


def explain(model: Model, features: Mapping[str, float]) -> tuple[Driver, ...]:
    """Return the findings that raised the score most, against a typical negative ECG.

    A part is one wave of one lead, or a group of other features. Its effect is the sum of two
    changes in log odds: from putting it into the typical ECG, and from taking it out of this one.
    Either alone would miss parts that stand in for each other, or that count only together.
    """
    if not model.typical:
        return ()
    parts, masks = _parts(model)
    usual, typical = _typical(model)
    odds = log_odds(model.score_rows(np.where(masks, model.row(features), usual)))
    alone, without = odds.reshape(2, -1)  # these end with the typical ECG, and with this one
    effects = (alone - alone[-1] + without[-1] - without)[:-1]

    found: defaultdict[str, list[tuple[tuple[str, ...], float]]] = defaultdict(list)
    ranked = sorted(zip(effects.tolist(), parts, strict=True), key=lambda pair: -pair[0])
    for effect, (kind, leads) in ranked:
        if effect > 0:
            found[_finding(kind, leads, features, typical)].append((leads, effect))
    total = float(effects.clip(0).sum())
    drivers = sorted((_driver(*item, total) for item in found.items()), key=lambda d: -d.share)
    return (*drivers[:1], *(d for d in drivers[1:_MAX_FINDINGS] if d.share >= _MIN_SHARE))


def _driver(finding: str, effects: list[tuple[tuple[str, ...], float]], total: float) -> Driver:
    least = _MIN_LEAD_SHARE * effects[0][1]
    leads = tuple(lead for some, effect in effects if effect >= least for lead in some)
    return Driver(finding, leads, round(sum(effect for _, effect in effects) / total, 2))


@lru_cache(maxsize=32)
def _identity_and_amplitudes(model: Model) -> tuple[int, tuple[str, ...]]:
    """Return a checksum that identifies a model, and the names of its amplitude features."""
    names = tuple(name for name in model.features if name.partition("_")[2] in _AMPLITUDES)
    return zlib.crc32(model.graph + repr((names, model.typical)).encode()), names


@lru_cache(maxsize=32)
def _typical(model: Model) -> tuple[Floats, dict[str, float]]:
    by_name = dict(zip(model.features, model.typical, strict=True))
    return np.array(model.typical, np.float32), by_name


@lru_cache(maxsize=32)
def _parts(model: Model) -> tuple[list[_Part], Mask]:
    """Return the parts, and masks of features: one for each part, then an empty one, then the
    inverses of all those."""
    of_feature = [_part_of(name) for name in model.features]
    parts = list(dict.fromkeys(of_feature))
    masks = np.array([[own == part for own in of_feature] for part in [*parts, None]])
    return parts, np.concatenate([masks, ~masks])


def _part_of(name: str) -> _Part:
    source, _, measure = name.partition("_")
    if name in _INTERVALS:
        return _INTERVALS[name], ()
    if source in ("vcg", "cdg"):
        loop = "stt" if source == "vcg" else "cdg"
        axis, is_entropy, _ = measure.upper().partition("_")
        if is_entropy:
            return f"{loop}_entropy", (axis,)
        return f"{loop}_heterogeneity", ("X", "Y", "Z")
    return _WAVE_OF.get(measure, "stt_entropy"), (source,)


def _finding(
    kind: str, leads: tuple[str, ...], features: Mapping[str, float], typical: Mapping[str, float]
) -> str:
    """Name a wave's departure from the typical one. What fits no rule is called its shape."""
    if kind not in WAVES:
        return kind
    names = {measure: f"{leads[0]}_{measure}" for measure in _NAMED_FROM[kind]}
    seen = {measure: features[name] for measure, name in names.items()}
    usual = {measure: typical.get(name, seen[measure]) for measure, name in names.items()}
    return {"qrs": _qrs_finding, "st": _st_finding, "t": _t_finding}[kind](seen, usual)


def _qrs_finding(seen: Mapping[str, float], usual: Mapping[str, float]) -> str:
    if seen["q_ms"] > usual["q_ms"] + 15 and seen["q_uv"] < usual["q_uv"] - 50:
        return "q_wave"
    if seen["r_uv"] < 0.5 * usual["r_uv"] - 25:
        return "low_r_wave"
    return "tall_r_wave" if seen["r_uv"] > 1.5 * usual["r_uv"] + 200 else "qrs_shape"


def _st_finding(seen: Mapping[str, float], usual: Mapping[str, float]) -> str:
    level, normal = seen["stt_15pc_uv"], usual["stt_15pc_uv"]
    if level > max(normal, 0) + 50:
        return "st_elevation"
    return "st_depression" if level < min(normal, 0) - 30 else "st_shape"


def _t_finding(seen: Mapping[str, float], usual: Mapping[str, float]) -> str:
    # Heights count in the direction of the typical wave, which points down in aVR.
    height, normal = (max(v["t_max_uv"], v["t_min_uv"], key=abs) for v in (seen, usual))
    height, normal = height * ((normal > 0) - (normal < 0)), abs(normal)
    if normal > 100 and height < -80:
        return "t_inversion"
    if normal > 100 and height < 0.5 * normal:
        return "low_t_wave"
    return "tall_t_wave" if height > 1.5 * normal + 150 else "t_shape"
