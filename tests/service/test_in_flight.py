"""Intake behind a broker that allows few unacknowledged messages."""

import asyncio
import random
import selectors
from contextlib import closing
from types import SimpleNamespace

import pytest

from streamer.service.ingest import intake as intake_module
from tests.brokers import wait_for
from tests.service.test_queues import FRAME, make_intake

SECONDS, COMMIT_S, NETWORK_S = 20, 0.004, 0.001


class SkippingSelector(selectors.SelectSelector):
    """Moves a clock on instead of waiting, so that simulated seconds take no time."""

    now = 1000.0

    def select(self, timeout=None):
        self.now += timeout
        return []


def simulate(monkeypatch, limit, rate_at):
    """Offer `rate_at(t)` frames a second, at random moments. Return what the intake did."""
    selector, rng = SkippingSelector(), random.Random(1)
    run = SimpleNamespace(waiting=0, in_flight=0, commits=0)

    async def append(_entries, _digests):
        run.commits += 1
        await asyncio.sleep(COMMIT_S)

    def deliver(published=0, acknowledged=0):
        run.waiting, run.in_flight = run.waiting + published, run.in_flight - acknowledged
        while run.waiting and run.in_flight < limit:
            run.waiting, run.in_flight = run.waiting - 1, run.in_flight + 1
            intake.receive(frame)

    async def publish():
        writing, began = asyncio.create_task(intake.run()), loop.time()
        while (elapsed_s := loop.time() - began) < SECONDS:
            await asyncio.sleep(rng.expovariate(rate_at(elapsed_s)))
            deliver(published=1)
        writing.cancel()

    with closing(asyncio.SelectorEventLoop(selector)) as loop:
        loop.time = lambda: selector.now
        monkeypatch.setattr(intake_module, "time", SimpleNamespace(monotonic=loop.time, time=float))
        frame = FRAME._replace(acknowledge=lambda: loop.call_later(NETWORK_S, deliver, 0, 1))
        _, intake = make_intake(SimpleNamespace(append=append))
        loop.run_until_complete(publish())
    run.throttled_s = intake._metrics.throttled._value.get()
    return run


@pytest.mark.parametrize("limit", [1, 2, 5, 10, 20, 32])
def test_intake_keeps_up_behind_a_small_limit_and_reports_it(monkeypatch, limit):
    rate = 100 + 25 * limit  # ten commits a second would take only 10 * limit
    run = simulate(monkeypatch, limit, lambda _: rate)
    assert run.waiting < rate / 4
    assert run.throttled_s > SECONDS / 2


@pytest.mark.parametrize(
    "rate_at", [lambda _: 10, lambda _: 50, lambda _: 500, lambda t: 300 if t % 8 > 4 else 15]
)
def test_a_broker_with_room_still_gets_about_ten_commits_a_second(monkeypatch, rate_at):
    run = simulate(monkeypatch, 200, rate_at)
    assert run.commits <= 10.5 * SECONDS
    assert run.waiting == 0 and run.throttled_s < SECONDS / 20


def test_mosquitto_with_one_message_in_flight_is_reported(mosquitto, serve, connect):
    shipped = mosquitto.config.read_text()
    mosquitto.config.write_text(shipped.replace("inflight_messages 200", "inflight_messages 1"))
    service = serve(broker_port=mosquitto.start().port).wait_until_ready()
    peer = connect(mosquitto.port)
    for _ in range(2000):
        peer.post("a", "frames", b"junk")
    wait_for(lambda: service.metric("ecg_broker_inflight_limit") == 1, "the limit to be found")
    assert service.metric("ecg_broker_throttled_seconds_total") > 0
    wait_for(lambda: service.metric('ecg_frames_total{outcome="invalid"}') == 2000, "all frames")
