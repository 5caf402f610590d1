"""Where machine code is kept between runs, also if the package's own folder is read-only."""

import os
import pickle
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from streamer.dsp.kernels.toolchain.definitions import Kernel
from streamer.dsp.kernels.toolchain.fingerprint import digest
from streamer.dsp.kernels.toolchain.linking import MachineCode, host_features, numba_folder

_PACKAGE = Path(__file__).parents[3]
# numba's settings that change the machine code, each after NUMBA_ in the environment.
_SETTINGS = (
    "BOUNDSCHECK", "OPT", "CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
)  # fmt: skip
_CHECKSUM_BYTES = len(digest(b""))


class Cache:
    """A file for each kernel and target. It begins with a digest of the kernel's symbol and of its
    other bytes, so a file that is out of date, cut short or damaged counts as missing.

    `folder` is the first place that can be written, if there is any. Places before it are read.
    """

    def __init__(self, package: Path = _PACKAGE) -> None:
        installation = digest(os.fsencode(package.absolute()))[:8]
        version, self._target = _toolchain_digest(package), target_digest()
        self._folders: list[Path] = []
        self.folder: Path | None = None
        for root in _roots(package):
            self._folders.append(folder := root / f"kernels-{installation}" / version)
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                for older in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(older, ignore_errors=True)
                self.folder = folder
                break

    def read(self, kernel: Kernel) -> MachineCode | None:
        for folder in self._folders:
            with suppress(OSError):
                data = (folder / self._file_name(kernel)).read_bytes()
                if data[:_CHECKSUM_BYTES] == _checksum(kernel, body := data[_CHECKSUM_BYTES:]):
                    return pickle.loads(body)
        return None

    def write(self, kernel: Kernel, code: MachineCode) -> bool:
        """Keep a kernel's code, and tell whether that worked."""
        if self.folder:
            path, body = self.folder / self._file_name(kernel), pickle.dumps(code)
            with suppress(OSError):
                path.unlink(missing_ok=True)  # it may be another user's
                path.write_bytes(_checksum(kernel, body) + body)
                return True
        return False

    def lock_file(self) -> Path | None:
        return self.folder and self.folder / f"{self._target}.lock"

    def _file_name(self, kernel: Kernel) -> str:
        return re.sub(r"\W", ".", f"{kernel.name}.{self._target}")


def target_digest() -> str:
    """Digest what may differ between two runs of one installation."""
    parts = [sys.implementation.cache_tag, llvm.get_process_triple(), llvm.get_host_cpu_name()]
    parts += [host_features(), *(os.environ.get(f"NUMBA_{name}", "") for name in _SETTINGS)]
    return digest(repr(parts).encode())[:8]


def _checksum(kernel: Kernel, body: bytes) -> bytes:
    return digest(kernel.symbol.encode() + body).encode()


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


def _toolchain_digest(package: Path) -> str:
    files = [*sorted(package.glob("dsp/kernels/toolchain/*.py")), numba_folder() / "_version.py"]
    versions = f"{llvmlite.__version__} {np.__version__}".encode()
    return digest(b"".join([versions, *(file.read_bytes() for file in files)]))
