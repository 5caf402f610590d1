"""One run: send frames on time, wait for the results, and then discharge the devices."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any

import psutil

from device_sim.load.connection import BrokerConnection, BrokerFailure
from device_sim.load.delays import DelayHistogram
from device_sim.load.plan import Plan, Sender, schedule
from device_sim.load.report import Limits, Report, Simulator, find_failures
from device_sim.load.scraper import MetricsScraper, Scrape
from device_sim.load.tracker import WindowTracker
from device_sim.load.usage import Usage, measure_usage
from streamer.protocol.topics import Topics

_UNCONFIRMED_BYTES, _UNCONFIRMED_MESSAGES = 64 << 20, 20_000
_MAX_SCRAPES, _MIN_INTERVAL_S = 60, 5.0  # a scrape costs the service some milliseconds
_SEND_S = 0.05  # the longest time between polls, so that results are read while catching up
_ANNOUNCEMENT_TIMEOUT_S = 2.0
_TIMEOUT_AFTER_CTRL_C_S = 2.0
_DISCHARGE = b'{"command": "discharge"}'


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What all runs of one load test share.

    `base` is the scrape from before the first run. `signal` describes, for the report, what the
    devices send.
    """

    connection: BrokerConnection
    scraper: MetricsScraper
    base: Scrape | None
    limits: Limits
    signal: str
    interrupted: Event


def listen(connection: BrokerConnection, topics: Topics) -> float | None:
    """Subscribe to results and errors. Return the hop that a running service announces, if any."""
    hops_s: list[float] = []

    def on_message(_topic: str, message: dict[str, Any]) -> None:
        if message.get("online") and isinstance(hop_s := message.get("hop_s"), int | float):
            hops_s.append(hop_s)

    connection.listener = on_message
    connection.subscribe(topics.service("+"), qos=0)
    connection.wait_until(lambda: hops_s, _ANNOUNCEMENT_TIMEOUT_S)
    connection.subscribe(topics.of("+", "results"), qos=1)
    connection.subscribe(topics.of("+", "errors"), qos=0)
    return hops_s[-1] if hops_s else None


