"""What an operator can set about the service."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from streamer.monitor.settings import Settings
from streamer.protocol.addresses import Address, Broker
from streamer.protocol.topics import Topics


class StartupError(RuntimeError):
    """The service cannot start. The text says why, and what to change."""


def socket_failure(error: OSError) -> str:
    """Return why a socket could not listen, without the address that Python adds."""
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)


@dataclass(frozen=True, kw_only=True)
class ServiceConfig:
    """Without a `broker`, the embedded one listens on `listen`."""

    broker: Broker | None = None
    listen: Address = field(default_factory=lambda: Address("127.0.0.1", 1883))
    http: Address = field(default_factory=lambda: Address("127.0.0.1", 8080))
    state: Path | None = None
    topics: Topics = field(default_factory=Topics)
    workers: int = 1
    max_devices: int = 10_000
    silent_s: float = 30.0
    monitor: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        if self.workers < 1 or self.max_devices < 1:
            raise ValueError("the number of workers and the device limit must be at least 1")
        if not self.silent_s > 0:
            raise ValueError("the time before a silent-device alert must be above 0 s")
