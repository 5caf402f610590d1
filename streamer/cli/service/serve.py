"""`streamer serve`."""

import logging
from enum import StrEnum
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streamer.cli import options
from streamer.cli.service.archives import archive_location
from streamer.cli.service.logins import describe_brokers
from streamer.config.credentials import Certificate, read_accounts, read_secret
from streamer.config.escalation import parse_steps
from streamer.config.users import read_users
from streamer.monitor.settings import Settings
from streamer.protocol.addresses import Address
from streamer.protocol.topics import Topics
from streamer.service.config import (
    ArchiveConfig,
    EscalationConfig,
    FhirConfig,
    ServiceConfig,
    WebhookConfig,
)
from streamer.service.errors import StartupError, UnusableSettings
from streamer.service.runtime.cores import MOST_DEFAULT_WORKERS, default_workers
from streamer.service.runtime.logs import set_up_logging

_log = logging.getLogger(__name__)


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def _login(text: str, metavar: str = "FILE") -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Logging in to --broker")


def _access(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="Access to HTTP and the embedded broker")


def _cluster(metavar: str, text: str, **limits: Any) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="A cluster", **limits)


def _webhook(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Webhook")


def _escalation(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Escalation")


def _fhir(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="The health record")


def _archive(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="The archive")


def _limit(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Limits")


def serve(
    broker: Annotated[
        str | None,
        Option(
            metavar="URL",
            help="An MQTT broker (mqtt://, mqtts://, ws:// or wss://), or NATS servers for a "
            "cluster (nats://). By default, an embedded broker is started.",
        ),
    ] = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the embedded broker.")
    ] = "127.0.0.1:1883",
    http: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the dashboard, API and metrics.")
    ] = "127.0.0.1:8080",
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="Folder for the state. Without it, a restart loses everything."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Number of analysis processes. By default, one for each usable core, up to "
            f"{MOST_DEFAULT_WORKERS}.",
        ),
    ] = None,
    prefix: Annotated[str, Option(help="First level of every topic.")] = "ecg",
    log_format: Annotated[
        LogFormat, Option(case_sensitive=False, help="Write the log as text or as JSON lines.")
    ] = LogFormat.text,
    silent_after: Annotated[
        float, Option(metavar="S", help="Raise an alert when a device sends nothing for this long.")
    ] = ServiceConfig.silent_s,
    poor_signal_after: options.PoorSignalAfter = Settings.poor_signal_s,
    min_rate: options.MinRate = Settings.min_rate_bpm,
    max_rate: options.MaxRate = Settings.max_rate_bpm,
    hop: options.Hop = Settings.hop_s,
    model: options.ModelChoice = "default",
    serial_model: options.SerialModel = "serial",
    hrv_model: options.HrvModel = "hrv",
    rhythm_model: options.RhythmModel = Settings.rhythm_model,
    features: options.Features = False,
    publish: Annotated[
        str | None, _cluster("URL", "The MQTT broker to which results and alerts are published.")
    ] = None,
    partitions: Annotated[
        int | None,
        _cluster(
            "N",
            "Partitions of a new cluster (default 64). They cannot change later.",
            min=1,
            max=4096,
        ),
    ] = None,
    replicas: Annotated[
        int | None,
        _cluster(
            "N", "Replicas of each new stream (default 3, or 1 on a single server).", min=1, max=5
        ),
    ] = None,
    client_id: Annotated[
        str | None,
        _login("The MQTT client id, instead of the one in the state folder.", "ID"),
    ] = None,
    username: Annotated[
        str | None, _login("The service's user name at the broker.", "NAME")
    ] = None,
    password_file: Annotated[
        Path | None, _login("File with the password. Or set STREAMER_PASSWORD.")
    ] = None,
    ca_file: Annotated[
        Path | None, _login("Certificate authority to trust, instead of the system's.")
    ] = None,
    cert_file: Annotated[Path | None, _login("Client certificate.")] = None,
    key_file: Annotated[Path | None, _login("The client certificate's private key.")] = None,
    token_file: Annotated[
        Path | None, _access("File with the token for HTTP. Or set STREAMER_TOKEN.")
    ] = None,
    users: Annotated[
        Path | None, _access("File of named users, as 'streamer user add' writes it.")
    ] = None,
    trusted_proxy: Annotated[
        str, _access("Addresses or networks of the proxies in front, such as a,b/24.")
    ] = "",
    user_header: Annotated[
        str | None, _access("Header in which a trusted proxy names the user, for single sign-on.")
    ] = None,
    private_metrics: Annotated[
        bool, _access("Make /metrics need a login that sees all wards.", "--private-metrics")
    ] = False,
    accounts: Annotated[
        Path | None, _access("TOML file with the embedded broker's accounts.")
    ] = None,
    server_cert: Annotated[
        Path | None, _access("Certificate with which HTTP and the embedded broker use TLS.")
    ] = None,
    server_key: Annotated[Path | None, _access("That certificate's private key.")] = None,
    allow_anonymous: Annotated[
        bool, _access("Listen beyond loopback without credentials.", "--allow-anonymous")
    ] = False,
    http_names: Annotated[
        str, _access("More host names under which HTTP answers without a token, such as a,b.")
    ] = "",
    webhook: Annotated[
        str | None, _webhook("URL", "Post each change of an alert to this URL.")
    ] = None,
    webhook_token_file: Annotated[
        Path | None,
        _webhook("FILE", "File with the webhook's bearer token. Or set STREAMER_WEBHOOK_TOKEN."),
    ] = None,
    webhook_repeat: Annotated[
        float, _webhook("S", "Repeat an urgent alert this often, until it is acknowledged.")
    ] = WebhookConfig.repeat_s,
    escalate: Annotated[
        list[str] | None,
        _escalation(
            "S=URL,...",
            "Tell each receiver once an urgent alert has gone unacknowledged for S seconds. A URL "
            "is a webhook's or one of Apprise's. S@WARD=URL is for one ward.",
        ),
    ] = None,
    escalate_unmonitored: Annotated[
        float,
        _escalation(
            "S", "Treat a patient who is unmonitored for this long like an urgent alert. 0: never."
        ),
    ] = EscalationConfig.unmonitored_s,
    fhir: Annotated[
        str | None,
        _fhir("URL", "Send alerts, observations and daily reports to this FHIR R4 base URL."),
    ] = None,
    fhir_token_file: Annotated[
        Path | None,
        _fhir("FILE", "File with that server's bearer token. Or set STREAMER_FHIR_TOKEN."),
    ] = None,
    fhir_patient_system: Annotated[
        str | None, _fhir("URI", "The identifier system to which the patients' ids belong.")
    ] = None,
    max_devices: Annotated[
        int, _limit("N", "The most devices to keep. Further devices are refused.")
    ] = ServiceConfig.max_devices,
    max_backlog_mb: Annotated[
        float, _limit("MB", "When this much is waiting for analysis, the broker is made to wait.")
    ] = ServiceConfig.max_backlog_mb,
    max_broker_queue_mb: Annotated[
        float,
        _limit(
            "MB",
            "How much the embedded broker, or a cluster's nats-server, keeps for MQTT clients "
            "that have not taken their messages. Beyond it, the oldest are deleted.",
        ),
    ] = ServiceConfig.max_broker_queue_mb,
    archive: Annotated[
        str | None,
        _archive(
            "DIR|s3://BUCKET/PREFIX",
            "Where to keep the ECG. By default, in the state folder. A cluster needs one place "
            "that all instances share.",
        ),
    ] = None,
    keep_ecg_days: Annotated[
        float, _archive("DAYS", "How long to keep the ECG. 0 turns the archive off.")
    ] = ArchiveConfig.keep_days,
    max_archive_gb: Annotated[
        float, _archive("GB", "Beyond this size, the oldest ECG is deleted early.")
    ] = ArchiveConfig.max_gb,
    keep_days: Annotated[
        float | None,
        _limit(
            "DAYS",
            "How long to keep history, and devices that have stopped sending. By default "
            f"{ServiceConfig.keep_days:g}, or as long as the ECG if that is longer.",
        ),
    ] = None,
    keep_rows: Annotated[
        int | None,
        _limit(
            "N",
            "How many results to keep. Changes of alerts are counted separately. By default "
            f"{ServiceConfig.keep_rows}, and also all whose ECG is kept.",
        ),
    ] = None,
    keep_strips: Annotated[
        int,
        _limit(
            "N",
            "How many cleared alerts keep their ECG strips. Clinical and technical alerts are "
            "counted separately.",
        ),
    ] = ServiceConfig.keep_strips,
    keepalive: Annotated[
        int,
        _limit("S", "MQTT's keepalive. After twice this long in silence, the service reconnects."),
    ] = ServiceConfig.keepalive_s,
    worker_timeout: Annotated[
        float, _limit("S", "Replace a worker that spends this long on one message.")
    ] = ServiceConfig.worker_timeout_s,
    config: options.Config = None,
) -> None:
    """Analyse the frames that gateways publish, and publish results and alerts."""
    from streamer.cli.service.running import run_service

    set_up_logging(log_format.value)
    try:
        login = username, password_file, ca_file, Certificate.of(cert_file, key_file)
        mqtt, cluster = describe_brokers(broker, publish, login, partitions, replicas)
        if webhook_token_file and not webhook:
            raise ValueError("--webhook-token-file needs --webhook")
        token = read_secret(webhook_token_file, "STREAMER_WEBHOOK_TOKEN")
        if (fhir_token_file or fhir_patient_system) and not fhir:
            raise ValueError("--fhir-token-file and --fhir-patient-system need --fhir")
        fhir_token = read_secret(fhir_token_file, "STREAMER_FHIR_TOKEN")
        if users:
            read_users(users)
        location = archive_location(archive, None if cluster else state)
        kept = (
            ArchiveConfig(location, keep_ecg_days, max_archive_gb)
            if location and keep_ecg_days
            else None
        )
        keep_days = max(ServiceConfig.keep_days, keep_ecg_days) if keep_days is None else keep_days
        chosen = ServiceConfig(
            broker=mqtt,
            cluster=cluster,
            client_id=client_id,
            listen=Address.parse(listen),
            http=Address.parse(http),
            accounts=read_accounts(accounts) if accounts else None,
            certificate=Certificate.of(server_cert, server_key),
            token=read_secret(token_file, "STREAMER_TOKEN"),
            users=users,
            trusted_proxies=_networks(trusted_proxy),
            user_header=user_header,
            private_metrics=private_metrics,
            allow_anonymous=allow_anonymous,
            http_names=tuple(http_names.lower().replace(",", " ").split()),
            webhook=WebhookConfig(webhook.strip(), token, webhook_repeat) if webhook else None,
            escalation=_read_escalation(" ".join(escalate or ()), escalate_unmonitored),
            fhir=FhirConfig(fhir.strip(), fhir_token, fhir_patient_system) if fhir else None,
            state=state,
            archive=kept,
            archives_results=keep_rows is None and keep_days >= keep_ecg_days,
            topics=Topics(prefix),
            workers=default_workers() if workers is None else workers,
            max_devices=max_devices,
            max_backlog_mb=max_backlog_mb,
            max_broker_queue_mb=max_broker_queue_mb,
            keep_days=keep_days,
            keep_rows=ServiceConfig.keep_rows if keep_rows is None else keep_rows,
            keep_strips=keep_strips,
            keepalive_s=keepalive,
            worker_timeout_s=worker_timeout,
            silent_s=silent_after,
            monitor=Settings(
                hop_s=hop,
                model=model,
                features=features,
                poor_signal_s=poor_signal_after,
                min_rate_bpm=min_rate,
                max_rate_bpm=max_rate,
                serial_model=serial_model,
                hrv_model=hrv_model,
                rhythm_model=rhythm_model,
            ),
        )
    except ValueError as error:
        raise _fail(error, options.USAGE_ERROR) from None
    try:
        run_service(chosen)
    except StartupError as error:
        raise _fail(
            error, options.USAGE_ERROR if isinstance(error, UnusableSettings) else 1
        ) from None
    except Exception:
        _log.exception("the service failed")
        raise typer.Exit(1) from None


def _read_escalation(text: str, unmonitored_s: float) -> EscalationConfig | None:
    from streamer.service.escalation.receivers import check_receivers

    config = EscalationConfig(parse_steps(text), unmonitored_s)
    if not config.steps and unmonitored_s not in (0, EscalationConfig.unmonitored_s):
        raise ValueError("--escalate-unmonitored needs --escalate")
    check_receivers(config.steps)
    return config if config.steps else None


def _networks(text: str) -> tuple[IPv4Network | IPv6Network, ...]:
    try:
        networks = tuple(map(ip_network, text.replace(",", " ").split()))
    except ValueError as error:
        raise ValueError(f"--trusted-proxy takes IP addresses or networks: {error}") from None
    if any(not network.prefixlen for network in networks):
        raise ValueError("--trusted-proxy must not be every address: anyone could be any user")
    return networks


def _fail(error: Exception, status: int) -> typer.Exit:
    _log.error("%s", error)
    return typer.Exit(status)
