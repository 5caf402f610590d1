"""Starting a worker process, and talking to it through pipes."""

import asyncio
import faulthandler
import fcntl
import logging
import os
import pickle
import signal
import struct
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from tempfile import TemporaryFile
from typing import Any, BinaryIO

from streamer.service.runtime.logs import set_up_logging
from streamer.service.runtime.processes import child_options
from streamer.service.worker.reply_pipe import LENGTH_BYTES, ReplyPipe
from streamer.service.worker.work import Progress, Step

_log = logging.getLogger(__name__)

_PROGRESS = struct.Struct("BQ64s")  # the step, the seq and the device id
_PROGRESS_CHECKS = 4  # how often the progress is read within the time limit
_PIPE_BYTES = 1 << 20  # holds a whole batch, and is the most that Linux grants by default
# A worker moves from device to device, so its heap is never in the CPU's cache. Huge pages and
# larger malloc caches save some of its time. Still larger caches would keep growing for a day.
_MALLOC = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=16777216:glibc.malloc.tcache_count=64"


class WorkerDied(Exception):
    """A worker has ended or hangs. `progress` is what it was doing."""

    def __init__(self, cause: str, progress: Progress) -> None:
        super().__init__(cause)
        self.progress = progress


def encode_reply(reply: object) -> bytes:
    """Pickle is safe here, because both ends of the pipe are this program."""
    body = pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(LENGTH_BYTES) + body


def serve_pipes(serve: Callable[[BinaryIO, BinaryIO], None]) -> None:
    """In the child process: give `serve` the requests and the replies, until the requests end."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not corrupt the replies
    faulthandler.enable()
    set_up_logging("bare")
    try:
        with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), replies:
            serve(sys.stdin.buffer, replies)
    except Exception:
        logging.exception("cannot go on")
        sys.exit(1)


def write_progress(descriptor: int, progress: Progress) -> None:
    """Record a worker's progress in a file, where it survives a crash."""
    packed = _PROGRESS.pack(progress.step, progress.seq, progress.device.encode())
    with suppress(OSError):  # a full disk must not stop the analysis
        os.pwrite(descriptor, packed, 0)


class WorkerProcess:
    """The main process's handle on a worker, or on a background process.

    A worker's first request must be the monitor's settings, and each later one a list of work
    items. It answers with a `BatchResult` or a `WorkerError`.
    """

    def __init__(
        self, process: asyncio.subprocess.Process, replies: ReplyPipe, progress_file: int
    ) -> None:
        self.pid = process.pid
        self._process = process
        self._replies = replies
        self._progress_file = progress_file

    async def ask(self, request: object, timeout_s: float | None) -> Any:
        """Return the reply. Raises `WorkerDied`, also if one step takes over `timeout_s`."""
        assert self._process.stdin
        self._process.stdin.write(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
        stalls, progress = 0, Progress()
        try:
            while stalls < _PROGRESS_CHECKS:
                if reply := await self._replies.receive(timeout_s and timeout_s / _PROGRESS_CHECKS):
                    return pickle.loads(reply)
                before, progress = progress, self._read_progress()
                stalls = stalls + 1 if progress == before else 0
        except EOFError:
            raise await self.wait() from None
        raise WorkerDied(f"made no progress for {timeout_s:g} s", progress)

    async def wait(self) -> WorkerDied:
        """Wait for the process to end, and return the error that describes it."""
        status = await self._process.wait()
        return WorkerDied(f"ended with status {status}", self._read_progress())

    def _read_progress(self) -> Progress:
        packed = os.pread(self._progress_file, _PROGRESS.size, 0).ljust(_PROGRESS.size, b"\0")
        step, seq, device = _PROGRESS.unpack(packed)
        return Progress(Step(step), device.rstrip(b"\0").decode(), seq)


@asynccontextmanager
async def worker_process(module: str = "streamer.service.worker") -> AsyncIterator[WorkerProcess]:
    """Run a worker, and kill it on exit. That loses nothing: a replay can rebuild its state."""
    pipe = asyncio.subprocess.PIPE
    reading_end, writing_end = os.pipe()
    with closing(ReplyPipe(reading_end)) as replies, _open_progress_file() as progress_file:
        descriptor = progress_file.fileno()
        try:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", module, str(descriptor)),
                stdin=pipe,
                stdout=writing_end,
                stderr=pipe,
                limit=1 << 22,
                pass_fds=[descriptor],
                **child_options(signal.SIGKILL, GLIBC_TUNABLES=_MALLOC),
            )
        finally:
            os.close(writing_end)
        assert process.stdin
        _enlarge_pipe(process.stdin.get_extra_info("pipe"))
        _enlarge_pipe(reading_end)
        logging_task = asyncio.create_task(_log_output(process))
        try:
            yield WorkerProcess(process, replies, descriptor)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await logging_task
            await process.communicate()


def _enlarge_pipe(pipe: Any) -> None:
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _open_progress_file() -> Any:
    return os.fdopen(os.memfd_create("progress")) if sys.platform == "linux" else TemporaryFile()


async def _log_output(process: asyncio.subprocess.Process) -> None:
    assert process.stderr
    async for line in process.stderr:
        if text := line.decode(errors="replace").strip():
            level = logging.INFO if text.startswith("Compiling kernels") else logging.ERROR
            _log.log(level, "worker %d: %s", process.pid, text)
