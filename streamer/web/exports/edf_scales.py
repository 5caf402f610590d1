"""Fitting a lead's microvolts into the 16 bits of an EDF+ sample."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamer.web.exports.common import (
    FINEST_RANGE_UV,
    HIGHEST_16,
    LOWEST_16,
    Floats,
    SignalChanged,
)

LARGEST_UV = 9e12  # about what a physical limit can say in volts; junk beyond it is clipped

_NUMBER_CHARS = 8
_UNITS = {"uV": 1.0, "mV": 1e3, "V": 1e6}
_LIMITS_TRIED = 4096


@dataclass(frozen=True, kw_only=True)
class Scale:
    """How one lead is stored: a digital value `d` means `zero_uv + d * step_uv`.

    The header says so by giving the `physical` values, in `unit`, of two digital `limits`.
    """

    zero_uv: float
    step_uv: float
    limits: tuple[int, int]
    physical: tuple[float, float]
    unit: str
    is_rounded: bool

    def digital(self, values_uv: Floats) -> NDArray[np.int16]:
        scaled = np.rint((values_uv - self.zero_uv) / self.step_uv)
        if (scaled < self.limits[0]).any() or (scaled > self.limits[1]).any():
            raise SignalChanged("the signal's range has grown since the export began")
        scaled[np.isnan(scaled)] = np.clip(round(-self.zero_uv / self.step_uv), *self.limits)
        return scaled.astype("<i2")


def exact_scale(low_uv: float, high_uv: float, step_uv: float) -> Scale | None:
    """Return a scale that keeps a lead's counts, or None if there is none.

    A physical limit has only eight characters. So each digital limit is moved inwards, to the
    count whose physical value those characters give best.
    """
    low, high = round(low_uv / step_uv), round(high_uv / step_uv)
    shift = 0 if low >= LOWEST_16 and high <= HIGHEST_16 else (low + high + 1) // 2
    largest_uv = (abs(shift) - LOWEST_16) * step_uv
    if high - low > HIGHEST_16 - LOWEST_16 or largest_uv > LARGEST_UV:
        return None
    unit = _unit(largest_uv)
    step = step_uv / _UNITS[unit]
    limits, physical = [], []
    for outermost, needed, inwards in ((LOWEST_16, low, 1), (HIGHEST_16, high, -1)):
        tried = np.arange(outermost, needed - shift + inwards, inwards)[:_LIMITS_TRIED]
        values = (tried + float(shift)) * step
        factors = _precision(values)
        written = np.rint(values * factors) / factors
        errors = np.abs(written - values) / step
        best = errors.round(9).argmin()
        if errors[best] >= 0.5:
            return None
        limits.append(int(tried[best]))
        physical.append(float(written[best]))
    return Scale(
        zero_uv=shift * step_uv,
        step_uv=step_uv,
        limits=(limits[0], limits[1]),
        physical=(physical[0], physical[1]),
        unit=unit,
        is_rounded=False,
    )


def rounded_scale(low_uv: float, high_uv: float) -> Scale:
    """Return the finest scale that holds a lead's range."""
    unit = _unit(max(-low_uv, high_uv) + FINEST_RANGE_UV)
    ends = np.array([low_uv, max(high_uv, low_uv + FINEST_RANGE_UV)]) / _UNITS[unit]
    factors = _precision(ends)
    low, high = [np.floor(ends[0] * factors[0]), np.ceil(ends[1] * factors[1])] / factors
    step_uv = (high - low) * _UNITS[unit] / (HIGHEST_16 - LOWEST_16)
    return Scale(
        zero_uv=low * _UNITS[unit] - LOWEST_16 * step_uv,
        step_uv=step_uv,
        limits=(LOWEST_16, HIGHEST_16),
        physical=(low, high),
        unit=unit,
        is_rounded=True,
    )


def _unit(largest_uv: float) -> str:
    """Return the smallest unit in which a value fits the header, with its sign."""
    most = 10 ** (_NUMBER_CHARS - 1) - 1
    return next(unit for unit, uv in _UNITS.items() if largest_uv <= most * uv)


def _precision(values: Floats) -> Floats:
    """Return 10 to the power of the number of decimals that the header has room for."""
    whole_chars = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1 + (values < 0)
    return 10 ** np.maximum(0, _NUMBER_CHARS - whole_chars - 1)
