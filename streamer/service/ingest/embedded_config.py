"""The embedded broker's configuration, including which account may use which topic."""

import json
import secrets
from pathlib import Path
from typing import Any

from streamer.config.credentials import Accounts
from streamer.protocol.addresses import Address, Broker
from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.protocol.topics import Topics
from streamer.service.config import ServiceConfig
from streamer.service.ingest import queue_limit, retained_files

ACK_WAIT_S = 2
"""nats-server sends an unacknowledged message again after this time, not on reconnection."""

_SERVICE, _ANYONE = "_service", "_anyone"
UPKEEP_USER = "_upkeep"
"""The only account of the NATS port. It has the service's password, and can only limit the queues
and rewrite the retained messages."""

_OUTPUT = ("results", "alerts", "hrv", "status", "errors", "late_results", "receipts")
_FROM_GATEWAY, _TO_GATEWAY = ("frames", "profile", "events"), ("errors", "receipts")
_WILDCARD_HOSTS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def describe_broker(config: ServiceConfig, address: Address, store: Path) -> tuple[Broker, str]:
    """Return how the service reaches the broker, and the text of the broker's configuration."""
    password, certificate = secrets.token_hex(16), config.certificate
    needed = [queue_limit.INFO, queue_limit.UPDATE, *retained_files.NEEDED_SUBJECTS]
    upkeep = _user(UPKEEP_USER, password, needed, ["_INBOX.>"])
    users = [_user(_SERVICE, password), upkeep | {"allowed_connection_types": ["STANDARD"]}]
    mqtt: dict[str, Any] = {
        "listen": str(address),
        "max_ack_pending": 1024,
        "ack_wait": f"{ACK_WAIT_S}s",
    }
    if config.accounts:
        users += _users(config.accounts, config.topics)
    else:
        users.append(_user(_ANYONE, ""))
        mqtt["no_auth_user"] = _ANYONE
    if certificate:
        mqtt["tls"] = {
            "cert_file": str(certificate.chain.absolute()),
            "key_file": str(certificate.key.absolute()),
        }
    settings = {
        "server_name": "ecg-streamer",
        "listen": "127.0.0.1:-1",  # any free port
        # A frame that is too large must reach the service, to be refused with a reason.
        "max_payload": 8 * MAX_PAYLOAD_BYTES,
        "max_pending": 256 * MAX_PAYLOAD_BYTES,
        "jetstream": {"store_dir": str(store)},
        "authorization": {"users": users},
        "mqtt": mqtt,
    }
    broker = Broker(
        Address(_WILDCARD_HOSTS.get(address.host, address.host), address.port),
        tls=certificate is not None,
        username=_SERVICE,
        password=password,
        context=certificate.pinned() if certificate else None,
    )
    return broker, json.dumps(settings, indent=1, ensure_ascii=False)


def _users(accounts: Accounts, topics: Topics) -> list[dict[str, Any]]:
    def subjects(device: str, *channels: str) -> list[str]:
        return [topics.of(device, channel).replace("/", ".") for channel in channels]

    everything = [*subjects("*", *_OUTPUT), *subjects("_service", "*")]
    gateways = [
        _user(name, password, subjects(name, *_FROM_GATEWAY), subjects(name, *_TO_GATEWAY))
        for name, password in accounts.gateways.items()
    ]
    operators = [
        _user(name, password, subjects("*", "commands", "profile"), everything)
        for name, password in accounts.operators.items()
    ]
    return gateways + operators


def _user(name: str, password: str, *allowed: list[str]) -> dict[str, Any]:
    user: dict[str, Any] = {"user": name, "password": password}
    if allowed:
        user["permissions"] = dict(zip(("publish", "subscribe"), allowed, strict=True))
    return user | {"allowed_connection_types": ["MQTT"]}
