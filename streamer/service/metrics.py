"""What Prometheus sees. Nothing here names a device or a patient."""

from contextlib import AbstractContextManager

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

_OUTCOMES = ("accepted", "duplicate", "late", "invalid", "refused", "dropped", "failed")
_STAGE_BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 1.0)
_LATENCY_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)


class Metrics:
    """One service's metrics. Every known label starts at zero, so that rates are defined."""

    def __init__(self) -> None:
        own = self._registry = CollectorRegistry()
        ProcessCollector(registry=own)
        self.processes = ProcessUsage()
        own.register(self.processes)
        self.frames = Counter("ecg_frames", "Frames received", ["outcome"], registry=own)
        self.windows = Counter("ecg_windows", "Windows analysed", ["quality"], registry=own)
        self.alerts = Counter("ecg_alerts", "Alerts raised", ["kind"], registry=own)
        self.errors = Counter("ecg_errors", "Messages refused", ["code"], registry=own)
        self.open_alerts = Gauge("ecg_alerts_open", "Alerts not cleared", ["kind"], registry=own)
        self.devices = Gauge("ecg_devices_active", "Devices that are sending", registry=own)
        self.connected = Gauge("ecg_broker_connected", "1 while subscribed", registry=own)
        self.backlog = Gauge(
            "ecg_backlog_seconds", "How long the oldest unhandled message has waited", registry=own
        )
        self.backlog_bytes = Gauge("ecg_backlog_bytes", "Taken in, not analysed", registry=own)
        self.backpressure = Gauge("ecg_backpressure", "1 while the broker is held", registry=own)
        self.outbox = Gauge("ecg_outbox_messages", "Not confirmed by the broker", registry=own)
        self.known_devices = Gauge("ecg_devices_known", "Devices that have a place", registry=own)
        self.ready = Gauge("ecg_ready", "1 while subscribed and able to analyse", registry=own)
        self.storage_ok = Gauge("ecg_storage_ok", "0 for a full disk or damaged file", registry=own)
        self.free_bytes = Gauge("ecg_state_free_bytes", "Room on the state's disk", registry=own)
        self.restarts = Counter("ecg_worker_restarts", "Workers that died or hung", registry=own)
        self.partitions = Gauge("ecg_partitions_owned", "By this instance", registry=own)
        self.unowned = Gauge("ecg_partitions_unowned", "By any live instance", registry=own)
        self.calls = Counter("ecg_webhook_calls", "Calls of the webhook", ["outcome"], registry=own)
        self.uncalled = Gauge("ecg_webhook_waiting", "Alerts not yet delivered", registry=own)
        self.stages = Histogram(
            "ecg_stage_seconds",
            "Time in a stage",
            ["stage"],
            buckets=_STAGE_BUCKETS_S,
            registry=own,
        )
        self.latency = Histogram(
            "ecg_result_latency_seconds",
            "From the frame that completes a window to the publication of its result",
            buckets=_LATENCY_BUCKETS_S,
            registry=own,
        )
        for metric, labels in (
            (self.frames, _OUTCOMES),
            (self.errors, CODES),
            (self.calls, ("delivered", "failed", "refused")),
            (self.windows, ("ok", "poor")),
            (self.alerts, ALERT_KINDS),
            (self.open_alerts, ALERT_KINDS),
            (self.stages, ("journal", "decode", *STAGES, "views")),
        ):
            for label in labels:
                metric.labels(label)

    def time_stage(self, stage: str) -> AbstractContextManager[object]:
        """Return a context manager that times one visit to a stage."""
        return self.stages.labels(stage).time()

    def headline(self) -> dict[str, float]:
        """Return the totals that the service publishes about itself."""
        return {
            "devices_active": _total(self.devices),
            "alerts_open": _total(self.open_alerts),
            "frames_total": _total(self.frames),
            "windows_total": _total(self.windows),
            "backlog_seconds": round(_total(self.backlog), 3),
        }

    def render(self) -> bytes:
        """Return the text exposition format."""
        return generate_latest(self._registry)


def _total(metric: Counter | Gauge) -> float:
    samples = (sample for family in metric.collect() for sample in family.samples)
    return sum(sample.value for sample in samples if not sample.name.endswith("_created"))
