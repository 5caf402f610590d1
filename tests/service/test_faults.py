"""Each fault, against a real broker, beside a neighbour that must lose nothing."""

import resource
import select
import socket
import threading
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from streamer import Monitor, Result
from tests.brokers import Neighbour, importing, wait_for
from tests.support import changes, frames_of, push_all, simulated, split


class Cable:
    """A TCP proxy. After `cut`, its present connections stay open but carry nothing."""

    def __init__(self, target):
        self._target, self._ends, self._cut = target, {}, set()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._is_done = False
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def cut(self):
        self._cut.update(list(self._ends))

    def close(self):
        self._is_done = True
        self._thread.join()
        for end in (self._server, *self._ends):
            end.close()

    def _carry(self):
        while not self._is_done:
            live = [end for end in self._ends if end not in self._cut]
            for end in select.select([self._server, *live], [], [], 0.05)[0]:
                if end is self._server:
                    near, far = end.accept()[0], socket.create_connection(self._target)
                    self._ends |= {near: far, far: near}
                elif end not in self._cut:
                    with suppress(OSError):
                        if data := end.recv(1 << 16):
                            self._ends[end].sendall(data)
                            continue
                    self._cut.update((end, self._ends[end]))


@pytest.fixture
def cable(mosquitto):
    cable = Cable(("127.0.0.1", mosquitto.start().port))
    yield cable
    cable.close()


def test_it_waits_for_a_broker_and_outlives_one_that_forgets_it(
    mosquitto, serve, connect, tmp_path
):
    service = serve("--state", tmp_path / "state", broker_port=mosquitto.port)
    service.wait_for_problem("cannot reach")
    assert service.get("/healthz")[0] == 200
    peer = connect(mosquitto.start().port)
    service.wait_until_ready()
    with Neighbour(peer) as neighbour:
        neighbour.send(2)
        peer.wait("neighbour", "results")
        mosquitto.stop()
        mosquitto.forget()
        wait_for(lambda: service.metric("ecg_broker_connected") == 0, "the loss to be seen")
        peer.messages[:] = [each for each in peer.messages if not each[0].endswith("status")]
        mosquitto.start()
        service.wait_until_ready()
        assert peer.wait("neighbour", "status")[0]["latest"]["end_s"] == 10
    assert service.log.read_text().count("the broker has no session") == 2


def test_a_connection_that_goes_silent_is_replaced(mosquitto, cable, serve, connect, tmp_path):
    limits = "--keepalive", 3, "--silent-after", 5
    service = serve("--state", tmp_path / "state", *limits, broker_port=cable.port)
    service.wait_until_ready()
    peer = connect(mosquitto.port)
    with Neighbour(peer) as neighbour:
        cable.cut()
        neighbour.send()
        wait_for(lambda: service.log.read_text().count("subscribed at") == 2, "a new connection")
    assert "lost the connection" in service.log.read_text()


def test_a_killed_worker_is_replaced_and_changes_nothing(service, peer):
    with Neighbour(peer, "beside-kill", seconds=40) as neighbour:
        neighbour.send()
        peer.wait("beside-kill", "results", 2)
        for worker in service.workers():
            worker.kill()
        neighbour.send()
    assert service.metric("ecg_worker_restarts_total") == 2
    service.wait_until_ready()


def test_data_that_breaks_the_analysis_costs_only_its_own_device(where, serve, connect, tmp_path):
    where = where | {"env": importing("tests.service.faulty_worker", tmp_path)}
    service = serve("--worker-timeout", 2, "--silent-after", 600, **where).wait_until_ready()
    peer, devices = connect(service.port), ("raises", "crashes", "hangs")
    with Neighbour(peer, seconds=40) as neighbour:
        for device in devices:
            peer.send(device, "profile", {"patient": "Ada Lovelace"})
            peer.stream(device, frames_of(simulated(50, 250), 250, 250, session=device))
            neighbour.send(5)
        for device in devices:
            assert [error["code"] for error in peer.wait(device, "errors")] == ["internal"]
            alerts = peer.wait(device, "alerts", 2)
            assert [(alert["kind"], alert["state"]) for alert in alerts] == [
                ("poor_signal", "raised"),
                ("poor_signal", "cleared"),
            ]
            assert alerts[0]["evidence"]["reasons"] == ["analysis_failed"]
    assert service.metric('ecg_frames_total{outcome="failed"}') == 3
    log = service.log.read_text()
    assert all(
        cause in log for cause in ("ValueError in fail_if", "status 9", "no progress for 2 s")
    )
    assert "Lovelace" not in log


