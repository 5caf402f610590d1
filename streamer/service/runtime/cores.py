"""How many workers the service starts."""

import math
from pathlib import Path

from streamer.cores import usable_cores

MOST_DEFAULT_WORKERS = 4
"""Each worker takes a few hundred megabytes, and one main process cannot feed many more."""


def default_workers(root: Path = Path("/")) -> int:
    """Return one worker for each usable core, rounded. `root` is where /proc and /sys are."""
    return max(1, min(MOST_DEFAULT_WORKERS, math.floor(usable_cores(root) + 0.5)))
