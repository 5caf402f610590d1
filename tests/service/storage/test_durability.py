"""Whatever is killed or restarted, the output is that of an undisturbed monitor."""

import random
import time
from functools import cache

import psutil

from streamer import Alert, Command, Monitor, Profile
from tests.brokers import is_listening, wait_for
from tests.support import changes, frames_of, push_all, simulated

DEVICES = [f"bed-{number}" for number in range(8)]
SECONDS = 200


@cache
def script(with_commands):
    """Return the messages of each second, and each device's events."""
    seconds, events = [[] for _ in range(SECONDS)], {device: [] for device in DEVICES}
    for number, device in enumerate(DEVICES):
        episode_s = (70 + 5 * number, 120 + 5 * number) if number < 6 else None
        signal = simulated(SECONDS, 250, seed=number, episode_s=episode_s)
        monitor = Monitor(device)
        for second, frame in enumerate(frames_of(signal, 250, 250, time_us=10**15)):
            seconds[second].append((device, "frames", frame))
            events[device] += monitor.push(frame)
            if not with_commands:
                continue
            if second == 0 or (number, second) == (0, 130):
                profile = {"patient": f"since {second}"}
                seconds[second].append((device, "profile", profile, True))
                events[device] += monitor.set_profile(Profile(**profile))
            command = None
            if (number, second) in ((1, 130), (2, 135)) or (number == 6 and second % 17 == 16):
                command = {"command": "reset_baseline" if number == 2 else "discharge"}
            elif number == 3 and second % 10 == 0 and monitor.open_alerts:
                command = {"command": "acknowledge", "alert": monitor.open_alerts[-1].id}
            if command:
                seconds[second].append((device, "commands", command))
                events[device] += monitor.execute(Command(**command))
    states = set(changes(e for each in events.values() for e in each if isinstance(e, Alert)))
    assert {("st_episode", "raised"), ("st_episode", "cleared")} <= states
    assert (("st_episode", "acknowledged") in states) == with_commands
    return seconds, events


def post(peer, seconds, pause_s=0.0):
    for messages in seconds:
        for message in messages:
            peer.post(*message)
        time.sleep(pause_s)


def expect_all(peer, events):
    for device in DEVICES:
        peer.expect(device, events[device])
        assert peer.got(device, "errors") == []


def test_twenty_kills_lose_and_change_nothing(mosquitto, serve, connect, tmp_path):
    (seconds, events), rng = script(with_commands=True), random.Random(6)
    port = mosquitto.start().port
    service = serve("--state", tmp_path / "state", broker_port=port).wait_until_ready()
    peer = connect(port)
    for start in range(0, SECONDS, 10):
        # A third of the kills come while it is still starting, and has only the journal running.
        if start % 30 == 20:
            wait_for(lambda: service.metric("ecg_broker_connected"), "the subscription")
        else:
            service.wait_until_ready()
        cut = start + rng.randint(1, 9)
        post(peer, seconds[start : cut - 1], rng.uniform(0, 0.1))
        post(peer, seconds[cut - 1 : cut])
        time.sleep(rng.choice((0.003, 0.03, 0.3)) * rng.random())
        service.kill()
        post(peer, seconds[cut : start + 10])
        service.start()
    expect_all(peer, events)
    assert service.log.read_text().count("starting with 8 devices") >= 15


def test_broker_restarts_lose_nothing_that_the_broker_keeps(mosquitto, serve, connect, tmp_path):
    (seconds, events), rng = script(with_commands=False), random.Random(7)
    port = mosquitto.start().port
    service = serve("--state", tmp_path / "state", broker_port=port).wait_until_ready()
    peer = connect(port, session="peer")
    for start in range(0, SECONDS, 50):
        post(peer, seconds[start : start + 40], 0.005)
        time.sleep(rng.uniform(0, 0.2))
        mosquitto.stop()
        wait_for(lambda: service.get("/readyz")[0] == 503, "the loss to be seen")
        mosquitto.start()
        service.wait_until_ready()
        wait_for(peer.client.is_connected, "the gateway")
        post(peer, seconds[start + 40 : start + 50])
    expect_all(peer, events)


def test_kills_with_the_embedded_broker_lose_nothing_and_leave_nothing(serve, connect, tmp_path):
    (seconds, events), rng = script(with_commands=False), random.Random(8)
    service = serve("--state", tmp_path / "state").wait_until_ready()
    peer, children = connect(service.port, session="peer"), []
    for start in range(0, SECONDS, 50):
        children += psutil.Process(service.process.pid).children()
        post(peer, seconds[start : start + 40], 0.002)
        time.sleep(rng.uniform(0, 0.05))
        service.kill()
        service.start().wait_until_ready()
        wait_for(peer.client.is_connected, "the gateway")
        post(peer, seconds[start + 40 : start + 50])
    expect_all(peer, events)
    assert len(children) == 8
    assert all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children)

    (stuck,) = service.children("nats-server")
    stuck.suspend()  # so it cannot end with the service
    service.kill()
    assert is_listening(service.port)
    service.start().wait_until_ready()
    assert not stuck.is_running() or stuck.status() == psutil.STATUS_ZOMBIE


def test_a_restart_keeps_alerts_and_only_a_device_that_stays_away_is_silent(
    mosquitto, serve, connect, tmp_path
):
    port = mosquitto.start().port
    service = serve("--state", tmp_path / "state", broker_port=port).wait_until_ready()
    frames = frames_of(simulated(200, 250, episode_s=(0, 999)), 250, 250)
    (raised,) = (e for e in push_all(Monitor("stays"), frames[:40]) if isinstance(e, Alert))
    peer = connect(port)
    peer.stream("stays", frames[:40])
    peer.stream("leaves", frames[:1])
    peer.wait("stays", "alerts")
    peer.send("stays", "commands", {"command": "acknowledge", "alert": raised.id, "by": "Ada"})
    peer.wait("stays", "alerts", 2)
    assert service.stop() == 0
    assert peer.got("stays", "status")[-1]["online"] is False

    mosquitto.stop()
    mosquitto.forget()
    service.command += ["--silent-after", "3"]
    service.start().wait_for_problem("cannot reach")
    time.sleep(3)
    peer = connect(mosquitto.start().port)
    service.wait_until_ready()
    (status,) = peer.wait("stays", "status")
    assert (status["online"], status["alerts"][0]["id"]) == (True, raised.id)
    assert status["alerts"][0]["evidence"]["acknowledged_by"] == "Ada"
    assert service.metric('ecg_alerts_open{kind="ischemia_pattern"}') == 1
    for frame in frames[40:]:
        if peer.got("leaves", "alerts"):
            break
        peer.stream("stays", [frame])
        time.sleep(0.1)
    assert [alert["kind"] for alert in peer.got("leaves", "alerts")] == ["device_silent"]
    assert peer.got("stays", "alerts") == []
    assert peer.got("stays", "results")[0]["start_s"] == 30