class Run:
    """One run of the load test. Call `measure` once, and then `clean_up`."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._setup = setup
        self._plan = plan
        self._senders = [Sender(plan, number) for number in range(plan.devices)]
        self._tracker = WindowTracker(plan, self._senders)
        self._lateness = DelayHistogram()
        self._has_fallen_behind = False
        self._max_unconfirmed = min(_UNCONFIRMED_MESSAGES, _UNCONFIRMED_BYTES // plan.frame_bytes)
        self._start, self._start_us = time.monotonic(), time.time_ns() // 1000

    def measure(self) -> Report:
        setup, tracker, stops = self._setup, self._tracker, []
        setup.connection.listener = self._on_message
        cpu_s, stolen_s = time.process_time(), _stolen_s()
        with setup.scraper.watch(self._start + at_s for at_s in self._scrape_times_s()) as scrapes:
            try:
                self._send()
                expected = tracker.expected
                setup.connection.wait_until(
                    lambda: tracker.received >= expected or setup.interrupted.is_set(),
                    setup.limits.wait_s if tracker.received or self._is_all_sent() else 0,
                )
            except BrokerFailure as failure:
                stops.append(str(failure))
            cpu_cores = (time.process_time() - cpu_s) / self._now_s()
            stolen_cores = (_stolen_s() - stolen_s) / self._now_s()
        if setup.interrupted.is_set():
            stops.append("interrupted: windows that were on their way count as lost")
        elif not self._is_all_sent():
            stops.append("the run was cut short")
        return self._report(stops, cpu_cores, stolen_cores, scrapes)

    def clean_up(self, timeout_s: float) -> bool:
        """End the sessions and discharge the devices.

        Return whether the service confirmed that, and so has nothing of this run left to analyse.
        """
        connection, topics, online = (
            self._setup.connection,
            self._plan.topics,
            self._tracker.answered,
        )
        started = time.monotonic()

        def wait_until(condition: Callable[[], bool]) -> bool:
            def is_over() -> bool:
                limit_s = _TIMEOUT_AFTER_CTRL_C_S if self._setup.interrupted.is_set() else timeout_s
                return time.monotonic() - started > limit_s

            connection.wait_until(lambda: condition() or is_over(), timeout_s)
            return condition()

        def on_message(topic: str, status: dict[str, Any]) -> None:
            if status.get("online") is False and status.get("latest") is None:
                online.discard(topics.split(topic)[0])

        with suppress(BrokerFailure), connection.subscribed(topics.of("+", "status")):
            connection.listener = on_message
            for sender in filter(lambda sender: sender.sent, self._senders):
                if not wait_until(lambda: connection.unconfirmed < 2 * _UNCONFIRMED_MESSAGES):
                    return False
                if not sender.is_finished:
                    connection.publish(sender.topic, sender.closing_frame(self._start_us))
                connection.publish(topics.of(sender.name, "commands"), _DISCHARGE)
            return wait_until(lambda: not connection.unconfirmed and not online)
        return False

    def _send(self) -> None:
        """Send every frame when it is due. Stop if no service answers, or if far behind."""
        connection, wait_s = self._setup.connection, self._setup.limits.wait_s
        answer_by_s = min(sender.completed_s(0) for sender in self._senders) + wait_s
        polled_s = 0.0
        for due_s, sender in schedule(self._plan, self._senders):
            while (
                (now_s := self._now_s()) < due_s
                or connection.unconfirmed >= self._max_unconfirmed
                or now_s - polled_s > _SEND_S
            ):
                self._has_fallen_behind = now_s - due_s > max(wait_s, self._setup.limits.lateness_s)
                is_unanswered = now_s > answer_by_s and not self._tracker.received
                if self._has_fallen_behind or is_unanswered or self._setup.interrupted.is_set():
                    return
                connection.poll()
                polled_s = self._now_s()
            connection.publish(sender.topic, sender.next_frame(self._start_us))
            self._lateness.add(now_s - due_s)

    def _on_message(self, topic: str, message: dict[str, Any]) -> None:
        device, channel = self._plan.topics.split(topic)
        if channel == "results":
            self._tracker.add_result(device, message, self._now_s())
        elif channel == "errors":
            self._tracker.add_error(device, message)

    def _now_s(self) -> float:
        return time.monotonic() - self._start

    def _is_all_sent(self) -> bool:
        return all(sender.is_finished for sender in self._senders)

    def _scrape_times_s(self) -> list[float]:
        """Return evenly spaced times, including one at each end of the steady part."""
        low_s, high_s = self._plan.steady_s
        interval_s = max(_MIN_INTERVAL_S, high_s / _MAX_SCRAPES)
        times_s = {0.0, high_s}
        for start_s, stop_s in ((0, min(low_s, high_s)), (low_s, high_s)):
            count = math.ceil((stop_s - start_s) / interval_s)
            times_s.update(start_s + (stop_s - start_s) * n / count for n in range(count))
        return sorted(times_s)

    def _report(
        self, stops: list[str], cpu_cores: float, stolen_cores: float, scrapes: list[Scrape]
    ) -> Report:
        plan, limits, lateness_s = self._plan, self._setup.limits, self._lateness.percentiles()
        is_late = lateness_s is not None and lateness_s.p99 > limits.lateness_s
        simulator = Simulator(
            frames_planned=plan.devices * plan.n_frames,
            frames_sent=sum(sender.sent for sender in self._senders),
            cpu_cores=cpu_cores,
            stolen_cores=stolen_cores,
            lateness_s=lateness_s,
            kept_up=not (is_late or self._has_fallen_behind),
        )
        windows, latency_s = self._tracker.windows(), self._tracker.latency.percentiles()
        failures = find_failures(windows, latency_s, simulator, limits) + stops
        usage, usage_unknown = self._usage(scrapes)
        signals = plan.signals[: plan.devices]
        return Report(
            passed=not failures,
            failures=failures,
            devices=plan.devices,
            duration_s=plan.n_frames * plan.frame_s,
            signal=self._setup.signal,
            leads=sorted({len(signal.leads) for signal in signals}),
            fs_hz=sorted({signal.fs_hz for signal in signals}),
            frame_s=plan.frame_s,
            hop_s=plan.hop_s,
            windows=windows,
            latency_s=latency_s,
            errors=dict(self._tracker.errors),
            simulator=simulator,
            usage=usage,
            usage_unknown=usage_unknown,
        )

    def _usage(self, scrapes: list[Scrape]) -> tuple[Usage | None, str | None]:
        if self._setup.base is None or len(scrapes) < 2:
            return None, self._setup.scraper.problem or "the run was too short"
        if not self._is_all_sent():
            return None, "the run was cut short"
        try:
            return measure_usage(self._plan, self._setup.base, scrapes, self._start), None
        except ValueError as error:
            return None, str(error)


def _stolen_s() -> float:
    """Return the CPU time that a hypervisor has withheld. Only Linux counts it."""
    return float(getattr(psutil.cpu_times(), "steal", 0))
