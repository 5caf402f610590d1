"""The service's Prometheus metrics. None of them names a device or a patient."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Literal, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from streamer.dsp.timing import STAGES
from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.errors import CODES
from streamer.service.runtime.usage import ProcessUsage

_log = logging.getLogger(__name__)

DamagedItem = Literal[
    "checkpoint",
    "display_state",
    "log_entry",
    "device_summary",
    "outbox_message",
    "history_row",
    "alert_evidence",
    "database",
    "partition_state",
    "archive_file",
    "key_value",
]

_FRAME_LABELS = (
    *("accepted", "backfill", "duplicate", "late"),
    *("invalid", "refused", "dropped", "failed"),
)
_STAGE_BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 1.0)
_LATENCY_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)


class Metrics:
    """The metrics of one service. Every known label starts at zero, so that rates are defined."""

    def __init__(self) -> None:
        self.before_scrape: list[Callable[[], None]] = []
        """Each brings some metrics up to date."""
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.processes = ProcessUsage()
        registry.register(self.processes)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"ecg_{name}", text, labels, registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"ecg_{name}", text, labels, registry=registry)

        self.frames = counter("frames", "Frames received", "outcome")
        self.windows = counter("windows", "Windows analysed", "quality")
        self.late_windows = counter("late_windows", "Windows completed by backfill", "quality")
        self.alerts = counter("alerts", "Alerts raised", "kind")
        self.errors = counter("errors", "Messages refused", "code")
        self.open_alerts = gauge("alerts_open", "Alerts not yet cleared", "kind")
        self.reviews = gauge("alerts_reviewed", "Alerts by their latest verdict", "kind", "verdict")
        self.false_share = gauge(
            "alerts_false_ratio", "Of the alerts found true or false, the share found false", "kind"
        )
        self.active_devices = gauge("devices_active", "Devices that are sending")
        self.known_devices = gauge("devices_known", "Devices that count against --max-devices")

        self.ready = gauge("ready", "1 while subscribed and able to analyse")
        self.connected = gauge("broker_connected", "1 while subscribed")
        self.backlog = gauge("backlog_seconds", "How long the oldest unanalysed message has waited")
        self.backlog_bytes = gauge("backlog_bytes", "Size of the messages not yet analysed")
        self.delay = gauge("delay_seconds", "How far the analysis is behind, for the worst device")
        self.late_devices = gauge("devices_late", "Devices whose results are late")
        self.busy = gauge("busy_ratio", "Time that a process runs or waits for a core", "role")
        self.cpu_wait = gauge("cpu_wait_ratio", "Time that a process waits for a core", "role")
        self.backpressure = gauge("backpressure", "1 while the backlog is at its limit")
        self.in_flight_limit = gauge(
            "broker_inflight_limit", "Unacknowledged messages that the broker allows; 0 if unknown"
        )
        self.throttled = counter(
            "broker_throttled_seconds",
            "Time in which the broker's in-flight limit delayed messages",
        )
        self.worker_restarts = counter("worker_restarts", "Workers that died or hung")
        self.partitions = gauge("partitions_owned", "Partitions that this instance owns")
        self.unowned = gauge("partitions_unowned", "Partitions that no live instance owns")

        self.storage_ok = gauge("storage_ok", "0 while the state cannot be opened or written")
        self.free_bytes = gauge("state_free_bytes", "Free space on the state folder's disk")
        self._damaged = counter("damaged_items", "Stored items that could not be read", "item")

        self.archive_ok = gauge("archive_ok", "0 while the archive cannot be written")
        self.archive_ok.set(1)
        self.archive_bytes = gauge("archive_bytes", "Size of the archive")
        self.archive_age = gauge("archive_oldest_seconds", "Age of the archive's oldest file")
        self.archive_waiting = gauge("archive_waiting_files", "Files not yet in the archive")
        self.archive_shortened = gauge(
            "archive_shortened", "1 for a day after files were deleted early, for lack of room"
        )
        self.archive_dropped = counter(
            "archive_dropped_seconds", "Live signal that was analysed, but could not be kept"
        )
        self.backfill_waiting = gauge("backfill_waiting_seconds", "Late signal not yet analysed")
        self.backfill_failures = counter("backfill_failures", "Jobs on late signal given up")
        self._damaged_files: set[str] = set()

        self.logins = counter("logins", "Attempts to sign in", "outcome")
        self.users_file_ok = gauge("users_file_ok", "0 while the users' file cannot be read")
        self.users_file_ok.set(1)
        self.erasure_age = gauge("erasure_age_seconds", "Age of the oldest unfinished erasure")

        self.sink_messages = counter("sink_messages", "Messages given to a sink", "sink", "outcome")
        self.sink_waiting = gauge("sink_waiting", "Messages not yet delivered", "sink")
        self.mqtt_waiting = gauge("outbox_messages", "Messages not yet confirmed by the broker")
        self.webhook_calls = counter("webhook_calls", "Calls of the webhook", "outcome")
        self.webhook_waiting = gauge("webhook_waiting", "Alerts not yet delivered to the webhook")
        self.escalations = counter("escalations", "Attempts at a step of an escalation", "outcome")

        self.stages = Histogram(
            "ecg_stage_seconds",
            "Time spent in one stage of the analysis",
            ["stage"],
            buckets=_STAGE_BUCKETS_S,
            registry=registry,
        )
        self.latency = Histogram(
            "ecg_result_latency_seconds",
            "Time from the frame that completes a window to the publication of its result",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        for metric, labels in (
            (self.frames, _FRAME_LABELS),
            (self.errors, CODES),
            (self.busy, ("main", "worker")),
            (self.cpu_wait, ("main", "worker")),
            (self.webhook_calls, ("delivered", "failed", "refused")),
            (self.escalations, ("delivered", "failed")),
            (self.logins, ("accepted", "failed", "throttled")),
            (self.windows, ("ok", "poor")),
            (self.late_windows, ("ok", "poor")),
            (self.alerts, ALERT_KINDS),
            (self.open_alerts, ALERT_KINDS),
            (self._damaged, get_args(DamagedItem)),
            (self.stages, ("journal", "decode", *STAGES, "views")),
        ):
            for label in labels:
                metric.labels(label)
        for outcome in ("failed", "dropped"):
            self.sink_messages.labels("fhir", outcome)

    def time_stage(self, stage: str) -> AbstractContextManager[object]:
        """Return a context manager that times one run of a stage."""
        return self.stages.labels(stage).time()

    def report_damage(self, item: DamagedItem, consequence: str) -> None:
        """Count and log a stored item that could not be read."""
        self._damaged.labels(item).inc()
        _log.error("damaged %s: %s", item.replace("_", " "), consequence)

    def report_damaged_file(self, key: str) -> None:
        """Report one of the archive's files, once. Its key names a device, so it is not logged."""
        if key not in self._damaged_files:
            self._damaged_files.add(key)
            self.report_damage(
                "archive_file", "what cannot be read is a gap. Run 'streamer salvage'"
            )

    def totals(self) -> dict[str, float]:
        """Return the figures that the service publishes in its `_service` message."""
        return {
            "devices_active": _total(self.active_devices),
            "alerts_open": _total(self.open_alerts),
            "frames_total": _total(self.frames),
            "windows_total": _total(self.windows),
            "backlog_seconds": round(_total(self.backlog), 3),
        }

    def render(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        for update in self.before_scrape:
            update()
        return generate_latest(self._registry)


def _total(metric: Counter | Gauge) -> float:
    samples = (sample for family in metric.collect() for sample in family.samples)
    return sum(sample.value for sample in samples if not sample.name.endswith("_created"))
