"""Addresses of brokers and listeners, as users type them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from ssl import SSLContext
from urllib.parse import unquote, urlsplit

MQTT = {"mqtt": 1883, "mqtts": 8883}
NATS = {"nats": 4222, "tls": 4222}
"""Each maps the URL scheme without TLS, and then the one with TLS, to its usual port."""


@dataclass(frozen=True)
class Address:
    """A host and a TCP port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Parse HOST:PORT. An empty host means loopback."""
        host, _, port = text.strip().rpartition(":")
        if not port.isdecimal() or int(port) > 65535:
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:8080")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach it. Among host names, only `localhost` counts."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    """A broker's address and credentials. Its text form leaves out the credentials.

    With `tls` and no `context`, the broker is verified against the system's certificates.
    """

    address: Address
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    context: SSLContext | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, schemes: Mapping[str, int] = MQTT) -> "Broker":
        """Parse SCHEME://[USER[:PASSWORD]@]HOST[:PORT]."""
        plain, secure = schemes
        expected = f"the broker URL must be {plain}://HOST[:PORT] or {secure}://HOST[:PORT]"
        try:
            parts = urlsplit(url.strip())
            port = parts.port
        except ValueError:
            raise ValueError(expected) from None
        if parts.scheme not in schemes or not parts.hostname:
            raise ValueError(expected)
        if "@" in parts.path + parts.query + parts.fragment:
            raise ValueError("write '/', '?' and '#' in the broker URL's password as %2F, %3F, %23")
        return cls(
            Address(parts.hostname, port or schemes[parts.scheme]),
            tls=parts.scheme == secure,
            username=unquote(parts.username) if parts.username else None,
            password=unquote(parts.password) if parts.password else None,
        )

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"
