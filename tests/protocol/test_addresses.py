import pytest

from streamer.protocol.addresses import Address, Broker
from streamer.protocol.events import format_time
from streamer.protocol.topics import Topics, is_device_id


def test_a_broker_never_prints_its_password():
    broker = Broker.parse("mqtts://nurse:p%40ss@[::1]")
    assert (broker.password, broker.tls, broker.address) == ("p@ss", True, Address("::1", 8883))
    assert "p@ss" not in f"{broker} {broker!r}"


@pytest.mark.parametrize("url", ["localhost:1883", "http://localhost", "mqtt://localhost:port"])
def test_other_urls_are_refused(url):
    with pytest.raises(ValueError, match="mqtt://HOST"):
        Broker.parse(url)


def test_topics_under_a_deeper_prefix():
    topics = Topics("site/ecg")
    assert topics.split(topics.of("bed-7", "frames")) == ("bed-7", "frames")
    with pytest.raises(ValueError, match="prefix"):
        Topics("ecg/#")


def test_device_ids():
    assert is_device_id("AA:bb_1-2")
    assert not any(map(is_device_id, ["", "_service", "a.b", "a\n", "x" * 65]))


def test_times():
    assert format_time(1767607215e6) == "2026-01-05T10:00:15Z"
    assert format_time(1767607215.25e6) == "2026-01-05T10:00:15.250Z"
    assert format_time(1e25) is None


def test_a_websocket_url_has_a_path_and_never_prints_its_query():
    broker = Broker.parse("wss://example.org/ws?key=secret")
    assert (broker.tls, broker.address.port, broker.websocket_path) == (True, 443, "/ws?key=secret")
    assert str(broker) == "wss://example.org:443/ws" and "secret" not in repr(broker)
    assert str(Broker.parse("ws://localhost")) == "ws://localhost:80/mqtt"
    with pytest.raises(ValueError, match="percent-encode"):
        Broker.parse("ws://localhost/a b")
