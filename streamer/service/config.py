"""What an operator can set about the service."""

import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from urllib.parse import urlsplit

from streamer.config.credentials import Accounts, Certificate
from streamer.config.escalation import Step
from streamer.monitor.settings import Settings
from streamer.protocol.addresses import Address, Broker
from streamer.protocol.topics import Topics

_OR_ALLOW = "or --allow-anonymous if anyone who can reach it may"


@dataclass(frozen=True)
class WebhookConfig:
    """Where alerts are posted, and how often an urgent one is repeated. The URL may be a secret."""

    url: str = field(repr=False)
    token: str | None = field(default=None, repr=False)
    repeat_s: float = 120.0

    def __post_init__(self) -> None:
        _check_receiver("--webhook", "the webhook", self.url, self.token)
        if not 1 <= self.repeat_s < 1e12:
            raise ValueError(f"--webhook-repeat must be at least 1 s, not {self.repeat_s}")


@dataclass(frozen=True)
class FhirConfig:
    """A FHIR server's base URL, and the system to which patients' ids belong there."""

    url: str = field(repr=False)
    token: str | None = field(default=None, repr=False)
    identifier_system: str | None = None

    def __post_init__(self) -> None:
        _check_receiver("--fhir", "the FHIR server", self.url, self.token)
        if not re.fullmatch(r"[a-z][a-z0-9+.-]*:[!-~]+", self.identifier_system or "urn:none"):
            raise ValueError("--fhir-patient-system must be a URI, such as urn:oid:1.2.3")


@dataclass(frozen=True)
class EscalationConfig:
    """After `unmonitored_s`, unless that is 0, an unmonitored patient counts as an urgent alert."""

    steps: tuple[Step, ...]
    unmonitored_s: float = 600.0

    def __post_init__(self) -> None:
        for step in self.steps:
            if step.is_webhook:
                _check_receiver(f"step {step.number} of --escalate", "", step.url, None)
        if not 0 <= self.unmonitored_s < 1e9:
            raise ValueError(f"--escalate-unmonitored must be 0 or more, not {self.unmonitored_s}")


def _check_receiver(option: str, name: str, url: str, token: str | None) -> None:
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_usable = False
    if not is_usable:
        raise ValueError(f"{option} must be a URL that starts with http:// or https://")
    if token and (parts.username or not token.isprintable()):
        raise ValueError(f"{name}'s token must be printable, and its URL have no user name")