def test_hours_of_backlog_do_not_keep_a_live_device_waiting(where, serve, connect):
    service = serve("--keepalive", 2, "--silent-after", 600, **where)
    peer, signal = connect(service.wait_until_ready().port), simulated(60, 250)[:, 1:2]
    (minute,) = frames_of(signal, len(signal), 250, ("II",), last=False)
    for number in range(120):
        peer.post("upload", "frames", replace(minute, index=number * len(signal)))
    peer.send("upload", "frames", replace(minute, index=120 * len(signal), last=True))
    with Neighbour(peer):
        assert service.metric("ecg_backlog_seconds") > 0
    starts = [result["start_s"] for result in peer.wait("upload", "results", 1451)]
    assert starts == list(range(0, 7255, 5))
    order = [message["device"] for topic, message in peer.messages if topic.endswith("results")]
    assert "neighbour" not in order[len(order) // 2 :]
    assert service.log.read_text().count("subscribed at") == 1


@pytest.mark.parametrize("kind", ["embedded", "mosquitto"])
def test_overload_holds_the_broker_back_and_counts_what_cannot_wait(
    kind, request, serve, connect, tmp_path
):
    port = request.getfixturevalue("mosquitto").start().port if kind == "mosquitto" else None
    options = "--state", tmp_path / "state", "--max-backlog-mb", 0.25
    service = serve(*options, broker_port=port).wait_until_ready()
    peer, (worker,) = connect(service.port), service.workers()
    frames = frames_of(simulated(240, 250), 250, 250)
    with Neighbour(peer) as neighbour:
        worker.suspend()
        peer.stream("heavy", frames)
        neighbour.send()
        wait_for(lambda: service.metric("ecg_backpressure") == 1, "back-pressure")
        wait_for(lambda: service.metric("ecg_backlog_bytes") > 2**19, "twice the limit")
        for frame in frames[:10]:
            peer.post("careless", "frames", frame, qos=0)
        wait_for(lambda: service.metric('ecg_frames_total{outcome="dropped"}') == 10, "the count")
        assert peer.wait("careless", "errors")[0]["code"] == "overload"
        worker.resume()
        peer.expect("heavy", push_all(Monitor("heavy"), frames))
    assert service.metric("ecg_backpressure") == 0
    assert service.metric('ecg_frames_total{outcome="dropped"}') == 10


def test_a_full_disk_stops_the_service_until_there_is_room(mosquitto, serve, connect, tmp_path):
    """A limit on the size of files stands in for the disk, since anyone may set it."""
    service = serve("--state", tmp_path / "state", broker_port=mosquitto.start().port)
    peer = connect(service.wait_until_ready().port)
    process, frames = (
        psutil.Process(service.process.pid),
        frames_of(simulated(60, episode_s=(0, 99))),
    )
    events = push_all(Monitor("ill"), frames)
    assert changes(split(events)[1]) == [("ischemia_pattern", "raised")]
    with Neighbour(peer) as neighbour:
        process.rlimit(resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))
        peer.stream("ill", frames)
        service.wait_for_problem("is the disk full")
        neighbour.send()
        assert service.metric("ecg_storage_ok") == 0
        assert service.get("/api/devices")[0] == 503
        assert len(peer.got("ill", "results")) < sum(isinstance(e, Result) for e in events)
        process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        peer.expect("ill", events)
    assert service.metric("ecg_storage_ok") == 1
