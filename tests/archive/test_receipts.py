"""Whatever is killed, the archive has what was receipted, and a gateway can fill in the rest."""

import random
import time
from dataclasses import replace

import numpy as np

from streamer import Monitor
from tests.archive.gateway import Gateway, read_ecg
from tests.brokers import wait_for
from tests.support import frames_of, push_all, simulated, split

FS, SECONDS = 500, 300
SIGNALS = [simulated(SECONDS, FS, seed=seed) for seed in range(2)]
WHOLE = {"session": "s", "from_s": 0, "to_s": SECONDS}


def gateways_of(peer):
    return [Gateway(peer, f"bed-{n}", frames_of(each, FS, FS)) for n, each in enumerate(SIGNALS)]


def is_whole(service, gateways):
    found = (read_ecg(service, gateway.device, **WHOLE) for gateway in gateways)
    return all(map(np.array_equal, found, SIGNALS))


def test_kills_at_seeded_moments_lose_nothing_that_was_receipted(where, serve, connect, tmp_path):
    """Frames go at QoS 0, so those that a kill interrupts can be lost for good."""
    options = "--state", tmp_path / "state", "--archive", tmp_path / "ecg", "--silent-after", 600
    service, chance = serve(*options, **where).wait_until_ready(), random.Random(20)
    gateways = gateways_of(connect(service.port))
    kills = dict(
        zip(sorted(chance.sample(range(20, 290), 3)), ("all", "worker", "all"), strict=True)
    )
    for second in range(SECONDS):
        for gateway in gateways:
            gateway.n_sent += (is_lost := chance.random() < 0.03)
            gateway.send(not is_lost, qos=0)
        time.sleep(0.01)
        if second in kills:
            wait_for(lambda: gateways[0].receipted, "a receipt")
            time.sleep(chance.random() / 5)
            (service if kills[second] == "all" else service.workers()[0]).kill()
        if kills.get(second) == "all":
            service.start().wait_until_ready()

    for gateway, signal in zip(gateways, SIGNALS, strict=True):
        # Receipts come in order, so the answer about another session follows all the others.
        empty = replace(gateway.frames[0], samples_uv=signal[:0], backfill=True)
        gateway.peer.stream(gateway.device, [empty, replace(empty, session="end")])
        wait_for(lambda g=gateway: g.peer.got(g.device, "receipts")[-1]["session"] == "end", "it")
        wanted = np.full_like(signal, np.nan)
        for first, end in gateway.receipted:
            wanted[first:end] = signal[first:end]
        assert 0.5 < np.isfinite(wanted).mean() < 1
        assert np.array_equal(read_ecg(service, gateway.device, **WHOLE), wanted, equal_nan=True)

    assert min(gateway.finish() for gateway in gateways) > 0
    assert is_whole(service, gateways)
    assert service.stop() == 0
    assert is_whole(service.start().wait_until_ready(), gateways)
    assert "Traceback" not in service.log.read_text()


def test_a_killed_mosquitto_leaves_no_gap_in_the_signal_or_the_history(
    mosquitto, serve, connect, tmp_path
):
    service = serve("--state", tmp_path / "state", broker_port=mosquitto.start().port)
    gateways = gateways_of(connect(service.wait_until_ready().port))
    for second in range(SECONDS):
        if second == 100:  # the broker takes these frames, and dies before the service has them
            wait_for(lambda: not gateways[1].unreceipted(), "receipts")
            service.stop()
        if second == 160:
            gateways[0].peer.send("other", "unused", b"")
            mosquitto.process.kill()
            mosquitto.process.wait()
            mosquitto.start()
            service.start().wait_until_ready()
        for gateway in gateways:
            gateway.send()
    assert min(gateway.finish() for gateway in gateways) >= 60
    assert is_whole(service, gateways)

    def history():
        messages = service.json("/api/devices/bed-0/history?limit=1000")["history"]
        return [(m["end_s"], m["coverage"]) for m in reversed(messages) if m["type"] == "result"]

    results, _ = split(push_all(Monitor("bed-0"), gateways[0].frames))
    wait_for(lambda: history() == [(each.end_s, 1) for each in results], "a whole history")
