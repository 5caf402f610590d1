"""The connection to NATS. nats-py keeps it alive, and moves it to another server when one fails."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from nats import errors
from nats.aio.client import Client

from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.service.config import Cluster
from streamer.service.errors import ClusterError, StartupError, untrusted_certificate

_log = logging.getLogger(__name__)

_CONNECT_S = 5.0
_OLDEST_SERVER = (2, 11)


class Connection:
    """A NATS client. While it is disconnected, `last_error` tells an operator why."""

    def __init__(self, cluster: Cluster) -> None:
        self.client = Client()
        self.last_error: str | None = None
        self._cluster = cluster
        self._is_open = False

    async def open(self, name: str) -> None:
        cluster, login = self._cluster, self._cluster.login
        try:
            async with asyncio.timeout(_CONNECT_S):
                await self.client.connect(
                    [f"{'tls' if login.tls else 'nats'}://{each}" for each in cluster.addresses],
                    name=name,
                    user=login.username,
                    password=login.password,
                    tls=login.context,
                    error_cb=self._on_error,
                    disconnected_cb=self._on_lost,
                    reconnected_cb=self._on_reconnected,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=1,
                    ping_interval=1,
                    max_outstanding_pings=3,
                    pending_size=16 * MAX_PAYLOAD_BYTES,
                )
        except (errors.Error, OSError) as error:
            raise ClusterError(self.last_error or self._explain(error)) from None
        self.last_error, self._is_open = None, True
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST_SERVER:
            raise StartupError(f"a cluster needs nats-server 2.11 or later; {cluster} is older")
        if self.client.max_payload < MAX_PAYLOAD_BYTES:
            raise StartupError(f"a cluster needs a max_payload of at least 1 MiB at {cluster}")
        _log.info("connected to %s", cluster)

    async def close(self) -> None:
        self._is_open = False
        with suppress(errors.Error, OSError, AssertionError):
            await asyncio.wait_for(self.client.close(), 1)

    async def _on_error(self, error: Exception) -> None:
        self.last_error = self._explain(error)

    async def _on_lost(self) -> None:
        if self._is_open:
            _log.warning("lost the connection to %s; trying again", self._cluster)

    async def _on_reconnected(self) -> None:
        self.last_error = None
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
