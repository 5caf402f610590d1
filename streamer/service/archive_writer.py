"""Writing the workers' files to the archive, and keeping it within its limits.

All of it happens on threads of its own, so no failure or delay here can hold up the monitoring.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from streamer.archive.errors import ArchiveError
from streamer.archive.names import ArchiveFile
from streamer.archive.retention import prune
from streamer.archive.storage import open_storage
from streamer.protocol.events import DAY_S
from streamer.service.backfill.saved_monitors import deflate
from streamer.service.config import ArchiveConfig
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until, until_first_ends

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

_WRITES_AT_ONCE = 4
_RETRY_S = 2.0
_PRUNE_S, _PRUNE_AGAIN_S = 600.0, 2.0
_SHORTENED_S = DAY_S  # the operator hears of a limit for this long after it has deleted a file


class ArchiveWriter:
    """`on_written` is told each file's key. `problem` is why the archive is failing, if it is.

    In a cluster, the instance for which `may_prune` is true deletes old files for all.
    """

    def __init__(
        self, config: ArchiveConfig, metrics: Metrics, on_written: Callable[[str], None]
    ) -> None:
        self.problem: str | None = None
        self.may_prune: Callable[[], bool] = lambda: True
        self._config = config
        self._metrics = metrics
        self._on_written = on_written
        self._threads = ThreadPoolExecutor(_WRITES_AT_ONCE + 1, thread_name_prefix="archive")
        self._keys: set[str] = set()
        self._files: asyncio.Queue[ArchiveFile] = asyncio.Queue()
        self._size_bytes = self._needed_bytes = 0
        self._is_pruning_due = asyncio.Event()
        self._shortened_at = -float("inf")
        metrics.archive_ok.set_function(lambda: self.problem is None)
        metrics.archive_bytes.set_function(lambda: self._size_bytes)
        metrics.archive_waiting.set_function(lambda: len(self._keys))
        metrics.archive_shortened.set_function(lambda: self._is_shortened)

    def add(self, files: Iterable[ArchiveFile]) -> None:
        for file in files:
            if file.key not in self._keys:
                self._keys.add(file.key)
                self._files.put_nowait(file)

    def erase(self, device: str, stays: Collection[int]) -> None:
        """Give up the files of these stays that are not written yet."""
        folders = tuple(f"{device}/{stay}/" for stay in stays)
        self._keys = {key for key in self._keys if not key.startswith(folders)}

    async def flush(self, timeout_s: float) -> None:
        """Before stopping, write what waits. Whatever is left is in the checkpoints."""
        await until(lambda: not self._keys or self.problem is not None, timeout_s)

    async def run(self) -> None:
        """Work until cancelled."""
        try:
            writers = [self._keep_writing() for _ in range(_WRITES_AT_ONCE)]
            await until_first_ends([self._keep_pruning(), *writers])
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)

    @property
    def _is_shortened(self) -> bool:
        return time.monotonic() - self._shortened_at < _SHORTENED_S

    async def _in_thread(self, function: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)

    async def _keep_writing(self) -> None:
        while True:
            file = await self._files.get()
            if file.key in self._keys and not await self._try_writing(file):
                self._files.put_nowait(file)  # at the end, so that it holds up no other
                await asyncio.sleep(_RETRY_S)

    async def _try_writing(self, file: ArchiveFile) -> bool:
        try:
            size = await self._in_thread(self._write, file)
        except Exception as error:
            self._report(_describe(error))
            return False
        if size is None:
            self._needed_bytes = max(self._needed_bytes, len(file.content))
            self._is_pruning_due.set()
            return False
        self._size_bytes += size
        if self._size_bytes > self._config.max_bytes:
            self._is_pruning_due.set()
        if file.key not in self._keys:  # its stay was erased meanwhile
            with suppress(ArchiveError):
                await self._in_thread(open_storage(self._config.location).delete, file.key)
        self._keys.discard(file.key)
        self._report(None)
        self._on_written(file.key)
        return True

    def _write(self, file: ArchiveFile) -> int | None:
        """Return the size that was written, or None if the disk has no room to spare."""
        storage, content = open_storage(self._config.location), deflate(file)
        if storage.spare_bytes() < len(content):
            return None
        storage.write(file.key, content)
        return len(content)

    async def _keep_pruning(self) -> None:
        interval_s = max(_PRUNE_AGAIN_S, min(_PRUNE_S, self._config.keep_days * DAY_S / 10))
        while True:
            self._is_pruning_due.clear()
            started, wait_s = time.monotonic(), _PRUNE_AGAIN_S
            if self.may_prune() or self._needed_bytes:
                try:
                    await self._prune()
                    wait_s = interval_s
                except Exception as error:
                    self._report(_describe(error))
            else:
                self._size_bytes = 0
            await asyncio.sleep(max(_PRUNE_AGAIN_S, 10 * (time.monotonic() - started)))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_pruning_due.wait(), wait_s - _PRUNE_AGAIN_S)

    async def _prune(self) -> None:
        config, now = self._config, time.time()
        storage = await self._in_thread(open_storage, config.location)
        needed, self._needed_bytes, before = self._needed_bytes, 0, self._size_bytes
        expired_at = now - config.keep_days * DAY_S
        left = await self._in_thread(prune, storage, expired_at, config.max_bytes, needed)
        self._size_bytes += left.size_bytes - before
        kept_s = now - (left.oldest or now)
        self._metrics.archive_age.set(kept_s)
        if left.limit:
            if not self._is_shortened:
                _log.warning(
                    "%s limits the archive to %.2f days of ECG and results, not %g",
                    *(left.limit, kept_s / DAY_S, config.keep_days),
                )
            self._shortened_at = time.monotonic()
        if await self._in_thread(storage.spare_bytes) < needed:
            raise ArchiveError(
                f"the disk of the archive {config.location} is over nine tenths full"
            )
        if not self._keys:
            self._report(None)

    def _report(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            _log.error("%s. Monitoring goes on, but new ECG will soon not be kept", problem)
        elif self.problem and not problem:
            _log.info("the archive works again")
        self.problem = problem


def _describe(error: Exception) -> str:
    """Not even an unexpected error may stop the service. Its text could name a device."""
    if isinstance(error, ArchiveError):
        return str(error)
    return f"using the archive raises {type(error).__name__}"
