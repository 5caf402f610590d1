"""Parsing a binary series into the words of Lempel and Ziv (1976)."""

import numpy as np

from streamer.dsp.kernels.compiler import kernel
from streamer.dsp.signal import Mask

_BITS = 32


@kernel
def count_words(bits: Mask) -> int:
    """Count the words. Each is the shortest that has not occurred before.

    `ahead` has the next 32 bits at each place, with the first as the highest. Two places agree for
    as long as their XOR begins with zeros, so the lowest XOR belongs to the longest match.
    """
    n = len(bits)
    ahead, window = np.zeros(n + _BITS, np.uint32), 0
    for i in range(n - 1, -1, -1):
        window = window >> 1 | int(bits[i]) << _BITS - 1
        ahead[i] = window
    words, start = 0, 0
    while start < n:
        here, lowest = ahead[start], np.uint32(2**_BITS - 1)
        for earlier in range(start):
            lowest = min(lowest, np.uint32(ahead[earlier] ^ here))
        matched = 0
        if lowest == 0:  # the match is longer than `ahead` shows, so follow each such place
            for earlier in range(start):
                if ahead[earlier] != here:
                    continue
                length = _BITS
                while start + length < n and ahead[earlier + length] == ahead[start + length]:
                    length += _BITS
                differing = np.uint32(ahead[earlier + length] ^ ahead[start + length])
                if length > matched or (length == matched and differing < lowest):
                    matched, lowest = length, differing
        for bit in range(_BITS):  # count the leading zeros
            matched += int(lowest < np.uint32(1 << bit))
        words, start = words + 1, start + matched + 1
    return words
