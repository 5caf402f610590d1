"""One run: send on time, wait for the results, and take the devices away again."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any

import psutil

from device_sim.load.delays import Delays
from device_sim.load.ledger import Ledger
from device_sim.load.link import BrokerFailure, Link
from device_sim.load.meter import Meter, Reading
from device_sim.load.plan import Plan, Sender, schedule
from device_sim.load.report import Limits, Report, Simulator, find_failures
from device_sim.load.usage import Usage, measure_usage
from streamer.protocol.topics import Topics

_UNCONFIRMED_BYTES, _UNCONFIRMED_MESSAGES = 64 << 20, 20_000
_READINGS, _LEAST_INTERVAL_S = 60, 5.0  # each costs the service some milliseconds
_SEND_S = 0.05  # at one go, so that results are still read while it catches up
_ANNOUNCED_S = 2.0
_HASTY_S = 2.0  # the patience after Ctrl-C
_DISCHARGE = b'{"command": "discharge"}'


@dataclass(frozen=True, kw_only=True)
class Rig:
    """What the runs of one test share. `base` was read before the first; `signal` says what the
    tapes hold."""

    link: Link
    meter: Meter
    base: Reading | None
    limits: Limits
    signal: str
    interrupted: Event


def listen(link: Link, topics: Topics) -> float | None:
    """Subscribe to the output, and return the hop that a running service announces, if one does."""
    hops_s: list[float] = []

    def note(_topic: str, message: dict[str, Any]) -> None:
        if message.get("online") and isinstance(hop_s := message.get("hop_s"), int | float):
            hops_s.append(hop_s)

    link.listener = note
    link.subscribe(topics.service("+"), qos=0)
    link.wait_until(lambda: hops_s, _ANNOUNCED_S)
    link.subscribe(topics.of("+", "results"), qos=1)
    link.subscribe(topics.of("+", "errors"), qos=0)
    return hops_s[-1] if hops_s else None


class Run:
    """Call `measure` once, and then `clear_away`."""

    def __init__(self, rig: Rig, plan: Plan) -> None:
        self._rig = rig
        self._plan = plan
        self._senders = [Sender(plan, number) for number in range(plan.devices)]
        self._ledger = Ledger(plan, self._senders)
        self._lateness = Delays()
        self._has_fallen_behind = False
        self._room = min(_UNCONFIRMED_MESSAGES, _UNCONFIRMED_BYTES // plan.frame_bytes)
        self._start, self._start_us = time.monotonic(), time.time_ns() // 1000

    def measure(self) -> Report:
        rig, ledger, stops = self._rig, self._ledger, []
        rig.link.listener = self._note
        cpu_s, stolen_s = time.process_time(), _stolen_s()
        with rig.meter.watch(self._start + at_s for at_s in self._reading_times_s()) as readings:
            try:
                self._send()
                expected = ledger.expected
                rig.link.wait_until(
                    lambda: ledger.received >= expected or rig.interrupted.is_set(),
                    rig.limits.wait_s if ledger.received or self._is_all_sent() else 0,
                )
            except BrokerFailure as failure:
                stops.append(str(failure))
            cpu_cores = (time.process_time() - cpu_s) / self._now_s()
            stolen_cores = (_stolen_s() - stolen_s) / self._now_s()
        if rig.interrupted.is_set():
            stops.append("interrupted: windows that were on their way count as lost")
        elif not self._is_all_sent():
            stops.append("the run was cut short")
        return self._report(stops, cpu_cores, stolen_cores, readings)

    def clear_away(self, patience_s: float) -> bool:
        """End the sessions and discharge the devices. Tell whether the service has done that,
        and so has nothing of this run left to analyse."""
        link, topics, online = self._rig.link, self._plan.topics, self._ledger.answered
        started = time.monotonic()

        def wait_until(condition: Callable[[], bool]) -> bool:
            def is_over() -> bool:
                limit_s = _HASTY_S if self._rig.interrupted.is_set() else patience_s
                return time.monotonic() - started > limit_s

            link.wait_until(lambda: condition() or is_over(), patience_s)
            return condition()

        def note(topic: str, status: dict[str, Any]) -> None:
            if status.get("online") is False and status.get("latest") is None:
                online.discard(topics.split(topic)[0])

        with suppress(BrokerFailure), link.subscribed(topics.of("+", "status")):
            link.listener = note
            for sender in filter(lambda sender: sender.sent, self._senders):
                if not wait_until(lambda: link.unconfirmed < 2 * _UNCONFIRMED_MESSAGES):
                    return False
                if not sender.is_finished:
                    link.publish(sender.topic, sender.farewell(self._start_us))
                link.publish(topics.of(sender.name, "commands"), _DISCHARGE)
            return wait_until(lambda: not link.unconfirmed and not online)
        return False

    def _send(self) -> None:
        """Stop early if no service answers, or if the sending is hopelessly late."""
        link, wait_s = self._rig.link, self._rig.limits.wait_s
        answer_by_s = min(sender.completed_s(0) for sender in self._senders) + wait_s
        polled_s = 0.0
        for due_s, sender in schedule(self._plan, self._senders):
            while (
                (now_s := self._now_s()) < due_s
                or link.unconfirmed >= self._room
                or now_s - polled_s > _SEND_S
            ):
                self._has_fallen_behind = now_s - due_s > max(wait_s, self._rig.limits.lateness_s)
                is_unanswered = now_s > answer_by_s and not self._ledger.received
                if self._has_fallen_behind or is_unanswered or self._rig.interrupted.is_set():
                    return
                link.poll()
                polled_s = self._now_s()
            link.publish(sender.topic, sender.next_frame(self._start_us))
            self._lateness.add(now_s - due_s)

    def _note(self, topic: str, message: dict[str, Any]) -> None:
        device, channel = self._plan.topics.split(topic)
        if channel == "results":
            self._ledger.note_result(device, message, self._now_s())
        elif channel == "errors":
            self._ledger.note_error(device, message)

    def _now_s(self) -> float:
        return time.monotonic() - self._start

    def _is_all_sent(self) -> bool:
        return all(sender.is_finished for sender in self._senders)

    def _reading_times_s(self) -> list[float]:
        """Evenly spaced, with one at each end of the steady part."""
        low_s, high_s = self._plan.steady_s
        interval_s = max(_LEAST_INTERVAL_S, high_s / _READINGS)
        times_s = {0.0, high_s}
        for start_s, stop_s in ((0, min(low_s, high_s)), (low_s, high_s)):
            count = math.ceil((stop_s - start_s) / interval_s)
            times_s.update(start_s + (stop_s - start_s) * n / count for n in range(count))
        return sorted(times_s)

    def _report(
        self, stops: list[str], cpu_cores: float, stolen_cores: float, readings: list[Reading]
    ) -> Report:
        plan, limits, lateness_s = self._plan, self._rig.limits, self._lateness.percentiles()
        is_late = lateness_s is not None and lateness_s.p99 > limits.lateness_s
        simulator = Simulator(
            frames_planned=plan.devices * plan.n_frames,
            frames_sent=sum(sender.sent for sender in self._senders),
            cpu_cores=cpu_cores,
            stolen_cores=stolen_cores,
            lateness_s=lateness_s,
            kept_up=not (is_late or self._has_fallen_behind),
        )
        windows, latency_s = self._ledger.windows(), self._ledger.latency.percentiles()
        failures = find_failures(windows, latency_s, simulator, limits) + stops
        usage, usage_unknown = self._usage(readings)
        tapes = plan.tapes[: plan.devices]
        return Report(
            passed=not failures,
            failures=failures,
            devices=plan.devices,
            duration_s=plan.n_frames * plan.frame_s,
            signal=self._rig.signal,
            leads=sorted({len(tape.leads) for tape in tapes}),
            fs_hz=sorted({tape.fs_hz for tape in tapes}),
            frame_s=plan.frame_s,
            hop_s=plan.hop_s,
            windows=windows,
            latency_s=latency_s,
            errors=dict(self._ledger.errors),
            simulator=simulator,
            usage=usage,
            usage_unknown=usage_unknown,
        )

    def _usage(self, readings: list[Reading]) -> tuple[Usage | None, str | None]:
        if self._rig.base is None or len(readings) < 2:
            return None, self._rig.meter.problem or "the run was too short"
        if not self._is_all_sent():
            return None, "the run was cut short"
        try:
            return measure_usage(self._plan, self._rig.base, readings, self._start), None
        except ValueError as error:
            return None, str(error)


def _stolen_s() -> float:
    """Return the CPU time that a hypervisor has withheld. Only Linux counts it."""
    return float(getattr(psutil.cpu_times(), "steal", 0))
