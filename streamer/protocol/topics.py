"""MQTT topic names and device ids."""

import re
from dataclasses import dataclass

_DEVICE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_:-]{0,63}")
DEVICE_ID_RULE = "1 to 64 letters, digits, '_', ':' or '-', starting with a letter or digit"


def is_device_id(name: str) -> bool:
    """Tell whether `name` is a valid device id."""
    return _DEVICE_ID.fullmatch(name) is not None


@dataclass(frozen=True)
class Topics:
    """Builds and splits the topic names under one prefix."""

    prefix: str = "ecg"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w:-]+(/[\w:-]+)*", self.prefix):
            raise ValueError(
                f"the topic prefix {self.prefix!r} may hold only letters, digits, '_', ':' and "
                "'-', with '/' between levels"
            )

    def of(self, device: str, channel: str) -> str:
        """Return a device's topic. With the device `+`, it is the filter for all devices."""
        return f"{self.prefix}/{device}/{channel}"

    def service(self, instance: str) -> str:
        """Return the topic on which an instance of the service publishes its own status."""
        return self.of("_service", instance)

    def split(self, topic: str) -> tuple[str, str]:
        """Return the device and the channel of a topic under this prefix."""
        device, _, channel = topic.removeprefix(f"{self.prefix}/").rpartition("/")
        return device, channel
