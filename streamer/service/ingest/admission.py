"""The checks that a message must pass before it is queued for a worker."""

from collections.abc import Callable

from streamer.protocol.control import decode_command, read_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.fields import check_size
from streamer.protocol.frames import decode_frame
from streamer.protocol.symptoms import decode_symptom
from streamer.protocol.topics import DEVICE_ID_RULE, is_device_id
from streamer.service.config import ServiceConfig
from streamer.service.messages import EntryKind, Inbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.timers import Submit
from streamer.service.sinks.outbox import Outbox
from streamer.service.worker.work import refused_frame_label

_MAX_DECODED_BYTES = 64 << 10  # decoding more would hold up the event loop
_DECODERS: dict[str, Callable[[bytes], object]] = {
    "frames": decode_frame,
    "profile": read_profile,
    "commands": decode_command,
    "events": decode_symptom,
}


class Admission:
    """Refuses the messages that can be judged without a monitor, and enforces `--max-devices`.

    A new device's first message is decoded here, so that junk never takes up a place. The
    messages of known devices are decoded only by their worker.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        registry: DeviceRegistry,
        outbox: Outbox,
        submit: Submit,
    ) -> None:
        self._max_devices = config.max_devices
        self._metrics = metrics
        self._registry = registry
        self._outbox = outbox
        self._submit = submit

    def admits(self, message: Inbound) -> bool:
        """Tell whether a message is to be analysed. If it is refused, its device gets an error."""
        try:
            return self._check(message)
        except ProtocolError as error:
            self.refuse(message, error)
            return False

    def refuse(self, message: Inbound, error: ProtocolError) -> None:
        self._outbox.send_error(message.device, error.code, error.message)
        if message.channel == "frames":
            self._metrics.frames.labels(refused_frame_label(error.code)).inc()

    def _check(self, message: Inbound) -> bool:
        is_known = self._registry.has(message.device)
        if not (is_known or is_device_id(message.device)):
            raise ProtocolError("invalid_device", f"a device id is {DEVICE_ID_RULE}")
        check_size(message.payload)
        if is_known:
            return True
        if message.channel == "commands" and (
            decode_command(message.payload).command != "admit" or message.is_retained
        ):
            raise ProtocolError("unknown_device", "the service has had nothing from this device")
        if message.channel == "profile" and not message.payload:
            return False
        if len(message.payload) <= _MAX_DECODED_BYTES:
            _DECODERS[message.channel](message.payload)
        if self._registry.is_full:
            if (evictable := self._registry.find_evictable()) is None:
                raise ProtocolError(
                    "too_many_devices", f"the service has its limit of {self._max_devices} devices"
                )
            self._submit(evictable, EntryKind.FORGET, b"")
        return True
