"""Compiling the kernels that the cache lacks, in only one of the processes that need them."""

import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager

from filelock import FileLock, Timeout

from streamer.dsp.kernels.toolchain import pool
from streamer.dsp.kernels.toolchain.cache import Cache
from streamer.dsp.kernels.toolchain.definitions import Kernel
from streamer.dsp.kernels.toolchain.linking import MachineCode
from streamer.dsp.kernels.toolchain.progress import Progress

_POLL_S = 0.25
_PATIENCE_S = 60.0
"""How long to wait for a process that holds the lock and stores nothing. It may be suspended."""

_Codes = dict[Kernel, MachineCode]


def build(kernels: list[Kernel], cache: Cache) -> _Codes:
    """Return the kernels' code, and keep it in the cache if that can be written."""
    if pool.is_compiler_process:  # a module calls a kernel on import, and the parent has the lock
        return dict(_compile_here(kernels))
    codes: _Codes = {}
    with closing(Progress(len(kernels))) as progress, _turn(kernels, cache, codes, progress):
        is_kept = True
        with closing(_compile([each for each in kernels if each not in codes], progress)) as made:
            for kernel, code in made:
                codes[kernel] = code
                is_kept &= cache.write(kernel, code)
                progress.advance_to(len(codes))
        progress.finish(is_kept)
    return codes


@contextmanager
def _turn(kernels: list[Kernel], cache: Cache, codes: _Codes, progress: Progress) -> Iterator[None]:
    """Wait until no other process compiles into this cache, and add what it stores to `codes`."""

    def collect() -> bool:
        found = {each: code for each in kernels if each not in codes and (code := cache.read(each))}
        codes.update(found)
        return bool(found)

    path, gives_up_at = cache.lock_file(), time.monotonic() + _PATIENCE_S
    with ExitStack() as held:
        while path and len(codes) < len(kernels) and time.monotonic() < gives_up_at:
            try:
                held.enter_context(FileLock(path).acquire(timeout=_POLL_S))
            except Timeout:
                progress.begin("in another process")
                if collect():
                    gives_up_at = time.monotonic() + _PATIENCE_S
                    progress.advance_to(len(codes))
            except (OSError, NotImplementedError):  # a full disk, or one without locks
                break
            else:
                collect()
                break
        yield


def _compile(
    kernels: list[Kernel], progress: Progress
) -> Generator[tuple[Kernel, MachineCode], None, None]:
    """What no other process could compile is compiled in this one, which also shows any error."""
    if not kernels:
        return
    left, processes = list(kernels), pool.size_for(kernels)
    progress.begin(f"on {processes} cores" if processes > 1 else "on one core")
    with closing(pool.compile_in_processes(kernels, processes)) as made:
        for kernel, code in made:
            left.remove(kernel)
            yield kernel, code
    yield from _compile_here(left)


def _compile_here(kernels: list[Kernel]) -> Iterator[tuple[Kernel, MachineCode]]:
    for kernel in kernels:
        from streamer.dsp.kernels.toolchain.translation import translate

        yield kernel, translate(kernel)
