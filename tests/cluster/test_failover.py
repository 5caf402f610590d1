"""Whatever happens to an instance, the output is that of an undisturbed monitor."""

import signal

from tests.brokers import wait_for
from tests.cluster.servers import owned, start_instances
from tests.service.storage.test_durability import DEVICES, expect_all, post, script
from tests.support import frames_of, simulated


def test_an_instance_is_killed(nats, serve, connect):
    (seconds, events), first, second = script(with_commands=True), *start_instances(serve, nats, 2)
    peer, away = connect(nats.port), connect(nats.port, session="away")
    away.close()
    post(peer, seconds[:125], 0.02)
    assert first.metric("ecg_devices_known") and second.metric("ecg_devices_known")
    first.kill()
    post(peer, seconds[125:], 0.02)
    expect_all(peer, events)
    assert owned([second]) == [64]

    # A consumer that was away gets every alert, and a new one each device's status.
    back, newcomer = connect(nats.port, session="away"), connect(nats.port)
    expect_all(back, events)
    for device in DEVICES:
        assert newcomer.wait(device, "status")[-1] == second.json(f"/api/devices/{device}")
    published = list({(a["id"], a["state"]): a for a in peer.got("bed-0", "alerts")}.values())
    assert second.json("/api/alerts?device=bed-0")["alerts"] == published[::-1]
    for alert in second.json("/api/alerts")["alerts"]:
        assert second.json(f"/api/alerts/{alert['id']}")["exhibit"]["strips"]["onset"]


def test_an_instance_is_paused_and_rejoins_as_a_new_member(nats, serve, connect):
    (seconds, events), first, second = script(with_commands=True), *start_instances(serve, nats, 2)
    peer = connect(nats.port)
    post(peer, seconds[:105], 0.02)
    first.process.send_signal(signal.SIGSTOP)
    try:
        post(peer, seconds[105:170], 0.02)
        wait_for(lambda: second.metric("ecg_devices_known") == 8, "the takeover")
        wait_for(lambda: second.metric("ecg_backlog_bytes") == 0, "its replay")
    finally:
        first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "has taken over partition" in first.log.read_text(), "it to notice")
    wait_for(lambda: owned([first, second]) == [32, 32], "it to get its share again")
    post(peer, seconds[170:], 0.02)
    expect_all(peer, events)
    for device in DEVICES:
        ends = [
            status["latest"]["end_s"] for status in peer.got(device, "status") if status["latest"]
        ]
        assert ends == sorted(ends)


def test_an_instance_is_added_and_then_each_is_restarted(nats, serve, connect):
    (seconds, events), instances = script(with_commands=True), start_instances(serve, nats, 2)
    peer = connect(nats.port)
    post(peer, seconds[:60])
    instances.append(serve(**nats.where))
    instances[-1].wait_until_ready()
    post(peer, seconds[60:100], 0.04)
    wait_for(lambda: sorted(owned(instances)) == [21, 21, 22], "even shares")
    for instance, start in zip(instances, (100, 125, 150), strict=True):
        post(peer, seconds[start : start + 10])
        instance.process.terminate()
        post(peer, seconds[start + 10 : start + 25], 0.04)
        assert instance.process.wait(60) == 0
        instance.start().wait_until_ready()
    post(peer, seconds[175:], 0.04)
    expect_all(peer, events)
    wait_for(lambda: sorted(owned(instances)) == [21, 21, 22], "even shares again")
    assert not any("ERROR" in instance.log.read_text() for instance in instances)

    # Each shows the same devices, and can command any device.
    wards = [instance.json("/api/ward")["rows"] for instance in instances]
    assert all(sorted(row["device"] for row in rows) == DEVICES for rows in wards)
    for instance in instances:
        for device in DEVICES[:6]:
            view = instance.json(f"/api/devices/{device}/view")
            assert view["window"]["result"] == peer.got(device, "results")[-1]
    for device in DEVICES:
        command = "POST", f"/api/devices/{device}/commands", '{"command": "discharge"}'
        assert instances[0].ask(*command, {"Content-Type": "application/json"}).status == 200
        assert instances[1].json(f"/api/devices/{device}")["latest"] is None


def test_an_instance_that_cannot_publish_steps_down_and_loses_nothing(
    nats, mosquitto, serve, connect
):
    (seconds, events), (healthy,) = script(with_commands=False), start_instances(serve, nats, 1)
    cut_off = serve(nats=nats.where["nats"], broker_port=mosquitto.start().port)
    wait_for(lambda: owned([healthy, cut_off]) == [32, 32], "even shares")
    mosquitto.stop()
    peer = connect(nats.port)
    post(peer, seconds)
    expect_all(peer, events)
    assert "leaving the devices to the other instances" in cut_off.log.read_text()
    assert cut_off.get("/readyz")[0] == 503


def test_it_waits_for_nats_and_outlasts_its_restart(nats, serve, connect):
    frames = frames_of(simulated(80, 250), 250, 250, last=False)
    connect(nats.port).send("early", "profile", {"patient": "retained"}, retain=True)
    nats.stop()
    service = serve("--partitions", 4, "--silent-after", 8, **nats.where)
    service.wait_for_problem("cannot reach NATS")
    nats.start()
    peer = connect(service.wait_until_ready().port, session="peer")
    peer.stream("early", frames[:40])
    peer.wait("early", "results", 6)
    assert service.json("/api/ward")["rows"][0]["patient"] == "retained"
    nats.stop()
    wait_for(lambda: service.metric("ecg_broker_connected") == 0, "the loss to be seen")
    nats.start()
    wait_for(peer.client.is_connected, "the gateway")
    peer.stream("early", frames[40:])
    wait_for(lambda: peer.got("early", "results")[-1]["end_s"] == 75, "the rest")
    assert all(result["quality"]["ok"] for result in peer.got("early", "results"))
    assert peer.wait("early", "alerts")[0]["kind"] == "device_silent"
    wait_for(lambda: nats.state("LOG")["messages"] == 0, "the log to be trimmed")

    other = serve("--partitions", 8, **nats.where)
    assert other.process.wait(60) == 1 and "has 4 partitions" in other.log.read_text()
