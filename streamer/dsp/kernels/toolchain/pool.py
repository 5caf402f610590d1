"""Compiling in child processes, one for each core. The parent then never imports numba.

They are new interpreters that run this module, so they need no fork and never run the user's
script. Each reads a kernel's name, answers with its code, and ends when its input does.
"""

import gc
import math
import os
import pickle
import re
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from queue import Empty, SimpleQueue

import psutil

from streamer.cores import usable_cores
from streamer.dsp.kernels.toolchain.cache import target_digest
from streamer.dsp.kernels.toolchain.definitions import Kernel
from streamer.dsp.kernels.toolchain.linking import MachineCode

is_compiler_process = False

# A process takes as long to start as to compile several kernels, and needs a few hundred megabytes.
_KERNELS_EACH, _MOST_PROCESSES, _BYTES_EACH = 4, 8, 400e6
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_PROGRAM = f"from {__name__} import serve; serve()"

_Made = tuple[Kernel, MachineCode]


def size_for(kernels: list[Kernel]) -> int:
    """Return how many processes should compile these."""
    memory = psutil.virtual_memory().available
    for path in _MEMORY_LIMITS:  # of a container
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    by_work = math.ceil(len(kernels) / _KERNELS_EACH)
    by_memory = int(memory / _BYTES_EACH)
    return max(1, min(math.ceil(usable_cores()), _MOST_PROCESSES, by_work, by_memory))


def compile_in_processes(kernels: list[Kernel], count: int) -> Generator[_Made, None, None]:
    """Yield kernels as they are compiled. Any that fail are left out, as all are if no process
    starts. Closing the generator ends the processes."""
    kernels = [each for each in kernels if not re.search(r"^__main__:|<locals>", each.name)]
    if not kernels or not sys.executable or getattr(sys, "frozen", False):
        return
    # Neighbours call the same kernels, which each process has to translate for itself.
    size = math.ceil(len(kernels) / count)
    shares = [deque(kernels[first : first + size]) for first in range(0, len(kernels), size)]
    made: SimpleQueue[_Made | None] = SimpleQueue()
    processes: list[subprocess.Popen[bytes]] = []
    running = 0
    try:
        with suppress(OSError, RuntimeError):  # no interpreter, or no more processes or threads
            for share in shares:
                processes.append(_start())
                arguments = (processes[-1], share, shares, made)
                threading.Thread(target=_feed, args=arguments, daemon=True).start()
                running += 1
        while running:
            with suppress(Empty):
                if result := made.get(timeout=0.5):  # on Windows, Ctrl-C cannot end a wait
                    yield result
                else:
                    running -= 1
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.wait()


def _start() -> subprocess.Popen[bytes]:
    environment = {key: text for key, text in os.environ.items() if not key.startswith("STREAMER_")}
    environment |= {
        "PYTHONPATH": os.pathsep.join(str(Path(each).absolute()) for each in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
        "NUMBA_DISABLE_JIT": "0",
        "NUMBA_DISABLE_INTEL_SVML": "1",  # the parent does not load that library
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,  # Ctrl-C is for the parent to handle
    )


def _feed(
    process: subprocess.Popen[bytes],
    share: deque[Kernel],
    shares: list[deque[Kernel]],
    made: SimpleQueue[_Made | None],
) -> None:
    """Give a process its share, and then kernels from the end of the longest one."""
    assert process.stdin and process.stdout
    target = target_digest()
    try:
        with (
            suppress(IndexError, OSError, EOFError, pickle.PickleError),
            process.stdout,
            process.stdin,
        ):
            while True:
                kernel = share.popleft() if share else max(shares, key=len).pop()
                process.stdin.write(pickle.dumps((kernel.name, kernel.symbol, target)))
                process.stdin.flush()
                if code := pickle.load(process.stdout):
                    made.put((kernel, code))
    finally:
        made.put(None)


def serve() -> None:
    """In the child: compile each kernel that is asked for, if it is the same here as there."""
    global is_compiler_process
    is_compiler_process = True
    gc.disable()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not corrupt the replies
    from streamer.dsp.kernels.toolchain.translation import translate

    with suppress(EOFError):
        while True:
            name, symbol, target = pickle.load(sys.stdin.buffer)
            code = None
            with suppress(Exception):  # the parent tries it again, and shows the error
                kernel = resolve_name(name)
                if (kernel.symbol, target_digest()) == (symbol, target):
                    code = translate(kernel)
            replies.write(pickle.dumps(code))
            replies.flush()
            gc.collect()
            gc.freeze()  # numba keeps the rest, so no later collection need look at it
