"""When a device's next checkpoint is due. The main process asks this, so it imports no analysis.

A checkpoint costs a write of the device's whole state, and a long interval costs a long replay
after a crash or a failover. Each device has the same interval, and a place within it that its name
decides. So checkpoints come at an even rate, even if all devices start or are restored together.
"""

import hashlib
from functools import lru_cache

INTERVAL_S = 70.0
SHORTEST_S = 30.0  # after a start, or a checkpoint out of turn such as an alert's


def checkpoint_due_at(device: str, oldest_at: float) -> float:
    """`oldest_at` is when the first entry since the last checkpoint arrived, on any clock."""
    earliest_at = oldest_at + SHORTEST_S
    return earliest_at + (INTERVAL_S * place_of(device) - earliest_at) % INTERVAL_S


@lru_cache(maxsize=1 << 14)
def place_of(device: str) -> float:
    """Return a number from 0 to 1. A CRC would put similar names close together."""
    return int.from_bytes(hashlib.sha256(device.encode()).digest()[:4]) / 2**32
