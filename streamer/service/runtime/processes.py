"""Starting child processes, and tuning a process that will run for a long time."""

import ctypes
import gc
import os
import signal
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGE_BYTES = 4 << 20
_GC_THRESHOLD = 10_000  # new objects between collections; Python's default is 700


def child_options(on_parent_death: signal.Signals, **defaults: str) -> dict[str, Any]:
    """Return the arguments with which to start a child process.

    The child does not get Ctrl-C from the terminal, and does not inherit the `STREAMER_` variables,
    which may hold secrets. On Linux it is sent `on_parent_death` when this process ends.
    `defaults` are environment variables that apply unless they are already set.
    """
    before_exec: Callable[[], object] | None = None
    if sys.platform == "linux":
        before_exec = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(on_parent_death))
    environment = {key: text for key, text in os.environ.items() if not key.startswith("STREAMER_")}
    return {"start_new_session": True, "preexec_fn": before_exec, "env": defaults | environment}


def keep_freed_memory() -> None:
    """Stop glibc from returning each large buffer to the system, only to fault it in again."""
    if mallopt := _glibc_function("mallopt"):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE_BYTES)


def return_freed_memory() -> None:
    """Call this now and then, or one burst of checkpoints would stay in memory for good."""
    if malloc_trim := _glibc_function("malloc_trim"):
        malloc_trim(0)


def tune_garbage_collector() -> None:
    """Exclude everything loaded so far from garbage collection, and collect less often."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)


@cache
def _glibc_function(name: str) -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
