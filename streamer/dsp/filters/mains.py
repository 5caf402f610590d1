"""Removal of 50 or 60 Hz interference and its harmonics, where there is any.

A notch filter rings after every QRS complex, right on the J point. This instead measures the
interference between the beats and subtracts it, so a signal without any passes unchanged.
"""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, kernel, part
from streamer.dsp.kernels.simd import (
    LANES,
    Vector,
    higher,
    highest,
    load,
    lower,
    splat,
    store,
    total,
)
from streamer.dsp.signal import FS_HZ, Floats, join, no_samples
from streamer.state import State, Stateful

_FREQUENCIES_HZ = (50.0, 60.0, 100.0, 120.0, 70.0)  # at 250 Hz, 150 is 100 and 180 is 70
_BLOCK = FS_HZ // 10  # holds whole cycles of each frequency
_NEIGHBOURS = 3  # blocks on each side in the median
_BEFORE = (_NEIGHBOURS + 1) * _BLOCK
_AFTER = (_NEIGHBOURS + 1) * _BLOCK
_MIN_COHERENCE = 2.5  # amplitude over its scatter between blocks
_SPAN = 2 * _NEIGHBOURS + 1

# (2 blocks, lanes), with one frequency in each lane.
_TIME = np.arange(2 * _BLOCK)[:, None]
_PHASES = 2 * np.pi * _TIME * np.resize(_FREQUENCIES_HZ, LANES) / FS_HZ
_WAVES = np.array([np.cos(_PHASES), np.sin(_PHASES)]) * (np.arange(LANES) < len(_FREQUENCIES_HZ))
_COSINE, _SINE = _WAVES.astype(np.float32)
_EVEN, _ODD = (_WAVES * (1 - np.cos(np.pi * _TIME / _BLOCK)) / _BLOCK).astype(np.float32)


class MainsRemoverState(State, tag="mains_remover/1"):
    """`held` is the input that later output still depends on."""

    held: Floats
    has_started: bool = False


class MainsRemover(Stateful[MainsRemoverState]):
    """Subtracts steady sinusoids at the mains frequencies, 0.1 s at a time."""

    def __init__(self, n_leads: int) -> None:
        self._state = MainsRemoverState(no_samples(n_leads))

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the samples that are ready."""
        state = self._state
        held = join(state.held, signal)
        if not state.has_started:
            if held.shape[1] < _BEFORE:
                state.held = held
                return held if final else held[:, :0]
            # Repeating whole blocks continues the interference in phase; mirroring would not.
            held = join(held[:, :_BEFORE], held)
            state.has_started = True
        wanted = held.shape[1] - _BEFORE
        if final:
            held = join(held, held[:, -_AFTER:], held[:, -_BLOCK:])
        blocks = max(0, (held.shape[1] - _BEFORE - _AFTER) // _BLOCK)
        state.held = held[:, blocks * _BLOCK :].copy()
        output = held[:, _BEFORE : _BEFORE + blocks * _BLOCK].copy()
        if blocks:
            _subtract_mains(held, output)
        return output[:, :wanted]


@part
def _median_of_seven(table: Signal, first: int) -> Vector:
    """Of three pairs, the lowest of the low ones and the highest of the high ones cannot be the
    median. That leaves five, and the same step leaves three."""
    a, b, c = load(table, (first, 0)), load(table, (first + 1, 0)), load(table, (first + 2, 0))
    d, e, f = load(table, (first + 3, 0)), load(table, (first + 4, 0)), load(table, (first + 5, 0))
    a, b, c, d = lower(a, b), higher(a, b), lower(c, d), higher(c, d)
    e, f = lower(e, f), higher(e, f)
    a, c, b, d = lower(a, c), higher(a, c), lower(b, d), higher(b, d)
    a, d = higher(a, e), lower(d, f)
    a, b, c, d = lower(a, b), higher(a, b), lower(c, d), higher(c, d)
    a, b = higher(a, c), lower(b, d)
    return higher(lower(a, b), lower(higher(a, b), load(table, (first + 6, 0))))


@kernel
def _subtract_mains(signal: Signal, output: Signal) -> None:
    """Subtract Re(a(t) exp(iwt)), with a(t) linear between its values at the block edges.

    At each edge, a is the median of seven Hann-windowed Fourier coefficients, which ignores the
    few that hold a QRS complex. It is zero unless it stands well above their scatter.
    """
    blocks = output.shape[1] // _BLOCK
    in_phase = np.empty((blocks + _SPAN, LANES), np.float32)
    quadrature = np.empty((blocks + _SPAN, LANES), np.float32)
    scatter = np.empty((_SPAN, LANES), np.float32)
    for lead in range(len(signal)):
        for edge in range(blocks + _SPAN):
            a = b = c = d = splat(0)
            before, after = signal[lead, edge * _BLOCK :], signal[lead, (edge + 1) * _BLOCK :]
            for k in range(_BLOCK):
                a += before[k] * load(_EVEN, (k, 0))
                b += before[k] * load(_ODD, (k, 0))
                c += after[k] * load(_EVEN, (_BLOCK + k, 0))
                d += after[k] * load(_ODD, (_BLOCK + k, 0))
            store(in_phase, (edge, 0), a + c)
            store(quadrature, (edge, 0), b + d)
        last_x = last_y = splat(0)
        for edge in range(blocks + 1):
            x, y = _median_of_seven(in_phase, edge), _median_of_seven(quadrature, edge)
            for k in range(_SPAN):
                dx, dy = load(in_phase, (edge + k, 0)) - x, load(quadrature, (edge + k, 0)) - y
                store(scatter, (k, 0), dx * dx + dy * dy)
            is_steady = x * x + y * y > _MIN_COHERENCE**2 * _median_of_seven(scatter, 0)
            x, y = x * is_steady, y * is_steady
            if edge and highest(abs(x) + abs(y) + abs(last_x) + abs(last_y)) > 0:
                for k in range(_BLOCK):
                    hum = (last_x + k / _BLOCK * (x - last_x)) * load(_COSINE, (k, 0))
                    hum += (last_y + k / _BLOCK * (y - last_y)) * load(_SINE, (k, 0))
                    output[lead, (edge - 1) * _BLOCK + k] -= total(hum)
            last_x, last_y = x, y
