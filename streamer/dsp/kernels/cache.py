"""Where compiled kernels are kept between runs, also if the package's own folder is read-only."""

import hashlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def find_cache_folder(package: Path = _PACKAGE) -> Path | None:
    """Return a writable folder for this version's kernels, or None if there is no such place.

    It is named after a digest of the compiler. This installation's older folders are deleted.
    """
    installation = hashlib.sha256(os.fsencode(package.absolute())).hexdigest()[:8]
    for root in _roots(package):
        folder = root / f"kernels-{installation}" / _digest(package)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for stale in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(stale, ignore_errors=True)
            if not any(folder.iterdir()) and sys.stderr and sys.stderr.isatty():
                print("Compiling for this processor, once. That takes a minute.", file=sys.stderr)
            return folder
    return None


def _roots(package: Path) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield package / "__pycache__"
    with suppress(RuntimeError):  # there may be no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecg-streamer"
    with suppress(OSError, AttributeError):
        own = Path(tempfile.gettempdir()) / f"ecg-streamer-kernels-{os.getuid()}"
        own.mkdir(mode=0o700, exist_ok=True)
        # It holds code that will be run, and anybody can make a folder of that name.
        found = own.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            yield own


def _digest(package: Path) -> str:
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    for path in package.glob("dsp/kernels/compiler.py"):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
