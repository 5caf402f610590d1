"""An SQLite cache that keeps computed features between runs."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

import streamer
from streamer.dsp.signal import Floats
from streamer.inference.catalog import find_rhythm_models
from streamer.inference.rhythm import SCAN
from streamer.training.data.code_digest import code_digest
from streamer.training.running import DataError

_FEATURE_MODULE = "streamer.training.data.examples"  # computes the rows that are cached


class FeatureCache:
    """Rows of float32 features by key. Each is committed at once, so a stopped run keeps them."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
            "CREATE TABLE IF NOT EXISTS features (key TEXT PRIMARY KEY, row BLOB NOT NULL)"
        )

    def get(self, key: str) -> Floats | None:
        found = self._connection.execute("SELECT row FROM features WHERE key = ?", [key]).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f4")

    def put(self, key: str, row: Floats) -> None:
        values = key, row.astype("<f4").tobytes()
        self._connection.execute("INSERT OR REPLACE INTO features VALUES (?, ?)", values)


@contextmanager
def open_cache(folder: Path | None) -> Iterator[FeatureCache]:
    """Open the cache in `folder`, or in the user's cache folder.

    The file name holds a digest of the code, the library versions and the rhythm models that
    compute the features. A change to any of them starts a new file, so a stale row is never read.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = folder or home / "ecg-streamer"
    digest = code_digest(_FEATURE_MODULE, Path(streamer.__file__).parent)
    path = folder / f"features-{digest[:12]}{_models_digest()[:6]}.sqlite"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"cannot cache in {folder}: {error.strerror}; give --cache") from None
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as connection:
            yield FeatureCache(connection)
    except sqlite3.Error as error:
        raise DataError(f"the cache {path}: {error}; delete it, or give --cache") from None


def _models_digest() -> str:
    """These models choose the normal beats, on which every feature is measured."""
    models = find_rhythm_models(SCAN)
    return hashlib.sha256(models.scan_graph + (models.beats_graph or b"")).hexdigest()
