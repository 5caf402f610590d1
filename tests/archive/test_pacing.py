"""Receipts for backfill are spread out, and no others."""

import asyncio

from streamer.service.sinks import receipt_pacer
from streamer.service.sinks.receipt_pacer import ReceiptPacer


def test_uploads_wait_in_order_and_live_devices_do_not(monkeypatch):
    monkeypatch.setattr(receipt_pacer, "_LONGEST_DELAY_S", 0.05)

    async def scenario():
        pacer = ReceiptPacer((sent := []).append)
        for device, receipt, size in ("a", 1, 1 << 30), ("b", 2, 1), ("b", 3, 0), ("live", 4, 0):
            pacer.add(device, [receipt], size)
        assert sent == [1, 4]
        await asyncio.sleep(0.06)
        return sent

    assert asyncio.run(scenario()) == [1, 4, 2, 3]
