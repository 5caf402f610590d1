"""Finding an ECG, its rate, its unit and its leads among the named arrays of a file."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.records import limits
from streamer.records.channels import is_other_signal, names_ecg
from streamer.records.reader import Channel, Contents
from streamer.records.recording import PIECE_SAMPLES, Hints, RecordError, Samples, spans
from streamer.records.units import microvolts_per, split_unit

Array = NDArray[Any]
Variables = dict[str, Array]
"""Arrays of numbers or of text. The field `fs` of a structure `ecg` is named `ecg.fs`."""

_FEWEST_SAMPLES = 100  # a shorter array is a setting, and no signal
_SIGNAL = re.compile(r"(?i)(p_?|raw_?)?(val|values?|data|sig|signals?|samples|waveforms?)")
_TIME = re.compile(
    r"(?i)(?:ecg_?)?(?:t|tm|times?|time_?stamps?)(?:[ _(\[]*(s|sec|ms|us|ns)[)\]]?)?"
)
_RATE = re.compile(
    r"(?i)(ecg_?)?(f_?s|sr|s_?rate|s_?freq|rate|freq|frequency|hz"
    r"|sampl(e|ing)?_?(rate|freq|frequency))(_?hz)?(_?ecg)?"
)
_UNIT = re.compile(r"(?i)(ecg_?|sig_?|signal_?)?units?")
_LABELS = re.compile(
    r"(?i)(leads?|ch|chan|channels?|sig|signal)_?(names?|labels?)|leads?|labels?|channels"
)
_GAIN = re.compile(r"(?i)(adc_?)?gain|scale|resolution|lsb")
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_STEP_S = 0.02  # times without a unit are in seconds if their steps are shorter


def describe(variables: Variables, hints: Hints) -> Contents:
    """Describe the one recording among the variables. Their names are never quoted in errors."""
    long = {name: array.squeeze() for name, array in variables.items() if _is_long(array)}
    chosen = _choose_signals(long)
    parent = chosen[0].rpartition(".")[0]
    columns = [column for name in chosen for column in _columns(long[name])]
    limits.check_channels(len(columns))
    n_samples = len(columns[0])
    labels = [label for name in chosen for label in _labels(name, long[name])]
    stated = _texts(_setting(variables, _LABELS, parent))
    if len(chosen) == 1 and len(stated) == len(columns):
        labels = stated
    units = _texts(_setting(variables, _UNIT, parent))
    units = (
        units
        if len(units) == len(columns)
        else [units[0] if len(units) == 1 else ""] * len(columns)
    )

    rising = [i for i, column in enumerate(columns) if _only_rises(column)]
    kept = [i for i in range(len(columns)) if i not in rising]
    if not kept:
        raise RecordError("its values only rise, as times do, so it holds no ECG")
    clocks = [(labels[i], columns[i]) for i in rising] + [
        (_leaf(name), array)
        for name, array in long.items()
        if _TIME.fullmatch(_leaf(name)) and array.shape == (n_samples,) and _only_rises(array)
    ]
    timed_hz = [_rate_of_times(label, times) for label, times in clocks]
    fs_hz = hints.fs_hz or _stated_rate(variables, parent) or next(filter(None, timed_hz), None)
    if not fs_hz:
        raise RecordError("it does not give its sampling rate: give --fs")

    # A gain may be counts per unit or units per count, so it is not applied.
    gain = _setting(variables, _GAIN, parent)
    has_gain = gain is not None and gain.dtype.kind in "iuf" and bool((gain != 1).any())
    channels = []
    for i in kept:
        label, uv_per_unit = split_unit(labels[i])
        is_counts = has_gain and columns[i].dtype.kind in "iu"
        channels.append(
            Channel(
                label=label,
                fs_hz=fs_hz,
                n_samples=n_samples,
                uv_per_unit=None if is_counts else uv_per_unit or microvolts_per(units[i]),
                is_counts=is_counts,
            )
        )

    def read(positions: list[int]) -> Iterator[Samples]:
        for start, stop in spans(n_samples):
            with np.errstate(invalid="ignore", over="ignore"):
                piece = np.column_stack([columns[kept[i]][start:stop] for i in positions]).astype(
                    float
                )
            yield np.where(np.isfinite(piece), piece, np.nan)

    return Contents(channels=channels, read=read, mostly_ecg=False)


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _is_long(array: Array) -> bool:
    return (
        array.dtype.kind in "iuf"
        and array.size > 0
        and max(array.shape, default=0) >= _FEWEST_SAMPLES
    )


def _choose_signals(long: Variables) -> list[str]:
    """Return the arrays named as leads, else the one named as a signal, else the only one."""
    if not long:
        raise RecordError(f"it holds no array of {_FEWEST_SAMPLES} or more real numbers")
    possible = [n for n in long if not _TIME.fullmatch(_leaf(n)) and not is_other_signal(_leaf(n))]
    # Here x, y and z are more often plain variables than Frank leads.
    leads = [n for n in possible if names_ecg(_leaf(n)) and _leaf(n).lower() not in ("x", "y", "z")]
    signals = [n for n in possible if _SIGNAL.fullmatch(_leaf(n)) and not is_other_signal(n)]
    chosen = leads or [n for n in signals if names_ecg(n)] or signals or possible
    if not chosen:
        raise RecordError("none of its arrays is an ECG")
    kinds = {(name.rpartition(".")[0], max(long[name].shape)) for name in chosen}
    if len(chosen) > 1 and (not leads or len(kinds) > 1):
        raise RecordError(f"{len(chosen)} of its arrays may be the ECG: save one alone, named ecg")
    return chosen


def _columns(array: Array) -> list[Array]:
    """Return the channels of an array, in which time runs along the longer side."""
    if array.ndim > 2:
        raise RecordError(f"its array has {array.ndim} dimensions: save one recording to a file")
    if array.ndim == 1:
        return [array]
    limits.check_channels(min(array.shape))
    return list(array.T if array.shape[0] >= array.shape[1] else array)


def _labels(name: str, array: Array) -> list[str]:
    if array.ndim > 1:
        return [""] * min(array.shape)
    is_lead = names_ecg(_leaf(name)) and _leaf(name).lower() not in ("x", "y", "z")
    return [_leaf(name) if is_lead else ""]


def _setting(variables: Variables, pattern: re.Pattern[str], parent: str) -> Array | None:
    """Return the value of a setting: the one beside the signal, or the one that all agree on."""
    found = [
        n
        for n in variables
        if pattern.fullmatch(_leaf(n)) and not is_other_signal(n.rpartition(".")[0])
    ]
    found = [name for name in found if name.rpartition(".")[0] == parent] or found
    found = [name for name in found if "ecg" in _leaf(name).lower()] or found
    values = [
        variables[name].ravel() for name in found if variables[name].size <= limits.MOST_CHANNELS
    ]
    return values[0] if values and all(np.array_equal(values[0], v) for v in values[1:]) else None


def _texts(value: Array | None) -> list[str]:
    if value is None or value.dtype.kind not in "SU":
        return []
    return [(t.decode("latin-1") if isinstance(t, bytes) else t).strip() for t in value.tolist()]


def _positive_number(value: Array | None) -> float | None:
    if value is None or value.dtype.kind not in "iuf" or len(np.unique(value)) != 1:
        return None
    return float(value[0]) if 0 < float(value[0]) < math.inf else None


def _stated_rate(variables: Variables, parent: str) -> float | None:
    if fs_hz := _positive_number(_setting(variables, _RATE, parent)):
        return fs_hz
    # BIOPAC's AcqKnowledge gives the interval between samples.
    interval = _positive_number(_setting(variables, re.compile("isi"), parent))
    unit_s = _SECONDS.get("".join(_texts(_setting(variables, re.compile("isi_units"), parent))))
    return 1 / (interval * unit_s) if interval and unit_s else None


def _only_rises(column: Array) -> bool:
    """Tell whether a column counts up, as times and sample numbers do and no ECG does."""
    first = column[:PIECE_SAMPLES]
    return bool((first[1:] >= first[:-1]).all() and (first[1:] > first[:-1]).sum() > 1)


def _rate_of_times(label: str, times: Array) -> float | None:
    """Return the rate that evenly spaced times give, or None if their unit is not known."""
    first = float(times[0])
    step = (float(times[-1]) - first) / (len(times) - 1)
    for start, stop in spans(len(times)):
        errors = times[start:stop].astype(float) - first - step * np.arange(start, stop)
        if not 0 < step < math.inf or not (np.abs(errors) <= 2 * step).all():
            raise RecordError("its times are uneven: save it as CSV, in which gaps can be read")
    named = _TIME.fullmatch(label)
    if named and named[1]:
        return round(1 / (step * _SECONDS[named[1].lower()]), 3)
    return round(1 / step, 3) if step < _LONGEST_STEP_S else None
