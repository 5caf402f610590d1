"""Checking the array that a researcher gives, and turning it into a recording."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamer.dsp.windows import WINDOW_S, window_size
from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.protocol.leads import canonical_lead
from streamer.records.recording import Recording, Samples
from streamer.records.scaling import fitting_unit, swing_of
from streamer.records.units import microvolts_per


def to_recording(
    signal: ArrayLike, fs_hz: float, leads: Sequence[str] | str | None, unit: str
) -> Recording:
    """Return a copy of the signal in microvolts. Raises `ValueError` with the cause."""
    if not (size_uv := microvolts_per(unit)):
        raise ValueError(f"{unit!r} is not a unit of voltage: use 'mV', 'uV' or 'V'")
    if not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise ValueError(
            f"fs_hz must be from {MIN_FS_HZ:g} to {MAX_FS_HZ:g}, not {fs_hz:g}: resample the signal"
        )
    samples, fs_hz = _as_columns(signal), float(fs_hz)
    names = _name_leads(getattr(signal, "columns", None) if leads is None else leads, samples)
    if len(samples) < window_size(fs_hz):
        length_s = math.floor(len(samples) / fs_hz * 100) / 100
        raise ValueError(
            f"the signal is too short: its {len(samples)} samples last {length_s:g} s at "
            f"{fs_hz:g} Hz, and a window needs {WINDOW_S} s"
        )
    _warn_of_another_unit(samples[: round(60 * fs_hz)], fs_hz, unit)
    samples *= size_uv
    return Recording(
        name="array", fs_hz=fs_hz, leads=names, n_samples=len(samples), read=lambda: iter([samples])
    )


def _as_columns(signal: ArrayLike) -> Samples:
    try:
        samples = np.ma.array(signal, np.float64, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the signal is not an array of numbers: {error}") from None
    if samples.ndim not in (1, 2):
        raise ValueError(f"the signal must be (samples, leads), not of shape {samples.shape}")
    samples[np.isinf(samples)] = np.nan
    return samples[:, None] if samples.ndim == 1 else samples


def _name_leads(leads: Sequence[str] | str | None, samples: Samples) -> tuple[str, ...]:
    count = samples.shape[1]
    if 0 < len(samples) < count:
        raise ValueError(
            f"the signal must be (samples, leads), and its shape is {samples.shape}: transpose it"
        )
    if leads is None and count != 1:
        raise ValueError(f"the signal has {count} columns: name them with leads=[...]")
    names = ["ECG"] if leads is None else [leads] if isinstance(leads, str) else list(leads)
    if len(names) != count:
        raise ValueError(f"the signal has {count} columns, but leads names {len(names)}")
    if not all(isinstance(name, str) for name in names):
        raise ValueError("the leads' names must be text: give them with leads=[...]")
    return tuple(map(canonical_lead, names))


def _warn_of_another_unit(samples: Samples, fs_hz: float, unit: str) -> None:
    # If no unit fits, the results will say what is wrong with the signal.
    other = fitting_unit(swing_of(samples, fs_hz))
    if other and microvolts_per(other) != microvolts_per(unit):
        message = f"the signal has the size of an ECG in {other}, but its unit is given as {unit!r}"
        warnings.warn(message, stacklevel=4)
