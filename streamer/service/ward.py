"""A set of devices and their monitors: messages in, messages out, and no I/O."""

import logging
import threading
from dataclasses import dataclass
from typing import Any

from streamer.monitor.monitor import Monitor
from streamer.monitor.ordering import REORDER_S
from streamer.protocol.control import decode_command, decode_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Result, to_json
from streamer.protocol.frames import decode_frame
from streamer.protocol.topics import DEVICE_ID_RULE, is_device_id
from streamer.service.config import ServiceConfig
from streamer.service.messages import Inbound, Outbound
from streamer.service.metrics import Metrics
from streamer.service.refusals import Refusals

_log = logging.getLogger(__name__)

_CHANNELS = {"result": "results", "alert": "alerts", "hrv": "hrv", "hrv_summary": "hrv"}
_FRAME_OUTCOMES = {
    "late": "late",
    "finished_session": "late",
    "too_many_devices": "refused",
    "internal": "failed",
}


@dataclass
class _Bed:
    """`heard` is when the last new frame arrived, and None while none is expected."""

    monitor: Monitor
    heard: float | None = None
    is_online: bool = False
    latest: dict[str, Any] | None = None


class Ward:
    """The devices of one worker. `places` is shared between wards, and limits their sum."""

    def __init__(
        self, config: ServiceConfig, metrics: Metrics, places: threading.Semaphore
    ) -> None:
        self._config = config
        self._metrics = metrics
        self._places = places
        self._beds: dict[str, _Bed] = {}
        self._refusals = Refusals()

    def handle(self, message: Inbound) -> list[Outbound]:
        """Apply one message. Whatever is wrong with it concerns its own device alone."""
        try:
            if not is_device_id(message.device):
                raise ProtocolError("invalid_device", f"a device id is {DEVICE_ID_RULE}")
            if message.channel == "frames":
                return self._on_frame(message)
            return (
                self._on_profile(message) if message.channel == "profile" else self._obey(message)
            )
        except ProtocolError as error:
            code, text = error.code, error.message
        except Exception:
            _log.exception("analysis failed for %s", message.device)
            code, text = "internal", "the service failed on this message; its log has the cause"
        self._metrics.errors.labels(code).inc()
        if message.channel == "frames":
            self._metrics.frames.labels(_FRAME_OUTCOMES.get(code, "invalid")).inc()
        return self._refusals.report(message.device, code, text, message.arrived)

    def tick(self, now: float, listening_since: float) -> list[Outbound]:
        """Act on the time that has passed. Silence counts only while the service could hear."""
        outbound: list[Outbound] = []
        for device, bed in self._beds.items():
            if bed.heard is None or not bed.is_online:
                continue
            silent_s = now - max(bed.heard, listening_since)
            try:
                if bed.monitor.is_ending and silent_s > REORDER_S:
                    outbound += self._report(device, bed, bed.monitor.finish())
            except Exception:
                _log.exception("analysis failed for %s", device)
            if silent_s >= self._config.silent_s:
                events = bed.monitor.report_silence(silent_s)
                outbound += self._report(device, bed, events, is_online=False)
        return outbound

    def close(self) -> list[Outbound]:
        """Mark every device offline, since nobody will be watching it."""
        online = [(device, bed) for device, bed in self._beds.items() if bed.is_online]
        return [m for device, bed in online for m in self._report(device, bed, [], is_online=False)]

    def _on_frame(self, message: Inbound) -> list[Outbound]:
        with self._metrics.time_stage("decode"):
            frame = decode_frame(message.payload)
        bed = self._admit(message.device)
        duplicates = bed.monitor.duplicates
        events = bed.monitor.push(frame)
        if bed.monitor.duplicates > duplicates:
            self._metrics.frames.labels("duplicate").inc()
            return []
        self._metrics.frames.labels("accepted").inc()
        bed.heard = message.arrived
        return self._report(message.device, bed, events, is_online=True)

    def _on_profile(self, message: Inbound) -> list[Outbound]:
        profile = decode_profile(message.payload)
        if not message.payload and message.device not in self._beds:
            return []
        bed = self._admit(message.device)
        patient = bed.monitor.patient
        events = bed.monitor.set_profile(profile)
        if patient is not None and bed.monitor.patient != patient:
            return self._vacate(message.device, bed, events, is_online=bed.is_online)
        return self._report(message.device, bed, events)

    def _obey(self, message: Inbound) -> list[Outbound]:
        command = decode_command(message.payload)
        if message.is_retained:
            # It would be carried out again at every reconnection, perhaps on another patient.
            raise ProtocolError("retained_command", "a retained command is not carried out again")
        bed = self._beds.get(message.device)
        if bed is None:
            raise ProtocolError("unknown_device", "the service has had nothing from this device")
        events = bed.monitor.execute(command)
        if command.command == "discharge":
            return self._vacate(message.device, bed, events, is_online=False)
        return self._report(message.device, bed, events)

    def _admit(self, device: str) -> _Bed:
        if device not in self._beds:
            if not self._places.acquire(blocking=False) and not self._free_a_place():
                raise ProtocolError(
                    "too_many_devices",
                    f"the service has its limit of {self._config.max_devices} devices",
                )
            monitor = Monitor(device, self._config.monitor, timer=self._metrics.time_stage)
            self._beds[device] = _Bed(monitor)
        return self._beds[device]

    def _free_a_place(self) -> bool:
        """Forget a device that was discharged and has sent nothing since."""
        for device, bed in self._beds.items():
            if bed.heard is None and bed.monitor.patient is None:
                del self._beds[device]
                return True
        return False

    def _vacate(
        self, device: str, bed: _Bed, events: list[Event], is_online: bool
    ) -> list[Outbound]:
        bed.latest = None
        bed.heard = bed.heard if is_online else None
        outbound = self._report(device, bed, events, is_online)
        return outbound or [self._status(device, bed)]

    def _report(
        self, device: str, bed: _Bed, events: list[Event], is_online: bool | None = None
    ) -> list[Outbound]:
        """Count the events and write their messages, with a new status if anything changed."""
        outbound = []
        for event in events:
            message = event.to_dict()
            if isinstance(event, Result):
                bed.latest = message
                self._metrics.windows.labels("ok" if event.quality.ok else "poor").inc()
            elif isinstance(event, Alert) and event.state == "raised":
                self._metrics.alerts.labels(event.kind).inc()
                self._metrics.open_alerts.labels(event.kind).inc()
            elif isinstance(event, Alert) and event.state == "cleared":
                self._metrics.open_alerts.labels(event.kind).dec()
            outbound.append(Outbound(device, _CHANNELS[message["type"]], to_json(message)))
        is_change = is_online is not None and is_online != bed.is_online
        if is_change:
            bed.is_online = not bed.is_online
            self._metrics.devices.inc(1 if is_online else -1)
        return [*outbound, self._status(device, bed)] if outbound or is_change else []

    def _status(self, device: str, bed: _Bed) -> Outbound:
        alerts = [alert.to_dict() for alert in bed.monitor.open_alerts]
        body = {"online": bed.is_online, "latest": bed.latest, "alerts": alerts}
        return Outbound.of(device, "status", "status", body)
