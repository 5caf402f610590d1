"""Addresses of brokers and listeners, as users type them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from ssl import SSLContext
from typing import Literal
from urllib.parse import unquote, urlsplit

MQTT = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
NATS = {"nats": 4222, "tls": 4222}
"""Each maps a URL scheme to its usual port."""

_TLS_SCHEMES = ("mqtts", "wss", "tls")
_WEBSOCKET_SCHEMES = ("ws", "wss")
_USUAL_PATH = "/mqtt"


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

    With `tls` and no `context`, the broker is verified against the system's certificates. With a
    `websocket_path`, MQTT is carried over WebSocket. The path's query may hold a secret.
    """

    address: Address
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    context: SSLContext | None = field(default=None, repr=False)
    websocket_path: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, schemes: Mapping[str, int] = MQTT) -> "Broker":
        """Parse SCHEME://[USER[:PASSWORD]@]HOST[:PORT], and a WebSocket's /PATH after that."""
        forms = [f"{s}://HOST[:PORT]{'[/PATH]' * (s in _WEBSOCKET_SCHEMES)}" for s in schemes]
        expected = f"the broker URL must be {', '.join(forms[:-1])} or {forms[-1]}"
        try:
            parts = urlsplit(url.strip())
            port = parts.port
        except ValueError:
            raise ValueError(expected) from None
        if parts.scheme not in schemes or not parts.hostname:
            raise ValueError(expected)
        if "@" in parts.path + parts.query + parts.fragment:
            raise ValueError("write '/', '?' and '#' in the broker URL's password as %2F, %3F, %23")
        path = None
        if parts.scheme in _WEBSOCKET_SCHEMES:
            path = (parts.path or _USUAL_PATH) + (f"?{parts.query}" if parts.query else "")
            if not re.fullmatch(r"[!-~]+", path):
                raise ValueError(
                    "percent-encode spaces and non-ASCII text in the broker URL's path"
                )
        return cls(
            Address(parts.hostname, port or schemes[parts.scheme]),
            tls=parts.scheme in _TLS_SCHEMES,
            username=unquote(parts.username) if parts.username else None,
            password=unquote(parts.password) if parts.password else None,
            websocket_path=path,
        )

    @property
    def transport(self) -> Literal["tcp", "websockets"]:
        """The transport, as paho names it."""
        return "websockets" if self.websocket_path else "tcp"

    @property
    def tls_scheme(self) -> str:
        """The scheme that this broker's URL has with TLS."""
        return "wss" if self.websocket_path else "mqtts"

    def __str__(self) -> str:
        scheme = self.tls_scheme if self.tls else self.tls_scheme.removesuffix("s")
        return f"{scheme}://{self.address}{(self.websocket_path or '').partition('?')[0]}"
