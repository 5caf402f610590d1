"""Fetching public databases from PhysioNet, or from a mirror with its layout."""

import asyncio
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import aiohttp

from streamer.training.running import DataError, progress

DATABASES = {
    "ptbxl": "ptb-xl/1.0.3",
    "ptbdb": "ptbdb/1.0.0",
    "nstdb": "nstdb/1.0.0",
    "mitdb": "mitdb/1.0.0",
    "ludb": "ludb/1.0.1",
}

_INDEX = "SHA256SUMS.txt"
_ENTRY = re.compile(r"([0-9a-f]{64}) [ *]?(.+)")
_UNUSED = "records100/"  # PTB-XL's second copy of each record, at 100 Hz
_CONNECTIONS = 6
_PAUSES_S = (0.0, 0.5, 2.0)  # before each attempt
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=30, sock_read=60)


def download(name: str, out: Path, url: str) -> dict[str, int]:
    """Fill `out/name` with the files that it lacks, each checked against the published digest."""
    try:
        return asyncio.run(_download(f"{url.rstrip('/')}/{DATABASES[name]}", out / name))
    except OSError as error:
        raise DataError(f"{error.filename or out}: {error.strerror}") from None


async def _download(base: str, folder: Path) -> dict[str, int]:
    async with aiohttp.ClientSession(timeout=_TIMEOUT, trust_env=True) as session:
        index = await _fetch(session, f"{base}/{_INDEX}", None)
        digests = _read_index(index.decode(errors="replace"), f"{base}/{_INDEX}")
        missing = [
            name for name, digest in digests.items() if not _is_intact(folder / name, digest)
        ]

        async def work(names: Iterator[str]) -> None:
            for name in names:
                _store(folder / name, await _fetch(session, f"{base}/{quote(name)}", digests[name]))
                advance()

        with progress(f"Downloading {folder.name}", len(missing)) as advance:
            queue = iter(missing)
            try:
                async with asyncio.TaskGroup() as group:
                    for _ in range(_CONNECTIONS):
                        group.create_task(work(queue))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None
    return {"files": len(digests), "downloaded": len(missing)}


def _read_index(text: str, url: str) -> dict[str, str]:
    digests = {}
    for line in filter(None, map(str.strip, text.splitlines())):
        entry = _ENTRY.fullmatch(line)
        if entry is None:
            raise DataError(f"{url} is not a list of digests and files: {line[:60]!r}")
        path = PurePosixPath(entry[2])
        if path.is_absolute() or ".." in path.parts or re.search(r"[\\:\0]", entry[2]):
            raise DataError(f"{url} names a file outside its folder: {entry[2]!r}")
        if not str(path).startswith(_UNUSED):
            digests[str(path)] = entry[1]
    if not digests:
        raise DataError(f"{url} lists no files")
    return digests


async def _fetch(session: aiohttp.ClientSession, url: str, digest: str | None) -> bytes:
    for pause_s in _PAUSES_S:
        await asyncio.sleep(pause_s)
        try:
            async with session.get(url) as response:
                content = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            problem = str(error) or "no answer"
        else:
            if not response.ok:
                problem = f"the server answers {response.status} {response.reason}"
            elif digest not in (None, hashlib.sha256(content).hexdigest()):
                problem = "it does not match its published digest"
            else:
                return content
    raise DataError(f"{url}: {problem}. Run the command again to go on from here")


def _is_intact(path: Path, digest: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest


def _store(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_name(f"{path.name}.part")
    partial_file.write_bytes(content)
    partial_file.replace(path)
