"""Tracks which of the samples that were sent have a receipt, and how soon it came."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from device_sim.load.delays import DelayHistogram, Percentiles
from device_sim.load.plan import Sender
from streamer.protocol.receipts import Receipt


@dataclass(frozen=True, kw_only=True)
class Receipts:
    """`asked` counts the frames that asked for a receipt, and `answered` those that one reaches.

    `samples_missing` of the `samples_sent` up to each device's last such frame are in no receipt.
    A service without an archive answers, but stores nothing. `has_archive` is then false.
    """

    asked: int
    answered: int
    samples_sent: int
    samples_missing: int
    has_archive: bool
    latency_s: Percentiles | None


@dataclass(slots=True)
class _Device:
    """Frames are counted from 1: `unanswered` is the first that asks and has no answer, or 0."""

    sender: Sender
    unanswered: int = 0
    asked_end: int = 0
    stored: Sequence[tuple[int, int]] = ()

    @property
    def samples_missing(self) -> int:
        sizes = (min(end, self.asked_end) - first for first, end in self.stored)
        return self.asked_end - sum(size for size in sizes if size > 0)


class ReceiptTracker:
    """`awaited` has the devices of which some sample should have a receipt, and has none yet."""

    def __init__(self, senders: Sequence[Sender]) -> None:
        self.awaited: dict[str, Sender] = {}
        self._devices = {sender.name: _Device(sender) for sender in senders}
        self._asked = self._answered = 0
        self._has_archive = True
        self._latency = DelayHistogram()

    def add_request(self, sender: Sender) -> None:
        """Note that the frame that was just sent has asked for a receipt."""
        device, self.awaited[sender.name] = self._devices[sender.name], sender
        device.unanswered = device.unanswered or sender.sent
        device.asked_end = sender.index(sender.sent)
        self._asked += 1

    def add_receipt(self, name: str, message: Mapping[str, Any], at_s: float) -> None:
        """Count a receipt that arrived `at_s` into the run. Ignore other devices and sessions."""
        try:
            device, receipt = self._devices[name], msgspec.convert(message, Receipt)
        except (KeyError, msgspec.ValidationError):
            return
        if receipt.session != (sender := device.sender).session:
            return
        device.stored, self._has_archive = receipt.stored, receipt.archive
        end = max((end for _, end in receipt.stored), default=0 if receipt.archive else 1 << 63)
        while device.unanswered and sender.index(device.unanswered) <= end:
            self._answered += 1
            self._latency.add(at_s - sender.due_s(device.unanswered))
            later = range(device.unanswered + 1, sender.sent + 1)
            device.unanswered = next(filter(sender.asks_receipt, later), 0)
        if not (receipt.archive and device.samples_missing):
            self.awaited.pop(name, None)

    def receipts(self) -> Receipts:
        devices = self._devices.values()
        return Receipts(
            asked=self._asked,
            answered=self._answered,
            samples_sent=sum(each.asked_end for each in devices),
            samples_missing=sum(each.samples_missing for each in devices),
            has_archive=self._has_archive,
            latency_s=self._latency.percentiles(),
        )
