"""What `serve` connects to, and with which credentials."""

from dataclasses import replace
from pathlib import Path

from streamer.config.credentials import Certificate, describe_login, with_login
from streamer.protocol.addresses import NATS, Broker
from streamer.service.config import Cluster

Login = tuple[str | None, Path | None, Path | None, Certificate | None]
"""The user name, the password file, the certificate authority's file, and a client certificate."""


def describe_brokers(
    url: str | None, publish: str | None, login: Login, partitions: int | None, replicas: int | None
) -> tuple[Broker | None, Cluster | None]:
    """Return the MQTT broker (None for the embedded one) and any cluster. Raises `ValueError`."""
    if not url and any(login):
        raise ValueError("the options for logging in to a broker need --broker")
    if not (url and url.strip().lower().startswith(tuple(f"{s}://" for s in NATS))):
        if publish or partitions or replicas:
            raise ValueError("--publish, --partitions and --replicas need --broker nats://...")
        return describe_login(url, *login) if url else None, None
    if not publish:
        raise ValueError(
            "a cluster needs --publish, the MQTT address through which messages go out"
        )
    *_, ca_file, certificate = login
    servers = [Broker.parse(each, NATS) for each in url.split(",")]
    is_tls = any(server.tls for server in servers) or bool(ca_file or certificate)
    first = with_login(replace(servers[0], tls=is_tls), *login)
    cluster = Cluster(tuple(server.address for server in servers), first, partitions, replicas)
    own = Broker.parse(publish)
    files = (ca_file, certificate) if own.tls else (None, None)
    broker = with_login(replace(own, username=own.username or first.username), None, None, *files)
    # If the MQTT URL has an account, that is used for MQTT. Otherwise the NATS account is.
    password = own.password if own.username else first.password
    return replace(broker, password=password), cluster
