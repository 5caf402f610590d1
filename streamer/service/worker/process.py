"""The service's end of one worker process."""

import asyncio
import ctypes
import fcntl
import gc
import logging
import os
import pickle
import signal
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from tempfile import TemporaryFile
from typing import Any

from streamer.service.worker.work import Complaint, Reply

_log = logging.getLogger(__name__)

_PR_SET_PDEATHSIG = 1
_NUMBER_BYTES = 8
_PIPE_BYTES = 1 << 20  # a batch at one go; the most that Linux grants by default
_YOUNG_OBJECTS = 10_000
# Devices take turns, so a worker's heap is always cold. Huge pages and caches save a twentieth.
_MALLOC = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=16777216:glibc.malloc.tcache_count=512"
_LOOKS = 4  # at a worker's progress within its time limit


class WorkerDied(Exception):
    """`seq` is the entry that the worker had reached, or 0."""

    def __init__(self, cause: str, seq: int) -> None:
        super().__init__(cause)
        self.seq = seq


def child_options(death: signal.Signals, **variables: str) -> dict[str, Any]:
    """Return how to start a child: deaf to Ctrl-C, without our secrets, and dying with us.
    The `variables` are defaults for its environment."""
    with_parent: Callable[[], object] | None = None
    if sys.platform == "linux":
        with_parent = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(death))
    environment = {key: text for key, text in os.environ.items() if not key.startswith("STREAMER_")}
    return {"start_new_session": True, "preexec_fn": with_parent, "env": variables | environment}


def spare_the_collector() -> None:
    """Once all is loaded: have the garbage collector pass over that, and run less often."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)


def pack(reply: Reply | Complaint) -> bytes:
    """Pickle is safe here: both ends of the pipe are this program."""
    body = pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(_NUMBER_BYTES) + body


def write_mark(descriptor: int, seq: int) -> None:
    with suppress(OSError):  # a full disk must not stop the analysis
        os.pwrite(descriptor, seq.to_bytes(_NUMBER_BYTES), 0)


class WorkerProcess:
    """The first request is the settings, and each later one a list of turns."""

    def __init__(self, process: asyncio.subprocess.Process, mark: int) -> None:
        self.pid = process.pid
        self._process = process
        self._mark = mark

    async def ask(self, request: object, timeout_s: float | None) -> Reply | Complaint:
        """Return the answer. Raises `WorkerDied`, also after `timeout_s` on one entry."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        requests.write(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
        size = reached = stuck = 0
        try:
            while stuck < _LOOKS:
                with suppress(TimeoutError):
                    async with asyncio.timeout(timeout_s and timeout_s / _LOOKS):
                        size = size or int.from_bytes(await replies.readexactly(_NUMBER_BYTES))
                        return pickle.loads(await replies.readexactly(size))
                before, reached = reached, self._read_mark()
                stuck = stuck + 1 if reached == before else 0
        except EOFError:
            raise await self.wait() from None
        raise WorkerDied(f"made no progress for {timeout_s:g} s", reached)

    async def wait(self) -> WorkerDied:
        """Return once the process has ended."""
        status = await self._process.wait()
        return WorkerDied(f"ended with status {status}", self._read_mark())

    def _read_mark(self) -> int:
        return int.from_bytes(os.pread(self._mark, _NUMBER_BYTES, 0))


@asynccontextmanager
async def worker_process() -> AsyncIterator[WorkerProcess]:
    """Run a worker, and kill it on the way out: it holds nothing that is not on disk."""
    pipe = asyncio.subprocess.PIPE
    with _mark_file() as mark:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "streamer.service.worker", str(mark.fileno())),
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            limit=1 << 22,
            pass_fds=[mark.fileno()],
            **child_options(signal.SIGKILL, GLIBC_TUNABLES=_MALLOC),
        )
        _widen(process)
        logging_task = asyncio.create_task(_log_output(process))
        try:
            yield WorkerProcess(process, mark.fileno())
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await logging_task
            await process.communicate()


def _widen(process: asyncio.subprocess.Process) -> None:
    if sys.platform == "linux" and process.stdin:
        with suppress(OSError, ValueError):
            pipe = process.stdin.get_extra_info("pipe")
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _mark_file() -> Any:
    return os.fdopen(os.memfd_create("mark")) if sys.platform == "linux" else TemporaryFile()


async def _log_output(process: asyncio.subprocess.Process) -> None:
    assert process.stderr
    async for line in process.stderr:
        if text := line.decode(errors="replace").strip():
            _log.error("worker %d: %s", process.pid, text)
