"""The class that takes a sensor's samples."""

import json
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_gateway.connection import Connection
from ecg_gateway.framing import FRAME_S, Sensor, Session
from ecg_gateway.notices import log
from ecg_gateway.sender import Sender
from ecg_gateway.spool import GatewayError, Spool
from streamer.protocol.addresses import Broker
from streamer.protocol.device_status import check_battery, check_lead_off
from streamer.protocol.frames import Frame
from streamer.protocol.topics import DEVICE_ID_RULE, Topics, is_device_id

LOCAL_BROKER = "mqtt://127.0.0.1:1883"

_TICK_S = 0.05
_PARTING_S = 2.0  # how long an interrupted gateway waits for its last receipts
# A sensor's clock drifts. Beyond this error, frame times are steered towards the computer's clock,
# well before the service calls the signal old at 30 s.
_MOST_DRIFT_S, _STEERING = 10.0, 0.02
_FASTER_THAN_LIVE = 1.25


class Gateway:
    """Spools one device's signal, and sends it from a thread of its own.

        with Gateway("bed-7", fs_hz=250, leads=["II"], spool="spool") as gateway:
            for samples in sensor:
                gateway.push(samples)

    Leaving the block waits until all is receipted. `is_live=False` is for a source that may be
    faster than real time. Wrong arguments raise `ValueError`, and a spool that cannot be used
    raises `GatewayError`. Problems with the link go to the logger `ecg_gateway`.
    """

    def __init__(
        self,
        device: str,
        *,
        fs_hz: float,
        leads: Sequence[str],
        spool: str | os.PathLike[str],
        broker: str | Broker = LOCAL_BROKER,
        uv_per_count: float = 1.0,
        highpass_hz: float | None = None,
        prefix: str = "ecg",
        is_live: bool = True,
    ) -> None:
        if not is_device_id(device):
            raise ValueError(f"the device id must be {DEVICE_ID_RULE}")
        if not 0 < abs(uv_per_count) < 1e300:
            raise ValueError("the gain must be a finite number other than zero")
        if isinstance(leads, str):
            raise ValueError("the leads must be a list of names")
        frame = Frame(
            session="check",
            index=0,
            fs_hz=fs_hz,
            leads=tuple(leads),
            samples_uv=np.empty((0, len(leads))),
            highpass_hz=highpass_hz,
        )
        broker = Broker.parse(broker) if isinstance(broker, str) else broker
        connect = partial(Connection, broker, Topics(prefix), device)
        self._sensor = Sensor(frame.fs_hz, frame.leads, float(uv_per_count), frame.highpass_hz)
        self._is_live = is_live
        self._lock = threading.RLock()
        self._session: Session | None = None
        self._pending: list[NDArray[np.float64]] = []
        self._pending_samples, self._pending_since = 0, 0.0
        self._lead_off: tuple[str, ...] = ()
        self._battery_pc: float | None = None
        self._failure: Exception | None = None
        self._is_receipted = False
        self._spool = Spool(Path(spool), device)
        self._sender = Sender(self._spool, connect, str(broker))
        self._threads = [
            threading.Thread(target=self._guard, args=[work], daemon=True)
            for work in (self._sender.run, self._flush_in_time)
        ]
        for thread in self._threads:
            thread.start()

    def push(self, samples: ArrayLike, lead_off: bool | Sequence[str] = ()) -> None:
        """Take the next counts, of shape (samples, leads) or, for one lead, (samples,).

        NaN is a missing sample. `lead_off` names the leads that the sensor knows to be off, or is
        true for all. The samples are on the disk within about 0.3 s.
        """
        counts, leads = np.array(samples, np.float64, ndmin=1), self._sensor.leads
        if counts.ndim == 1 and (len(leads) == 1 or not counts.size):
            counts = counts.reshape(-1, len(leads))
        if counts.ndim != 2 or counts.shape[1] != len(leads):
            raise ValueError(f"the samples have shape {counts.shape}, not (samples, {len(leads)})")
        counts[~np.isfinite(counts)] = np.nan
        off = check_lead_off(lead_off, leads)
        with self._lock:
            self._check()
            if not len(counts):
                return
            if off != self._lead_off:
                self._flush()
            self._lead_off = off
            self._begin(len(counts))
            if not self._pending:
                self._pending_since = time.monotonic()
            self._pending.append(counts)
            self._pending_samples += len(counts)
            if self._pending_samples >= FRAME_S * self._sensor.fs_hz:
                self._flush()

    def skip(self, n_samples: int) -> None:
        """Leave a gap for samples that were lost before they reached the gateway."""
        if n_samples < 0:
            raise ValueError("the number of lost samples cannot be negative")
        with self._lock:
            self._flush()
            if self._session:
                self._session.index += int(n_samples)

    def end_session(self) -> None:
        """Call this after a break of unknown length. The next sample is dated by the clock."""
        with self._lock:
            self._flush()
            if self._session:
                self._spool.add([self._session.empty_frame(last=True)])
            self._session = None

    def report_battery(self, battery_pc: float) -> None:
        """Send this charge, from 0 to 100, with the frames from now on."""
        self._battery_pc = check_battery(float(battery_pc))

    def report_symptom(self, text: str | None = None) -> None:
        """Mark a symptom at the newest sample, or at the present time if there is no session."""
        with self._lock:
            self._flush()
            session = self._session or Session(self._sensor, time.time_ns() // 1000)
            index = max(session.index - 1, 0)
            event = {"event": "symptom", "text": text, "time_us": session.time_us(index)}
            if self._session:
                event |= {"session": session.name, "index": index}
            frame = session.empty_frame(backfill=True)
            self._spool.add([frame._replace(event=json.dumps(event).encode())])

    def close(self, timeout_s: float | None = None) -> bool:
        """End the session, wait for receipts, and tell whether all has one.

        It stops waiting after `timeout_s`, or if the service has no archive. What is left stays in
        the spool for the next gateway.
        """
        if self._sender.stop.is_set():
            return self._is_receipted
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        try:
            self.end_session()
            while self._spool.newest_id():
                self._check()
                is_futile = not self._sender.has_archive and self._sender.has_sent_all_live()
                if is_futile or time.monotonic() >= deadline:
                    return False
                time.sleep(_TICK_S)
            self._is_receipted = True
            return True
        finally:
            self._sender.stop.set()
            for thread in self._threads:
                thread.join()
            self._spool.close()
            if not self._is_receipted:
                log.warning("a later run sends what is left in %s", self._spool.folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.close(_PARTING_S if failure else None)

    def _begin(self, n_samples: int) -> None:
        if self._session:
            return
        start_us = time.time_ns() // 1000
        if self._is_live:
            start_us -= round(n_samples * 1e6 / self._sensor.fs_hz)
        elif (ahead_us := self._spool.ahead_until_us() - start_us) > 0:
            log.info("dating this signal %.0f s ahead, after the earlier input", ahead_us / 1e6)
            start_us += ahead_us
        self._session = Session(self._sensor, start_us)

    def _flush(self) -> None:
        if not (self._pending and (session := self._session)):
            return
        counts, fs_hz = np.concatenate(self._pending), self._sensor.fs_hz
        self._pending, self._pending_samples = [], 0
        end = session.index + len(counts)
        ahead_s = session.time_us(end) / 1e6 - time.time()
        if ahead_s < -_MOST_DRIFT_S or (self._is_live and ahead_s > _MOST_DRIFT_S):
            session.start_us -= round(math.copysign(_STEERING * len(counts) / fs_hz, ahead_s) * 1e6)
        is_fast = not self._is_live and end / fs_hz > _FASTER_THAN_LIVE * (end / fs_hz - ahead_s)
        frames = list(session.cut(counts, self._lead_off, self._battery_pc))
        self._spool.add(frames, session.time_us(end) if is_fast else 0)

    def _flush_in_time(self) -> None:
        while not self._sender.stop.wait(_TICK_S):
            with self._lock:
                if time.monotonic() - self._pending_since >= FRAME_S:
                    self._flush()

    def _guard(self, work: Callable[[], None]) -> None:
        """Keep a thread's failure, to raise it in the caller's."""
        try:
            work()
        except Exception as error:
            self._failure = error

    def _check(self) -> None:
        if self._failure:
            raise self._failure
        if self._sender.stop.is_set():
            raise GatewayError("the gateway is closed")
