import json
import shutil

import pytest

from streamer.inference.catalog import find_models
from tests.brokers import ROOT, is_listening, wait_for
from tests.support import SAMPLE_DICOM, frames_of, simulated
from tests.writers import run


def last_announcement(peer):
    return (peer.got("_service") or [{}])[-1]


def test_it_announces_itself_and_its_stop(mosquitto, serve, connect, tmp_path):
    service = serve("--state", tmp_path / "state", broker_port=mosquitto.start().port)
    peer = connect(service.wait_until_ready().port)
    peer.stream("a", frames_of(simulated(1)))
    wait_for(
        lambda: last_announcement(peer).get("metrics", {}).get("devices_active") == 1, "its metrics"
    )
    instance = json.loads((tmp_path / "state" / "instance.json").read_text())["id"]
    assert (last_announcement(peer)["online"], last_announcement(peer)["instance"]) == (
        True,
        instance,
    )
    assert service.stop() == 0
    wait_for(lambda: last_announcement(peer)["online"] is False, "its last announcement")
    assert peer.got("a", "status")[-1]["online"] is False


def test_silence_alerts_and_a_killed_service_leaves_its_will(mosquitto, serve, connect):
    mosquitto.start()
    service = serve("--silent-after", "1", broker_port=mosquitto.port).wait_until_ready()
    frames, peer = frames_of(simulated(5)), connect(mosquitto.port)
    peer.stream("a", frames[:1])
    assert peer.wait("a", "alerts")[0]["kind"] == "device_silent"
    peer.stream("a", frames[1:2])
    assert peer.wait("a", "alerts", 2)[1]["state"] == "cleared"
    service.process.kill()
    wait_for(lambda: last_announcement(peer).get("online") is False, "the will")


def test_the_embedded_broker_is_restarted_and_never_outlives_the_service(serve, connect):
    service = serve().wait_until_ready()
    service.children("nats-server")[0].kill()
    wait_for(lambda: service.log.read_text().count("subscribed at") == 2, "a new subscription")
    peer = connect(service.port)
    peer.stream("a", frames_of(simulated(10)))
    assert peer.wait("a", "results")[0]["quality"]["ok"]
    service.process.kill()
    wait_for(lambda: not is_listening(service.port), "the broker to end")


@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_a_taken_port_is_explained(mosquitto, serve, flag):
    mosquitto.start()
    service = serve(flag, f"127.0.0.1:{mosquitto.port}")
    assert service.process.wait(120) == 1
    assert f"Choose another address with {flag}" in service.log.read_text()


def test_a_model_that_may_be_no_better_than_chance_is_served_with_a_warning(serve, tmp_path):
    assert not any(model.warning for model in find_models("default"))
    for suffix in (".json", ".onnx"):
        shutil.copy(ROOT / "models" / f"stt-mlp{suffix}", tmp_path)
    card = json.loads((path := tmp_path / "stt-mlp.json").read_text())
    card["test"]["against_negatives"]["intervals_95"]["roc_auc"] = [0.42, 0.91]
    path.write_text(json.dumps(card))
    service = serve("--model", path).wait_until_ready()
    wait_for(lambda: "no better than chance" in service.log.read_text(), "the warning")
    assert "0.42 to 0.91" in run("analyze", SAMPLE_DICOM, "--model", path).stderr
