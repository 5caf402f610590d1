"""One run: send frames on time, wait for the results, and then discharge the devices."""

import time
from collections import deque
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from threading import Event

import psutil

from device_sim.load.connection import BrokerConnection, BrokerFailure, Message
from device_sim.load.delays import DelayHistogram
from device_sim.load.discharging import discharge, discharge_all
from device_sim.load.plan import Plan, Sender, schedule
from device_sim.load.receipts import ReceiptTracker
from device_sim.load.report import Limits, Report, Simulator, find_failures
from device_sim.load.scraper import MetricsScraper, Scrape
from device_sim.load.tracker import WindowTracker
from device_sim.load.usage import Usage, measure_usage, scrape_times_s
from streamer.protocol.topics import Topics

_UNCONFIRMED_BYTES, _UNCONFIRMED_MESSAGES = 64 << 20, 20_000
_SEND_S = 0.05  # the longest time between polls, so that results are read while catching up
_ANNOUNCEMENT_TIMEOUT_S = 2.0
_ASK_AGAIN_S = 5.0  # the service promises a receipt within this time
_LEAVES_AFTER_S = 10.0  # sooner than a device that has finished would count as silent


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What all runs of one load test share.

    `base` is the scrape from before the first run. `signal` describes, for the report, what the
    devices send. With `own_connections`, each device sends on a connection of its own.
    """

    connection: BrokerConnection
    scraper: MetricsScraper
    base: Scrape | None
    limits: Limits
    signal: str
    own_connections: bool
    interrupted: Event


def listen(connection: BrokerConnection, topics: Topics) -> float | None:
    """Subscribe to results and errors. Return the hop that a running service announces, if any."""
    hops_s: list[float] = []

    def on_message(_topic: str, message: Message) -> None:
        if message.get("online") and isinstance(hop_s := message.get("hop_s"), int | float):
            hops_s.append(hop_s)

    connection.listener = on_message
    connection.subscribe(topics.service("+"), qos=0)
    connection.wait_until(lambda: hops_s, _ANNOUNCEMENT_TIMEOUT_S)
    connection.subscribe(topics.of("+", "results"), qos=1)
    connection.subscribe(topics.of("+", "errors"), qos=0)
    return hops_s[-1] if hops_s else None


class Run:
    """One run of the load test. Within `connected`, call `measure` once, and then `clean_up`."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._setup = setup
        self._plan = plan
        self._senders = [Sender(plan, number) for number in range(plan.devices)]
        self._tracker = WindowTracker(plan, self._senders)
        self._receipts = ReceiptTracker(self._senders)
        self._finished: deque[Sender] = deque()
        self._discharged: set[str] = set()
        self._lateness = DelayHistogram()
        self._has_fallen_behind = False
        self._max_unconfirmed = min(_UNCONFIRMED_MESSAGES, _UNCONFIRMED_BYTES // plan.frame_bytes)
        self._start, self._start_us = 0.0, 0

    def connected(self) -> AbstractContextManager[None]:
        """Open the devices' own connections, if they have any. Each reads its own receipts."""
        names = [sender.name for sender in self._senders] * self._setup.own_connections
        topic_of = partial(self._plan.topics.of, channel="receipts")
        return self._setup.connection.connected(names, topic_of if self._plan.receipt_s else None)

    def measure(self) -> Report:
        self._start, self._start_us = time.monotonic(), time.time_ns() // 1000
        setup, tracker, stops = self._setup, self._tracker, []
        setup.connection.listener = self._on_message
        cpu_s, stolen_s = time.process_time(), _stolen_s()
        with setup.scraper.watch(
            self._start + at_s for at_s in scrape_times_s(self._plan)
        ) as scrapes:
            try:
                self._send()
                if tracker.received or self._is_all_sent():
                    self._await_the_rest()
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
        """Return whether the service has confirmed that the remaining devices are discharged."""
        setup, gone = self._setup, self._discharged
        closing = {
            sender.name: None if sender.is_finished else sender.closing_frame(self._start_us)
            for sender in self._senders
            if sender.sent and sender.name not in gone
        }
        online, topics = self._tracker.answered - gone, self._plan.topics
        return discharge_all(
            setup.connection, topics, closing, online, timeout_s, setup.interrupted
        )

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
                self._discharge_finished(polled_s)
            connection.publish(sender.topic, sender.next_frame(self._start_us), sender.name)
            self._lateness.add(now_s - due_s)
            if sender.asks_receipt(sender.sent):
                self._receipts.add_request(sender)
            if sender.is_finished:
                self._finished.append(sender)

    def _discharge_finished(self, now_s: float) -> None:
        """Let devices leave one by one, as they came. One that still lacks something stays."""
        finished, topics = self._finished, self._plan.topics
        while finished and finished[0].due_s(finished[0].sent) + _LEAVES_AFTER_S < now_s:
            name = finished.popleft().name
            if self._tracker.has_all(name) and name not in self._receipts.awaited:
                discharge(self._setup.connection, topics, name)
                self._discharged.add(name)

    def _await_the_rest(self) -> None:
        """Wait for the last results and receipts. A receipt may get lost, so it is asked for
        again, but no signal is sent twice."""
        setup, expected, awaited = self._setup, self._tracker.expected, self._receipts.awaited
        until_s = self._now_s() + setup.limits.wait_s

        def is_over() -> bool:
            is_complete = self._tracker.received >= expected and not awaited
            return is_complete or setup.interrupted.is_set() or self._now_s() > until_s

        while not setup.connection.wait_until(is_over, _ASK_AGAIN_S):
            for name, sender in awaited.items():
                setup.connection.publish(sender.topic, sender.asking_frame(self._start_us), name)

    def _on_message(self, topic: str, message: Message) -> None:
        device, channel = self._plan.topics.split(topic)
        if channel == "results":
            self._tracker.add_result(device, message, self._now_s())
        elif channel == "receipts":
            self._receipts.add_receipt(device, message, self._now_s())
        elif channel == "errors":
            self._tracker.add_error(device, message)

    def _now_s(self) -> float:
        return time.monotonic() - self._start

    def _is_all_sent(self) -> bool:
        return all(sender.is_finished for sender in self._senders)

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
        receipts = self._receipts.receipts() if plan.receipt_s else None
        failures = find_failures(windows, latency_s, simulator, limits, receipts) + stops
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
            stagger_s=plan.spread_s,
            connections=plan.devices if self._setup.own_connections else 1,
            windows=windows,
            latency_s=latency_s,
            receipts=receipts,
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
