"""Refusing what needs no monitor to be judged, and finding a place for a new device."""

from streamer.protocol.control import decode_command, decode_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.fields import check_size
from streamer.protocol.frames import decode_frame
from streamer.protocol.topics import DEVICE_ID_RULE, is_device_id
from streamer.service.config import ServiceConfig
from streamer.service.messages import Inbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.registry import Roster
from streamer.service.scheduling.timers import Submit
from streamer.service.sinks.error_limits import frame_outcome
from streamer.service.sinks.outbox import Outbox

_SCREENED_BYTES = 64 << 10  # decoding more would hold up the event loop


class Admission:
    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        roster: Roster,
        outbox: Outbox,
        submit: Submit,
    ) -> None:
        self._places = config.max_devices
        self._metrics = metrics
        self._roster = roster
        self._outbox = outbox
        self._submit = submit

    def admits(self, message: Inbound) -> bool:
        """Tell whether a message is to be analysed. If it is refused, its device is told."""
        try:
            return self._screen(message)
        except ProtocolError as error:
            self.refuse(message, error)
            return False

    def refuse(self, message: Inbound, error: ProtocolError) -> None:
        self._outbox.refuse(message.device, error.code, error.message)
        if message.channel == "frames":
            self._metrics.frames.labels(frame_outcome(error.code)).inc()

    def _screen(self, message: Inbound) -> bool:
        if not is_device_id(message.device):
            raise ProtocolError("invalid_device", f"a device id is {DEVICE_ID_RULE}")
        check_size(message.payload)
        if self._roster.has(message.device):
            return True
        if message.channel == "commands":
            decode_command(message.payload)
            raise ProtocolError("unknown_device", "the service has had nothing from this device")
        if message.channel == "profile" and not message.payload:
            return False
        if len(message.payload) <= _SCREENED_BYTES:
            (decode_frame if message.channel == "frames" else decode_profile)(message.payload)
        if self._roster.is_full:
            if (spare := self._roster.find_spare()) is None:
                raise ProtocolError(
                    "too_many_devices", f"the service has its limit of {self._places} devices"
                )
            self._submit(spare, "forget", b"")
        return True
