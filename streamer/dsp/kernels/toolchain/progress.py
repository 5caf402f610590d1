"""Showing on standard error how far compiling is: a live line on a terminal, or a few lines."""

import sys
import time
from contextlib import suppress

_START = "Compiling kernels"  # the service knows a worker's progress from its errors by this
_BAR_WIDTH = 20
_PLAIN_STEPS = 4


class Progress:
    def __init__(self, total: int) -> None:
        self._total, self._done, self._where = total, 0, ""
        self._started = time.monotonic()
        self._live_width = 0
        self._is_live = False
        with suppress(AttributeError, ValueError):  # there is no standard error, or it is closed
            self._is_live = sys.stderr.isatty()

    def begin(self, where: str) -> None:
        if where != self._where:
            self._where = where
            if self._is_live:
                self.advance_to(self._done)
            else:
                _write(f"{_START} for this processor, once: {self._total}, {where}\n")

    def advance_to(self, done: int) -> None:
        before, self._done = self._done, done
        if self._is_live:
            bar = "#" * (_BAR_WIDTH * done // self._total)
            line = f"{_START} {self._where} [{bar:<{_BAR_WIDTH}}] {done} of {self._total}"
            _write(f"\r{line:<{self._live_width}}")
            self._live_width = len(line)
        elif self._step(before) < self._step(done) < _PLAIN_STEPS:
            _write(f"{_START}: {done} of {self._total}\n")

    def finish(self, is_kept: bool) -> None:
        self.close()
        if self._where:
            note = (
                "" if is_kept else ". They cannot be kept: set NUMBA_CACHE_DIR to a writable folder"
            )
            _write(f"{_START}: done in {time.monotonic() - self._started:.0f} s{note}\n")

    def close(self) -> None:
        """Clear the live line."""
        if self._live_width:
            _write(f"\r{'':<{self._live_width}}\r")
            self._live_width = 0

    def _step(self, done: int) -> int:
        return _PLAIN_STEPS * done // self._total


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()
