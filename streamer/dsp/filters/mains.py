"""Removal of 50 or 60 Hz interference and its harmonics, where there is any.

A notch filter rings after every QRS complex, right on the J point. This instead measures the
interference every 0.1 s and subtracts it, so a signal without any passes unchanged. Each amplitude
is the median of seven neighbouring measurements, which ignores the few that hold a QRS complex.
"""

from streamer.dsp.kernels.sinusoids import BLOCK, MARGIN, sinusoid_tables, subtract_sinusoids
from streamer.dsp.signal import Floats, join, no_samples
from streamer.state import State, Stateful

_FREQUENCIES_HZ = (50.0, 60.0, 100.0, 120.0, 70.0)  # sampled at 250 Hz, 150 is 100 and 180 is 70
_WINDOWED, _RAMPS = sinusoid_tables(_FREQUENCIES_HZ)
_MIN_COHERENCE = 2.5  # interference is steady if its amplitude is this many times its scatter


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
            if held.shape[1] < MARGIN:
                state.held = held
                return held if final else held[:, :0]
            # Repeating whole blocks continues the interference in phase; mirroring would not.
            held = join(held[:, :MARGIN], held)
            state.has_started = True
        wanted = held.shape[1] - MARGIN
        if final:
            held = join(held, held[:, -MARGIN:], held[:, -BLOCK:])
        output = subtract_sinusoids(held, _WINDOWED, _RAMPS, _MIN_COHERENCE)
        state.held = held[:, output.shape[1] :].copy()
        return output[:, :wanted] if final else output
