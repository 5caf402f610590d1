"""Slowing uploads down by answering them later.

Backfill shares the broker, the log and the workers with live frames, and cannot be told from them
until it has passed through all three. But a gateway that waits for its receipts sends no faster
than it gets them.
"""

import asyncio
import time
from collections.abc import Callable, Sequence

from streamer.service.messages import Outbound

_BYTES_PER_S = 4 << 20  # of backfill, for all devices together
_LONGEST_DELAY_S = 3.0  # a receipt is promised within 5 s


class ReceiptPacer:
    """Each device's receipts stay in order."""

    def __init__(self, send: Callable[[Outbound], None]) -> None:
        self._send = send
        self._held: dict[str, list[Outbound]] = {}
        self._free_at = 0.0

    def add(self, device: str, receipts: Sequence[Outbound], backfill_bytes: int) -> None:
        """Take the receipts of one work item, which has stored this much backfill."""
        now = time.monotonic()
        delay_s = min(self._free_at - now, _LONGEST_DELAY_S) if backfill_bytes else 0.0
        if backfill_bytes:
            self._free_at = now + max(0.0, delay_s) + backfill_bytes / _BYTES_PER_S
        if device in self._held:
            self._held[device] += receipts
        elif receipts and delay_s > 0:
            self._held[device] = list(receipts)
            asyncio.get_running_loop().call_later(delay_s, self._release, device)
        else:
            for receipt in receipts:
                self._send(receipt)

    def _release(self, device: str) -> None:
        for receipt in self._held.pop(device):
            self._send(receipt)
