"""Counting matches in a series with sets of bits, 64 at a time."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, kernel
from streamer.dsp.kernels.simd import (
    count_ones,
)
from streamer.dsp.signal import Indices, Mask


@kernel
def count_matches(x: Row, order: Indices, r: float) -> tuple[Indices, Indices]:
    """For each template of 2 and of 3 samples, count those within r in the maximum norm.

    Each template matches itself. `order` sorts the samples by size. In that order, the samples
    within r of one sample lie together, which gives each sample its set N of neighbours.

    Template j matches template i if j is in N[i], j + 1 is in N[i + 1], and so on. In a set, sample
    j is bit j // words of word j % words. So the next sample is the same bit of the next word, and
    one AND compares 64 pairs.
    """
    n, words = len(x), max(2, (len(x) + 63) // 64)
    near, run = np.empty((n, words + 2), np.uint64), np.zeros(words, np.uint64)
    word_of, bit_of = np.empty(n, np.intp), np.empty(n, np.intp)
    for j in range(n):
        bit_of[j], word_of[j] = divmod(np.uint32(order[j]), np.uint32(words))
    one, low, high = np.uint64(1), 0, 0
    for i in order:
        while high < n and x[order[high]] - x[i] <= np.float32(r):
            run[word_of[high]] ^= one << np.uint64(bit_of[high])
            high += 1
        while x[i] - x[order[low]] > np.float32(r):
            run[word_of[low]] ^= one << np.uint64(bit_of[low])
            low += 1
        for word in range(words):
            near[i, word] = run[word]
        near[i, words], near[i, words + 1] = run[0] >> one, run[1] >> one
    short, long = np.empty(n - 1, np.intp), np.empty(n - 1, np.intp)
    for i in range(n - 1):
        twos, threes, third = 0, 0, min(i + 2, n - 1)
        for word in range(words):
            both = near[i, word] & near[i + 1, word + 1]
            twos += count_ones(both)
            threes += count_ones(both & near[third, word + 2])
        short[i], long[i] = twos, threes
    return short, long[:-1]


@kernel
def count_words(bits: Mask) -> int:
    """Count the words of Lempel and Ziv (1976). Each is the shortest that has not occurred before.

    `sources` has a bit for the end of each earlier occurrence of the word so far.
    """
    n, one, size = len(bits), np.uint64(1), len(bits) // 64 + 1
    places, sources = np.zeros((2, size), np.uint64), np.zeros(size, np.uint64)
    for i in range(n):
        places[int(bits[i]), i >> 6] |= one << np.uint64(i & 63)
    words = end = 0
    while end < n:
        words, is_copy = words + 1, True
        for k in range(size):
            below = min(max(end - 64 * k, 0), 64)
            sources[k] = ~np.uint64(0) if below == 64 else (one << np.uint64(below)) - one
        while is_copy and end < n:
            carry = found = np.uint64(0)
            for k in range((end >> 6) + 1):
                kept = sources[k] & places[int(bits[end]), k]
                sources[k], carry, found = kept << one | carry, kept >> np.uint64(63), found | kept
            is_copy, end = found != 0, end + 1
    return words
