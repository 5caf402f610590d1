"""Removal of 50 or 60 Hz interference and its harmonics, where there is any.

A notch filter rings after every QRS complex, right on the J point. This instead measures the
interference between the beats and subtracts it, so a signal without any passes unchanged.
"""

import numpy as np

from streamer.dsp.signal import FS_HZ, Floats, join, kernel, no_samples

_FREQUENCIES_HZ = (50.0, 60.0, 100.0, 120.0, 70.0)  # at 250 Hz, 150 is 100 and 180 is 70
_BLOCK = FS_HZ // 10  # holds whole cycles of each frequency
_NEIGHBOURS = 3  # blocks on each side in the median
_BEFORE = (_NEIGHBOURS + 1) * _BLOCK
_AFTER = (_NEIGHBOURS + 1) * _BLOCK
_MIN_COHERENCE = 2.5  # amplitude over its scatter between blocks


class MainsRemover:
    """Subtracts steady sinusoids at the mains frequencies, 0.1 s at a time."""

    def __init__(self, n_leads: int) -> None:
        self._input = no_samples(n_leads)
        self._started = False

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the samples that are ready."""
        held = join(self._input, signal)
        if not self._started:
            if held.shape[1] < _BEFORE:
                self._input = held
                return held if final else held[:, :0]
            # Repeating whole blocks continues the interference in phase; mirroring would not.
            held = join(held[:, :_BEFORE], held)
            self._started = True
        wanted = held.shape[1] - _BEFORE
        if final:
            held = join(held, held[:, -_AFTER:], held[:, -_BLOCK:])
        blocks = max(0, (held.shape[1] - _BEFORE - _AFTER) // _BLOCK)
        self._input = held[:, blocks * _BLOCK :].copy()
        return _subtract_mains(np.ascontiguousarray(held), blocks)[:, :wanted]


@kernel
def _subtract_mains(signal: Floats, blocks: int) -> Floats:
    """Subtract Re(a(t) exp(iwt)), with a(t) linear between its values at the block edges.

    At each edge, a is the median of seven Hann-windowed Fourier coefficients, which ignores the
    few that hold a QRS complex. It is zero unless it stands well above their scatter.
    """
    output = signal[:, _BEFORE : _BEFORE + blocks * _BLOCK].copy()
    time = np.arange(2 * _BLOCK)
    hann = (1 - np.cos(np.pi * time / _BLOCK)) / _BLOCK
    span = 2 * _NEIGHBOURS + 1
    coefficients = np.empty((2, blocks + span))
    amplitudes = np.empty((2, blocks + 1))
    scratch = np.empty(span)
    for frequency in _FREQUENCIES_HZ:
        cosine = np.cos(2 * np.pi * frequency / FS_HZ * time)
        sine = np.sin(2 * np.pi * frequency / FS_HZ * time)
        even, odd = (hann * cosine).astype(np.float32), (hann * sine).astype(np.float32)
        for lead in range(signal.shape[0] if blocks else 0):
            for edge in range(blocks + span):
                piece = signal[lead, edge * _BLOCK : (edge + 2) * _BLOCK]
                in_phase = quadrature = np.float32(0)
                for k in range(len(piece)):
                    in_phase += piece[k] * even[k]
                    quadrature += piece[k] * odd[k]
                coefficients[0, edge], coefficients[1, edge] = in_phase, quadrature
            for edge in range(blocks + 1):
                for part in range(2):
                    for k in range(span):
                        scratch[k] = coefficients[part, edge + k]
                    amplitudes[part, edge] = _median(scratch)
                real, imaginary = amplitudes[0, edge], amplitudes[1, edge]
                for k in range(span):
                    scratch[k] = (coefficients[0, edge + k] - real) ** 2
                    scratch[k] += (coefficients[1, edge + k] - imaginary) ** 2
                if real**2 + imaginary**2 <= _MIN_COHERENCE**2 * _median(scratch):
                    amplitudes[0, edge] = amplitudes[1, edge] = 0.0
            for edge in range(blocks):
                for k in range(_BLOCK):
                    late = k / _BLOCK
                    real = (1 - late) * amplitudes[0, edge] + late * amplitudes[0, edge + 1]
                    imaginary = (1 - late) * amplitudes[1, edge] + late * amplitudes[1, edge + 1]
                    output[lead, edge * _BLOCK + k] -= real * cosine[k] + imaginary * sine[k]
    return output


@kernel
def _median(values: Floats) -> float:
    """Sort a few values in place, without branches, and return the middle one."""
    for end in range(len(values) - 1, len(values) // 2 - 1, -1):
        for i in range(end):
            values[i], values[i + 1] = min(values[i], values[i + 1]), max(values[i], values[i + 1])
    return values[len(values) // 2]
