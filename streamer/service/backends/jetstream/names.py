"""The streams and subjects of one cluster. All of these names are part of the stored format."""

import re
import zlib
from dataclasses import dataclass
from functools import cached_property

_FNV_BASIS, _FNV_PRIME = 0x811C9DC5, 0x01000193


@dataclass(frozen=True)
class Names:
    """The names that belong to one topic prefix. Subjects start with `$`, so that no MQTT
    wildcard matches them."""

    prefix: str

    @cached_property
    def _root(self) -> str:
        if re.fullmatch(r"[a-z0-9]+", self.prefix):
            return f"ECG_{self.prefix.upper()}" if self.prefix != "ecg" else "ECG"
        return f"ECG-{zlib.crc32(self.prefix.encode()):08X}"

    def stream(self, stream: str) -> str:
        return f"{self._root}_{stream.upper()}"

    def subject(self, stream: str, *parts: object) -> str:
        return ".".join([f"${self._root}", stream, *map(str, parts)])

    def published(self, channel: str) -> str:
        """Return the NATS subject that matches this channel's MQTT topic for every device."""
        return f"{self.prefix.replace('/', '.')}.*.{channel}"


def partition_of(device: str, partitions: int) -> int:
    """Return a device's partition by its 32-bit FNV-1a hash, as nats-server's `partition` does."""
    digest = _FNV_BASIS
    for byte in device.encode():
        digest = (digest ^ byte) * _FNV_PRIME & 0xFFFFFFFF
    return digest % partitions
