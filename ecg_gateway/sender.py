"""Sending the spool: live frames first, backfill beside them, and deleting what is receipted."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import msgspec
from paho.mqtt.client import MQTTMessageInfo

from ecg_gateway.connection import Connection
from ecg_gateway.framing import as_backfill
from ecg_gateway.notices import Notices
from ecg_gateway.resending import Resender
from ecg_gateway.spool import Spool, Spooled
from streamer.protocol.receipts import Receipt

RECEIPT_WAIT_S = 10.0
"""A frame without a receipt is sent again after this time. The service promises one in 5 s."""

_STILL_LIVE_S = 5.0  # what was read longer ago than this, when a connection opens, is backfill
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 4.0
# How much may await a receipt. Input in real time never reaches the limits for live frames.
_LIVE_FRAMES, _LIVE_BYTES = 120, 2 << 20
_BACKFILL_FRAMES, _BACKFILL_BYTES = 400, 512 << 10
_READ_FRAMES = 20


@dataclass(frozen=True)
class _Sent:
    frame: Spooled
    is_live: bool
    at: float
    delivery: MQTTMessageInfo


class Sender:
    """`run` keeps connecting and sending until `stop` is set."""

    def __init__(self, spool: Spool, connect: Callable[[], Connection], broker_name: str) -> None:
        self.stop = threading.Event()
        self.has_archive = True
        self._spool, self._connect, self._broker_name = spool, connect, broker_name
        self._notices = Notices()
        self._earlier_runs_id = spool.newest_id()
        self._live_id = self._earlier_runs_id  # the frames after this one are yet to be sent live
        self._backfill_id = 0
        self._awaited: dict[int, _Sent] = {}
        self._resender = Resender(RECEIPT_WAIT_S)
        self._unanswered_since: float | None = None
        self._last_error: str | None = None

    def has_sent_all_live(self) -> bool:
        return self._live_id >= self._spool.newest_id() and not self._awaited

    def run(self) -> None:
        delay_s = _FIRST_RETRY_S
        while not self.stop.is_set():
            began = time.monotonic()
            try:
                with closing(self._connect()) as connection:
                    self._serve(connection)
            except OSError as error:
                self._notices.warn(
                    "broker",
                    f"no connection to {self._broker_name}: {error.strerror or error}. "
                    "The signal is kept in the spool",
                )
            if time.monotonic() - began > _LAST_RETRY_S:
                delay_s = _FIRST_RETRY_S
            self.stop.wait(delay_s)
            delay_s = min(2 * delay_s, _LAST_RETRY_S)

    def _serve(self, connection: Connection) -> None:
        while not (connection.is_ready or self.stop.is_set()):
            connection.poll()
        if connection.is_ready:
            self._notices.resolve("broker", f"connected to {self._broker_name}")
        stale_id = self._spool.newest_id(time.time() - _STILL_LIVE_S)
        self._resender.on_connection(self._unsent_frames(stale_id), time.monotonic())
        self._live_id, self._backfill_id = max(self._earlier_runs_id, stale_id), 0
        self._awaited, self._unanswered_since, self.has_archive = {}, None, True
        while not self.stop.is_set():
            sent_id = self._live_id
            self._send_live(connection)
            if self._live_id > sent_id:
                self._resend_lost(connection)
            if self.has_archive and all(sent.is_live for sent in self._awaited.values()):
                self._send_backfill(connection)
            for channel, document in connection.poll():
                if channel == "receipts":
                    self._take_receipt(document)
                else:
                    self._take_error(document)
            self._give_up_waiting(connection)

    def _unsent_frames(self, last_id: int) -> Iterator[Spooled]:
        after_id = self._live_id
        while after_id < last_id and (frames := self._spool.read(after_id, _READ_FRAMES)):
            yield from (frame for frame in frames if frame.id <= last_id)
            after_id = frames[-1].id

    def _resend_lost(self, connection: Connection) -> None:
        lost = self._resender.take_lost(time.monotonic())
        for group, payload in as_backfill([frame for frame in lost if frame.id < self._live_id]):
            self._publish(connection, group, payload, is_live=False)

    def _send_live(self, connection: Connection) -> None:
        sizes = [len(sent.frame.payload) for sent in self._awaited.values() if sent.is_live]
        if len(sizes) >= _LIVE_FRAMES:
            return
        size = sum(sizes)
        for frame in self._spool.read(self._live_id, _READ_FRAMES):
            if size >= _LIVE_BYTES:
                return
            payload = frame.payload
            if self.has_archive:  # without one, no receipt would show that a frame is lost
                payload = self._resender.add(frame, time.monotonic())
            self._publish(connection, [frame], payload, is_live=True)
            self._live_id, size = frame.id, size + len(frame.payload)

    def _send_backfill(self, connection: Connection) -> None:
        """Send the next part. It goes round the spool, so a refused frame holds up no other."""
        part: list[Spooled] = []
        size = 0
        while size < _BACKFILL_BYTES and len(part) < _BACKFILL_FRAMES:
            frames = self._spool.read(self._backfill_id, _READ_FRAMES)
            if not (frames := [frame for frame in frames if frame.id <= self._live_id]):
                self._backfill_id = 0
                break
            for frame in frames:
                if size < _BACKFILL_BYTES:
                    self._backfill_id = frame.id
                    if frame.id not in self._awaited:
                        part.append(frame)
                        size += len(frame.payload)
        for group, payload in as_backfill(part):
            self._publish(connection, group, payload, is_live=False)

    def _publish(
        self, connection: Connection, frames: list[Spooled], payload: bytes, is_live: bool
    ) -> None:
        if event := frames[0].event:
            connection.publish("events", event)
        delivery, now = connection.publish("frames", payload), time.monotonic()
        self._awaited |= {frame.id: _Sent(frame, is_live, now, delivery) for frame in frames}
        self._unanswered_since = self._unanswered_since or now

    def _take_receipt(self, document: dict[str, Any]) -> None:
        try:
            receipt = msgspec.convert(document, Receipt)
        except (msgspec.ValidationError, UnicodeError) as error:
            self._notices.warn("unreadable", f"a receipt cannot be read: {error}")
            return
        self.has_archive, self._unanswered_since = receipt.archive, None
        self._notices.resolve("receipts", "receipts are coming again")
        # No range can cover an empty frame. It is done once the broker has confirmed it, and the
        # service has answered after that.
        delivered = [
            sent.frame
            for sent in self._awaited.values()
            if sent.frame.session == receipt.session and sent.delivery.is_published()
        ]
        empty = [frame.id for frame in delivered if frame.is_empty]
        done = self._spool.delete(receipt.session, receipt.stored, empty)
        self._resender.on_receipt(done, time.monotonic())
        if not receipt.archive:
            self._resender.withdraw()
            done.update(frame.id for frame in delivered)
            self._notices.warn(
                "archive",
                "the service has no archive, so it receipts nothing and the spool grows. "
                "Start `streamer serve` with --state or --archive",
            )
        for each in done:
            self._awaited.pop(each, None)

    def _take_error(self, document: dict[str, Any]) -> None:
        self._last_error = f"{document.get('code')}: {document.get('message')}"
        self._notices.warn(
            f"error {document.get('code')}", f"the service reports {self._last_error}"
        )

    def _give_up_waiting(self, connection: Connection) -> None:
        overdue = time.monotonic() - RECEIPT_WAIT_S
        self._awaited = {key: sent for key, sent in self._awaited.items() if sent.at > overdue}
        if self._unanswered_since and self._unanswered_since <= overdue:
            self._notices.warn("receipts", f"no receipts come: {self._cause(connection)}")
            self._unanswered_since = self._last_error = None
            connection.subscribe()

    def _cause(self, connection: Connection) -> str:
        frames, receipts = connection.topic("frames"), connection.topic("receipts")
        if connection.is_subscription_refused:
            return f"the broker refuses the subscription to {receipts}. Check the user and its ACL"
        if self._last_error:
            return f"the service reports {self._last_error}"
        return (
            "the broker is reached, but no service answers. Check that `streamer serve` runs there "
            f"with the same --prefix, and that the ACL lets this user write {frames} and read "
            f"{receipts}"
        )
