"""Making kernels ready to be called: from the cache, or else by compiling them."""

import os
import threading
from collections.abc import Callable
from typing import Any

from streamer.dsp.kernels.toolchain.cache import Cache
from streamer.dsp.kernels.toolchain.definitions import Kernel
from streamer.dsp.kernels.toolchain.linking import link

_unloaded: list[Kernel] = []
_lock = threading.RLock()


def register(function: Callable[..., Any]) -> Kernel:
    _unloaded.append(kernel := Kernel(function, load))
    return kernel


def load(wanted: Kernel | None = None) -> None:
    """Give an `entry` to every kernel that is defined so far. `wanted` is one being called."""
    if not _unloaded:
        return
    with _lock:
        kernels = list(_unloaded)
        if not kernels or (wanted and wanted.is_loaded):
            return
        cache = Cache()
        codes = {kernel: code for kernel in kernels if (code := cache.read(kernel))}
        if missing := [kernel for kernel in kernels if kernel not in codes]:
            from streamer.dsp.kernels.toolchain.building import build

            codes |= build(missing, cache)
        link(codes)
        del _unloaded[: len(kernels)]


def _renew_lock() -> None:
    """The thread that held it does not exist in a forked process."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
