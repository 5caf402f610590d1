"""What passes between Python and a kernel."""

import pickle
import sys
from typing import Annotated

import numpy as np
import pytest

from streamer.dsp.kernels.compiler import ArrayType, Row, Signal, kernel
from streamer.dsp.kernels.medians import median
from streamer.dsp.kernels.toolchain import loading

PAIR = np.dtype([("count", np.int32), ("size", np.float32)])
Pairs = Annotated[np.ndarray, ArrayType(PAIR, is_writable=False)]


@pytest.fixture(autouse=True)
def own_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loading, "_unloaded", [])


def test_each_kind_of_value_goes_in_and_comes_out():
    @kernel
    def echo(n: int, x: float, yes: bool, two: tuple[int, float], text: bytes, pairs: Pairs) -> ...:
        return n, np.float32(x), not yes, (two[1], two[0]), text[1], len(text), pairs[1].size, None

    pairs = np.frombuffer(np.array([(1, 0.5), (2, 2.5)], PAIR).tobytes(), PAIR)
    expected = "(-1099511627776, 0.25, False, (1.5, 7), 255, 3, 2.5, None)"
    assert repr(echo(-(2**40), 0.25, True, (7, 1.5), b"\0\xff\0", pairs)) == expected
    numbers = (np.int64(-(2**40)), np.float32(0.25), np.True_, (7.0, 1.5))
    assert repr(echo(*numbers, b"\0\xff\0", pairs)) == expected
    for wrong in ((None, 0.0, True, (1, 1), b"ab"), (1, 0.0, True, (1,), b"ab"), (1, 0.0, True)):
        with pytest.raises(TypeError):
            echo(*wrong, pairs)
    with pytest.raises(OverflowError):
        echo(2**63, 0.0, True, (1, 1), b"ab", pairs)


def test_arrays_are_checked_and_a_result_never_points_into_an_argument():
    @kernel
    def split(first: Row, signal: Signal, row: int) -> ...:
        if row < 0:
            raise ValueError("no such row")
        return signal[row], np.zeros((2, row), np.intp), first

    first, signal = np.zeros(1, np.float32), np.arange(6, dtype=np.float32).reshape(2, 3).copy()
    frozen = signal.copy()
    frozen.flags.writeable = False
    references = sys.getrefcount(first)
    for wrong in (signal.astype(float), signal.astype(">f4"), signal[0], signal.T, frozen, [[1.0]]):
        with pytest.raises(TypeError, match=r"split: signal must be an array\(float32, 2d, C\)"):
            split(first, wrong, 0)
    with pytest.raises(ValueError, match="no such row"):
        split(first, signal, -1)
    assert split(first, pickle.loads(pickle.dumps(signal)), 0)[2].tolist() == [0]
    assert sys.getrefcount(first) == references

    view, made, _ = split(first, signal, 1)
    assert (made.tolist(), made.dtype, made.base.refcount) == ([[0], [0]], np.intp, 1)
    assert view.tolist() == [3, 4, 5] and not np.shares_memory(view, signal)


def test_code_that_only_this_process_could_run_is_refused():
    large = np.ones(200_000)

    @kernel
    def look_up(i: int) -> float:
        return large[i]

    with pytest.raises(TypeError, match="look_up cannot be cached"):
        look_up(0)


def test_a_kernel_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(median)) is median