def _is_unencrypted(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "http" and not Address(parts.hostname or "", 0).is_loopback


@dataclass(frozen=True)
class ArchiveConfig:
    """Where the ECG is kept: a folder's path, or `s3://BUCKET/PREFIX`."""

    location: str
    keep_days: float = 7.0
    max_gb: float = 20.0

    def __post_init__(self) -> None:
        if not 0 < self.max_gb < 1e9:
            raise ValueError(f"--max-archive-gb must be a number above 0, not {self.max_gb}")
        if not 0 < self.keep_days < 1e9:
            raise ValueError(f"--keep-ecg-days must be 0 or a number above 0, not {self.keep_days}")

    @property
    def max_bytes(self) -> float:
        return self.max_gb * 2**30


@dataclass(frozen=True)
class Cluster:
    """The NATS servers of a cluster, and how to log in to them.

    `partitions` and `replicas` apply only when the streams are created.
    """

    addresses: tuple[Address, ...]
    login: Broker
    partitions: int | None = None
    replicas: int | None = None

    def __str__(self) -> str:
        return f"NATS at {', '.join(map(str, self.addresses))}"


@dataclass(frozen=True, kw_only=True)
class ServiceConfig:
    """The settings of one service. Most fields are options of `streamer serve`.

    Without a `broker`, the embedded one listens on `listen`, and admits the `accounts` if they are
    given. With a `cluster`, frames come from JetStream, and the `broker` is only published to.
    `certificate` serves both the embedded broker and HTTP. `token` and the file of `users` guard
    HTTP. Without either, it answers only under loopback names and `http_names`. If
    `archives_results`, the `archive` keeps them with their signal, whatever `keep_days` and
    `keep_rows` say of the history.
    """

    broker: Broker | None = None
    cluster: Cluster | None = None
    client_id: str | None = None
    listen: Address = field(default_factory=lambda: Address("127.0.0.1", 1883))
    http: Address = field(default_factory=lambda: Address("127.0.0.1", 8080))
    accounts: Accounts | None = None
    certificate: Certificate | None = None
    token: str | None = field(default=None, repr=False)
    users: Path | None = None
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...] = ()
    user_header: str | None = None
    private_metrics: bool = False
    allow_anonymous: bool = False
    http_names: tuple[str, ...] = ()
    webhook: WebhookConfig | None = None
    escalation: EscalationConfig | None = None
    fhir: FhirConfig | None = None
    state: Path | None = None
    archive: ArchiveConfig | None = None
    archives_results: bool = True
    topics: Topics = field(default_factory=Topics)
    workers: int = 1
    max_devices: int = 10_000
    max_backlog_mb: float = 1024.0
    max_broker_queue_mb: float = 4096.0
    keep_days: float = 30.0
    keep_rows: int = 500_000
    keep_strips: int = 2000
    keepalive_s: int = 10
    worker_timeout_s: float = 60.0
    silent_s: float = 30.0
    monitor: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        for name, value in {
            "--workers": self.workers,
            "--max-devices": self.max_devices,
            "--max-backlog-mb": self.max_backlog_mb,
            "--max-broker-queue-mb": self.max_broker_queue_mb,
            "--keep-days": self.keep_days,
            "--keep-rows": self.keep_rows,
            "--keep-strips": self.keep_strips,
            "--keepalive": self.keepalive_s,
            "--worker-timeout": self.worker_timeout_s,
            "--silent-after": self.silent_s,
        }.items():
            if not 0 < value < 1e12:
                raise ValueError(f"{name} must be a number above 0, not {value}")
        if self.keepalive_s > 65535:
            raise ValueError("--keepalive can be at most 65535 s")
        if self.max_broker_queue_mb < 1:
            raise ValueError("--max-broker-queue-mb must be at least 1")
        if self.client_id is not None:
            if not self.broker:
                raise ValueError("--client-id needs --broker")
            if not re.fullmatch(r"[!-~]{1,128}", self.client_id):
                raise ValueError("--client-id must be 1 to 128 ASCII characters, without spaces")
        if self.archive and not (self.state or self.cluster):
            raise ValueError("--archive needs --state, which holds the signal until it is archived")
        if self.broker and self.accounts:
            raise ValueError("--accounts is for the embedded broker: leave out it or --broker")
        if self.user_header is not None:
            if not (self.users and self.trusted_proxies):
                raise ValueError("--user-header needs --trusted-proxy, and --users for the roles")
            if not re.fullmatch(r"[\w-]+", self.user_header, re.ASCII):
                raise ValueError("--user-header must be a header's name, such as Remote-User")
        if self.private_metrics and not self.needs_login:
            raise ValueError("--private-metrics needs --users or a token")
        if self.allow_anonymous:
            return
        if not (self.broker or self.accounts or self.listen.is_loopback):
            raise ValueError(
                f"the embedded broker on {self.listen} would need no password: give --accounts, "
                f"{_OR_ALLOW} send and read ECGs"
            )
        if not (self.needs_login or self.http.is_loopback):
            raise ValueError(
                f"HTTP on {self.http} would need no token: give --users, --token-file or "
                f"STREAMER_TOKEN, {_OR_ALLOW} read patient data"
            )

    @property
    def needs_login(self) -> bool:
        return bool(self.token or self.users)

    @property
    def max_backlog_bytes(self) -> float:
        return self.max_backlog_mb * 2**20

    @property
    def max_broker_queue_bytes(self) -> int:
        return round(self.max_broker_queue_mb * 2**20)

    def warnings(self) -> list[str]:
        """Return what an operator should know about these settings."""
        addresses = [self.http] if self.broker else [self.http, self.listen]
        plain = [] if self.certificate else addresses
        plain += [self.broker.address] if self.broker and not self.broker.tls else []
        plain += self.cluster.addresses if self.cluster and not self.cluster.login.tls else []
        warnings = [f"traffic on {each} is not encrypted" for each in plain if not each.is_loopback]
        for name, receiver in (("webhook", self.webhook), ("FHIR server", self.fhir)):
            if receiver and _is_unencrypted(receiver.url):
                warnings.append(f"traffic to the {name} is not encrypted")
        for step in self.escalation.steps if self.escalation else ():
            if step.is_webhook and _is_unencrypted(step.url):
                warnings.append(f"traffic to step {step.number} of --escalate is not encrypted")
        if self.cluster and self.client_id:
            warnings.append(
                "each instance needs its own --client-id, or they disconnect each other"
            )
        if self.cluster and not self.archive:
            warnings.append("without --archive, no ECG is kept, and late signal is refused")
        if self.state is None and self.cluster is None:
            warnings.append("without --state, baselines and open alerts end with this process")
            warnings += ["so do sessions and the audit trail"] * bool(self.users)
        return warnings
