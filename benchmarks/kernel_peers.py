"""Single kernels beside the fastest library for the same job, on the same real window."""

import time
from collections.abc import Callable, Iterator

import antropy
import numpy as np
import sleepecg
from scipy.ndimage import median_filter

from streamer.dsp.beats.detection import find_beats
from streamer.dsp.filters.baseline_wander import MEDIAN_WIDTHS
from streamer.dsp.kernels.lempel_ziv import count_words
from streamer.dsp.kernels.moving_median import moving_median
from streamer.dsp.signal import FS_HZ, Floats
from streamer.features.entropy import entropies

_SERIES = 1000  # points, about as many as a window's ST-T segments have
_SECONDS = 0.03  # of CPU, for each side of a comparison

Comparison = tuple[str, str, Callable[[], object], Callable[[], object]]


def comparisons(window: Floats) -> Iterator[Comparison]:
    """Yield each job, its peer, and both calls, for 10 s of (12 leads, samples) at `FS_HZ`."""
    signal, width = np.ascontiguousarray(window, np.float32), MEDIAN_WIDTHS[0]
    lead = signal[1].astype(np.float64)
    series = (lead[:_SERIES] - lead[:_SERIES].mean()) / lead[:_SERIES].std()
    coarse = [series[: _SERIES // k * k].reshape(-1, k).mean(axis=1) for k in (1, 2, 3)]
    bits = np.diff(series) > 0

    def peer_entropies() -> list[float]:
        sample = [antropy.sample_entropy(x, order=2, tolerance=0.1) for x in coarse]
        return [antropy.app_entropy(series, order=2, tolerance=0.1), *sample]

    yield "ApEn, and SampEn at 3 scales", "antropy", lambda: entropies(series), peer_entropies
    yield (
        "Lempel-Ziv words",
        "antropy",
        lambda: count_words(bits),
        lambda: antropy.lziv_complexity(bits.astype(np.uint32)),
    )
    yield (
        "Median of 101, 12 leads",
        "scipy",
        lambda: moving_median(signal, width),
        lambda: median_filter(signal.ravel(), width),  # its fast path is for one dimension
    )
    yield (
        "Beats, 1 lead",
        "sleepecg",
        lambda: find_beats(signal[1:2], 30.0),
        lambda: sleepecg.detect_heartbeats(lead, FS_HZ),
    )


def cpu_s(call: Callable[[], object]) -> float:
    """Return the CPU time of one warm call."""
    call()
    start, count = time.process_time(), 0
    while (spent := time.process_time() - start) < _SECONDS:
        call()
        count += 1
    return spent / count
