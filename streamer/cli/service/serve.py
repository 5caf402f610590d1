"""`streamer serve`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streamer.cli import options
from streamer.cli.service.logins import describe_brokers
from streamer.config.credentials import Certificate, read_accounts, read_secret
from streamer.monitor.settings import Settings
from streamer.protocol.addresses import Address
from streamer.protocol.topics import Topics
from streamer.service.config import Hook, ServiceConfig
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


def _hook(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Webhook")


def _limit(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Limits")


def serve(
    broker: Annotated[
        str | None,
        Option(metavar="URL", help="mqtt://, mqtts://, or nats:// for a cluster; else embedded."),
    ] = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the embedded broker.")
    ] = "127.0.0.1:1883",
    http: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the dashboard, API and metrics.")
    ] = "127.0.0.1:8080",
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Without it, nothing survives a restart.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            help=f"Analysis processes; else one a usable core, up to {MOST_DEFAULT_WORKERS}.",
        ),
    ] = None,
    prefix: Annotated[str, Option(help="First level of every topic.")] = "ecg",
    log_format: Annotated[LogFormat, Option(case_sensitive=False)] = LogFormat.text,
    silent_after: Annotated[
        float, Option(metavar="S", help="Alert after this silence.")
    ] = ServiceConfig.silent_s,
    poor_signal_after: options.PoorSignalAfter = Settings.poor_signal_s,
    min_rate: options.MinRate = Settings.min_rate_bpm,
    max_rate: options.MaxRate = Settings.max_rate_bpm,
    hop: options.Hop = Settings.hop_s,
    model: options.ModelChoice = "default",
    serial_model: options.SerialModel = "serial",
    hrv_model: options.HrvModel = "hrv",
    features: options.Features = False,
    publish: Annotated[
        str | None, _cluster("URL", "The MQTT broker for all that goes out.")
    ] = None,
    partitions: Annotated[
        int | None, _cluster("N", "Of a new cluster, for good; else 64.", min=1, max=4096)
    ] = None,
    replicas: Annotated[
        int | None, _cluster("N", "Of new streams; else 3, or 1 on a lone server.", min=1, max=5)
    ] = None,
    username: Annotated[str | None, _login("The service's account.", "NAME")] = None,
    password_file: Annotated[Path | None, _login("Or set STREAMER_PASSWORD.")] = None,
    ca_file: Annotated[Path | None, _login("Trust this, not the system's authorities.")] = None,
    cert_file: Annotated[Path | None, _login("A client certificate.")] = None,
    key_file: Annotated[Path | None, _login("Its key.")] = None,
    token_file: Annotated[Path | None, _access("HTTP's token. Or set STREAMER_TOKEN.")] = None,
    accounts: Annotated[Path | None, _access("The embedded broker's users, as TOML.")] = None,
    server_cert: Annotated[Path | None, _access("Serve both with TLS.")] = None,
    server_key: Annotated[Path | None, _access("The certificate's key.")] = None,
    allow_anonymous: Annotated[
        bool, _access("Listen beyond loopback without credentials.", "--allow-anonymous")
    ] = False,
    http_names: Annotated[
        str, _access("Without a token, HTTP answers under these host names too: A,B.")
    ] = "",
    webhook: Annotated[str | None, _hook("URL", "Post each change of an alert here.")] = None,
    webhook_token_file: Annotated[
        Path | None, _hook("FILE", "Sent as a bearer token. Or set STREAMER_WEBHOOK_TOKEN.")
    ] = None,
    webhook_repeat: Annotated[
        float, _hook("S", "Repeat an urgent alert this often, until it is acknowledged.")
    ] = Hook.repeat_s,
    max_devices: Annotated[
        int, _limit("N", "Further devices are refused.")
    ] = ServiceConfig.max_devices,
    max_backlog_mb: Annotated[
        float, _limit("MB", "With more on disk to analyse, the broker is held back.")
    ] = ServiceConfig.max_backlog_mb,
    keep_days: Annotated[
        float, _limit("DAYS", "Keep history, and devices that have left, this long.")
    ] = ServiceConfig.keep_days,
    keep_rows: Annotated[
        int, _limit("N", "Keep this many results, and as many changes of alerts.")
    ] = ServiceConfig.keep_rows,
    keep_strips: Annotated[
        int, _limit("N", "Keep the strips of this many cleared clinical alerts, and technical.")
    ] = ServiceConfig.keep_strips,
    keepalive: Annotated[
        int, _limit("S", "Reconnect after twice this without a word from the broker.")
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
        hook_token = read_secret(webhook_token_file, "STREAMER_WEBHOOK_TOKEN")
        chosen = ServiceConfig(
            broker=mqtt,
            cluster=cluster,
            listen=Address.parse(listen),
            http=Address.parse(http),
            accounts=read_accounts(accounts) if accounts else None,
            certificate=Certificate.of(server_cert, server_key),
            token=read_secret(token_file, "STREAMER_TOKEN"),
            allow_anonymous=allow_anonymous,
            http_names=tuple(http_names.lower().replace(",", " ").split()),
            hook=Hook(webhook.strip(), hook_token, webhook_repeat) if webhook else None,
            state=state,
            topics=Topics(prefix),
            workers=default_workers() if workers is None else workers,
            max_devices=max_devices,
            max_backlog_mb=max_backlog_mb,
            keep_days=keep_days,
            keep_rows=keep_rows,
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


def _fail(error: Exception, status: int) -> typer.Exit:
    _log.error("%s", error)
    return typer.Exit(status)
