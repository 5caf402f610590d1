"""One level of a two-channel filter bank, and its inverse.

The taps are polyphase: (2 inputs, 2 outputs, half the filter's length).
"""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Stack, kernel
from streamer.dsp.kernels.convolution import STRIDE, add_two_correlations
from streamer.dsp.kernels.rows import round_up


@kernel
def analyse(signal: Signal, taps: Stack) -> tuple[Signal, Signal]:
    """Return the approximation and the details, as far as all their samples are there."""
    pairs, overlap = signal.shape[1] // 2, taps.shape[2] - 1
    count = pairs - overlap
    approximation = np.empty((len(signal), count), np.float32)
    details = np.empty((len(signal), count), np.float32)
    even = np.zeros(round_up(count, STRIDE) + overlap, np.float32)
    odd = np.zeros(len(even), np.float32)
    for lead in range(len(signal)):
        for i in range(pairs):
            even[i], odd[i] = signal[lead, 2 * i], signal[lead, 2 * i + 1]
        sums = np.zeros((2, round_up(count, STRIDE)), np.float32)
        add_two_correlations(even, taps[0], sums)
        add_two_correlations(odd, taps[1], sums)
        for i in range(count):
            approximation[lead, i], details[lead, i] = sums[0, i], sums[1, i]
    return approximation, details


@kernel
def synthesise(approximation: Signal, details: Signal, taps: Stack) -> Signal:
    """Undo `analyse`: return the samples whose coefficients are all there."""
    overlap = taps.shape[2] - 1
    count = approximation.shape[1] - overlap
    signal = np.empty((len(details), 2 * count), np.float32)
    coarse = np.zeros(round_up(count, STRIDE) + overlap, np.float32)
    fine = np.zeros(len(coarse), np.float32)
    for lead in range(len(signal)):
        for i in range(approximation.shape[1]):
            coarse[i], fine[i] = approximation[lead, i], details[lead, i]
        sums = np.zeros((2, round_up(count, STRIDE)), np.float32)
        add_two_correlations(coarse, taps[0], sums)
        add_two_correlations(fine, taps[1], sums)
        for i in range(count):
            signal[lead, 2 * i], signal[lead, 2 * i + 1] = sums[0, i], sums[1, i]
    return signal
