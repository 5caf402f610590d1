"""A monitor's state as bytes: MessagePack with a version and a checksum, and never any code.

An object is stored as its class's name and its attributes. So the attributes of the classes below
are a stored format: to change them, raise `FORMAT` and convert the older documents on reading.
"""

import zlib
from collections import deque
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import msgpack
import numpy as np

from streamer.dsp import window_analysis, windows
from streamer.dsp.beats import delineation, median_beat
from streamer.dsp.filters import baseline_wander as wander
from streamer.dsp.filters import chain as filters
from streamer.dsp.filters import mains, resample, wavelet
from streamer.dsp.quality import beat_validity as rhythm
from streamer.inference import explanation
from streamer.monitor import alerts, ordering, rules, session
from streamer.monitor import patient_state as wearer
from streamer.monitor.baseline import learning as baseline
from streamer.monitor.baseline import reference
from streamer.monitor.detectors import debouncer as evidence
from streamer.monitor.detectors import serial_change as serial
from streamer.monitor.detectors import st_episode as st_episodes
from streamer.monitor.hrv import day, segments
from streamer.monitor.hrv import reporting as variability
from streamer.protocol import control, events, frames

FORMAT = 2

Classes = Mapping[str, type]

STORED_NAMES = {"WindowAnalyser": "Reader", "DisplayState": "Album", "WindowSnapshot": "Scene"}
CLASSES: Classes = {
    STORED_NAMES.get(each.__name__, each.__name__): each
    for each in (
        *(control.Profile, events.Alert, events.Driver, frames.Frame, explanation.Explainer),
        *(resample.Resampler, mains.MainsRemover, wavelet.WaveletDenoiser, wavelet.Level),
        *(wander.BaselineEstimator, wander.MovingMedian, filters.FilterChain, windows.WindowCutter),
        *(
            window_analysis.WindowAnalyser,
            rhythm.LeadHistory,
            median_beat.MedianBeat,
            delineation.Waves,
        ),
        *(session.Session, ordering.Sequencer, alerts.AlertBook, alerts.Moment, wearer.Wearer),
        *(rules.NoBeats, rules.ExtremeRate, rules.IschemiaPattern, rules.PoorSignal),
        *(evidence.Evidence, baseline.Baseline, reference.Reference, reference.Sample),
        *(st_episodes.StWatch, st_episodes.Point, serial.SerialWatch),
        *(segments.SegmentCutter, day.Day, variability.Variability),
    )
}
_PLAIN = frozenset((float, str, bool, type(None)))
_DTYPES = ("<f2", "<f4", "<f8", "<i2", "<i8")


class StateError(ValueError):
    """Saved state cannot be restored."""


def pack(header: Mapping[str, Any], state: object, given: Mapping[str, object]) -> bytes:
    """`header` is plain data. The `given` objects are left out, and given again on reading."""
    names = {id(value): name for name, value in given.items()}
    body = msgpack.packb([header, flatten(state, names)], unicode_errors="surrogatepass")
    return msgpack.packb({"format": FORMAT, "crc32": zlib.crc32(body), "body": body})


def unpack(saved: bytes) -> tuple[dict[str, Any], Any]:
    """Return the header, and the state in the form that `revive` takes."""
    try:
        envelope = msgpack.unpackb(saved)
        version = envelope["format"]
        is_known = version in range(1, FORMAT + 1)
        is_whole = is_known and zlib.crc32(envelope["body"]) == envelope["crc32"]
    except (ValueError, KeyError, TypeError):
        raise StateError("this is not a monitor's saved state, or it is cut short") from None
    if not is_known:
        raise StateError(
            f"the saved state has format {version!r}; this version reads 1 to {FORMAT}"
        )
    if not is_whole:
        raise StateError("the saved state is damaged: its checksum is wrong")
    header, state = msgpack.unpackb(envelope["body"], unicode_errors="surrogatepass")
    if version < 2:
        _convert_from_1(state)
    return header, state


def _convert_from_1(state: Any) -> None:
    """Format 1 has no findings, and its moving medians hold every sample."""
    state["_wearer"][2]["explainer"] = flatten(explanation.Explainer(), {})
    if state["_session"]:
        estimator = state["_session"][2]["_cutter"][2]["_filters"][2]["_estimator"][2]
        for (_, _, median), width in zip(
            estimator["_medians"][1:], wander.MEDIAN_WIDTHS, strict=True
        ):
            held = revive(median["_input"], {})[:, :: wander.STEP]
            median.update(_width=width, _input=flatten(held, {}))
        estimator.update(_skip=0, _last=flatten(held[:, :0], {}))


def revive(flat: Any, given: Mapping[str, object], classes: Classes = CLASSES) -> Any:
    """Undo `flatten`."""
    if isinstance(flat, dict):
        return {key: revive(value, given, classes) for key, value in flat.items()}
    if not isinstance(flat, list):
        return flat
    match flat:
        case ["list", *items]:
            return [revive(item, given, classes) for item in items]
        case ["tuple", *items]:
            return tuple(revive(item, given, classes) for item in items)
        case ["deque", size, *items]:
            return deque((revive(item, given, classes) for item in items), size)
        case ["int", text]:
            return int(text)
        case ["fraction", text]:
            return Fraction(text)
        case ["array", dtype, order, shape, data] if dtype in _DTYPES:
            return np.frombuffer(data, dtype).reshape(shape, order=order).copy()
        case ["given", name]:
            return given[name]
        case ["object", name, attributes] if name in classes:
            instance: object = object.__new__(classes[name])
            vars(instance).update(revive(attributes, given, classes))
            return instance
    raise StateError(f"the saved state holds an unknown kind of value: {flat[:2]!r:.60}")


def flatten(value: Any, given: Mapping[int, str], classes: Classes = CLASSES) -> Any:
    """Return plain data, in which every list begins with what it stands for."""
    if type(value) in _PLAIN:
        return value
    if id(value) in given:
        return ["given", given[id(value)]]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | float):
        return value
    if isinstance(value, int):
        return value if abs(value) < 2**63 else ["int", str(value)]
    if isinstance(value, dict):
        return {key: flatten(item, given, classes) for key, item in value.items()}
    if isinstance(value, list | tuple | deque):
        head: list[Any] = (
            ["deque", value.maxlen] if isinstance(value, deque) else [type(value).__name__]
        )
        return head + [x if type(x) in _PLAIN else flatten(x, given, classes) for x in value]
    if isinstance(value, Fraction):
        return ["fraction", str(value)]
    if isinstance(value, np.ndarray) and value.dtype.str in _DTYPES:
        return ["array", value.dtype.str, "C", value.shape, value.tobytes()]
    name = STORED_NAMES.get(type(value).__name__, type(value).__name__)
    if classes.get(name) is not type(value):
        raise TypeError(f"a {type(value).__name__} cannot be saved")
    return ["object", name, flatten(vars(value), given, classes)]
