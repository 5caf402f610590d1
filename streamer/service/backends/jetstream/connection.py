"""The connection to NATS. nats-py keeps it alive, and moves it to another server when one fails."""

import asyncio
import logging
import math
import random
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from nats import errors
from nats.aio.client import Client, Srv
from nats.aio.transport import TcpTransport

from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.service.config import Cluster
from streamer.service.errors import ClusterError, StartupError, untrusted_certificate
from streamer.service.runtime.tasks import cancel_all

_log = logging.getLogger(__name__)

_CONNECT_S, _CLOSE_S = 5.0, 1.0
_MOVE_AFTER_S = 6.0  # most elections are over by then
_OLDEST_SERVER = (2, 11)


class _Client(Client):
    """Before nats-py tries another server, it waits for the old connection to close in good order.
    If that server is cut off, this takes 30 s with TLS, and minutes with unsent data."""

    def abort_socket(self) -> None:
        if isinstance(self._transport, TcpTransport) and self._transport._bare_io_writer:
            self._transport._bare_io_writer.transport.abort()

    async def _attempt_reconnect(self) -> None:
        self.abort_socket()
        await super()._attempt_reconnect()

    async def _connect_to_server(self, s: Srv) -> None:
        self.abort_socket()
        await super()._connect_to_server(s)


class Connection:
    """A NATS client. While it is disconnected, `last_error` tells an operator why."""

    def __init__(self, cluster: Cluster) -> None:
        self.client = _Client()
        self.last_error: str | None = None
        self._cluster = cluster
        self._is_open = False
        self._connected_at = math.inf

    @property
    def connected_since(self) -> float:
        """When the present server was reached, on the monotonic clock. Infinite without one."""
        return self._connected_at if self.client.is_connected else math.inf

    async def open(self, name: str) -> None:
        cluster, login = self._cluster, self._cluster.login
        addresses = random.sample(cluster.addresses, len(cluster.addresses))
        try:
            async with asyncio.timeout(_CONNECT_S):
                await self.client.connect(
                    [f"{'tls' if login.tls else 'nats'}://{each}" for each in addresses],
                    name=name,
                    user=login.username,
                    password=login.password,
                    tls=login.context,
                    error_cb=self._on_error,
                    disconnected_cb=self._on_lost,
                    reconnected_cb=self._on_reconnected,
                    dont_randomize=True,  # so that a move never returns to the same server
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=1,
                    ping_interval=1,
                    max_outstanding_pings=3,
                    pending_size=16 * MAX_PAYLOAD_BYTES,
                )
        except (errors.Error, OSError) as error:
            raise ClusterError(self.last_error or self._explain(error)) from None
        self.last_error, self._is_open, self._connected_at = None, True, time.monotonic()
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST_SERVER:
            raise StartupError(f"a cluster needs nats-server 2.11 or later; {cluster} is older")
        if self.client.max_payload < MAX_PAYLOAD_BYTES:
            raise StartupError(f"a cluster needs a max_payload of at least 1 MiB at {cluster}")
        _log.info("connected to %s", cluster)

    async def close(self) -> None:
        self._is_open = False
        # In a task of its own: closing can raise a `CancelledError` that is not the caller's.
        closing = asyncio.create_task(self.client.close())
        try:
            await asyncio.wait([closing], timeout=_CLOSE_S)
        finally:
            self.client.abort_socket()
            await cancel_all([closing])

    async def move_if_unanswered(self, asked_at: float) -> None:
        """Try the next server, if a request has been failing on this one for too long.

        A server that is cut off from the others keeps its clients, but can store nothing.
        """
        has_others = len(self._cluster.addresses) > 1 or self.client._server_info.get("cluster")
        if has_others and time.monotonic() - max(asked_at, self.connected_since) > _MOVE_AFTER_S:
            _log.warning("JetStream does not answer on this server; trying another")
            await self.client.force_reconnect()

    async def _on_error(self, error: Exception) -> None:
        self.last_error = self._explain(error)

    async def _on_lost(self) -> None:
        self._connected_at = math.inf
        if self._is_open:
            _log.warning("lost the connection to %s; trying again", self._cluster)

    async def _on_reconnected(self) -> None:
        self.last_error, self._connected_at = None, time.monotonic()
        _log.info("connected to %s again", self._cluster)

    def _explain(self, error: Exception) -> str:
        """Describe an error without quoting the server, whose message may name a device."""
        cluster, text = self._cluster, str(error).lower()
        if isinstance(error, ssl.SSLCertVerificationError):
            return untrusted_certificate(cluster, error)
        if isinstance(error, errors.SecureConnWantedError):
            return f"{cluster} offers no TLS"
        if isinstance(error, ssl.SSLError):
            return f"the TLS handshake with {cluster} failed: check the client certificate"
        if "authorization" in text or "authentication" in text:
            return f"{cluster} refused the login: check the user name and the password"
        if "permissions" in text:
            return f"{cluster} refused a subject: check the account's permissions"
        if isinstance(error, OSError) and not isinstance(error, TimeoutError):
            return f"cannot reach {cluster} ({error.strerror or type(error).__name__})"
        return f"{cluster} does not answer as NATS does ({type(error).__name__})"


@asynccontextmanager
async def connected(cluster: Cluster, name: str) -> AsyncIterator[Connection]:
    connection = Connection(cluster)
    try:
        await connection.open(name)
        yield connection
    finally:
        await connection.close()
