"""The workers' counts and timings, on their way into the metrics."""

from collections import defaultdict

from streamer.service.metrics import Metrics
from streamer.service.runtime.histograms import observe_all
from streamer.service.worker.work import BatchResult


class Tally:
    """Counters rise at once. Timings are many, so they gather until `flush` or a scrape."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._timings_s: defaultdict[str, list[float]] = defaultdict(list)
        metrics.before_scrape.append(self.flush)

    def add(self, reply: BatchResult) -> None:
        for (metric, label), number in reply.counts.items():
            getattr(self._metrics, metric).labels(label).inc(number)
        for stage, timings_s in reply.timings_s.items():
            self._timings_s[stage] += timings_s

    def flush(self) -> None:
        while self._timings_s:
            stage, timings_s = self._timings_s.popitem()
            observe_all(self._metrics.stages.labels(stage), timings_s)
