"""The client's own reading and writing of packets, against bytes that paho writes."""

import random
import socket
from contextlib import contextmanager

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamer.protocol.mqtt_bulk import QOS_1, RETAIN, BulkMqttClient

SIZES = 0, 1, 122, 123, 16_378, 16_379, 70_000  # either side of where the length takes a byte more


@contextmanager
def connected(kind):
    """Give a client, and the broker's end of its socket after the CONNECT packet."""
    client = kind(CallbackAPIVersion.VERSION2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as broker, client.socket():
            broker.settimeout(10)
            broker.recv(100)
            yield client, broker


def written_by(kind, send):
    with connected(kind) as (client, broker):
        send(client)
        client.disconnect()
        written = b""
        while client.loop_write() is not None and (piece := broker.recv(1 << 20)):
            written += piece
    return written


def publish_with_paho(client):
    for size in SIZES:
        client.publish("ü", b"x" * size, qos=1, retain=size == 1)


def test_it_writes_what_paho_writes_and_before_its_disconnect():
    def send(client):
        assert [client.send("ü", b"x" * size, size == 1) for size in SIZES] == [*range(1, 8)]
        client.acknowledge(258)

    expected = written_by(Client, publish_with_paho)
    assert written_by(BulkMqttClient, send) == expected[:-2] + b"\x40\x02\x01\x02" + expected[-2:]


@pytest.mark.parametrize("seed", range(3))
def test_it_reads_packets_however_they_are_cut_and_leaves_the_others_to_paho(seed):
    connack, at_most_once, pubacks = b"\x20\x02\0\0", b"\x30\x05\0\x01tab", b"\x40\x02\x01\x02" * 2
    stream = connack + written_by(Client, publish_with_paho)[:-2] + at_most_once + pubacks
    rng, received, confirmed = random.Random(seed), [], []
    with connected(BulkMqttClient) as (client, broker):
        client.on_received = lambda *message: received.append(message)
        client.on_confirmed = confirmed.extend
        while stream:
            count = rng.choice([1, 1, 2, 3, 200, 9000]) if seed else 50_000
            broker.sendall(stream[:count])
            stream = stream[count:]
            assert not client.loop_read()
        while len(confirmed) < 2:
            assert not client.loop_read()
        assert client.is_connected()
    assert received == [
        *(
            ("ü".encode(), b"x" * size, 0x30 | QOS_1 | RETAIN * (size == 1), number)
            for number, size in enumerate(SIZES, 1)
        ),
        (b"t", b"ab", 0x30, 0),
    ]
    assert confirmed == [258, 258]


@pytest.mark.parametrize("packet", [b"\x32\x03\x00\x01t", b"\x30\xff\xff\xff\xff\x01"])
def test_a_malformed_packet_is_an_error(packet):
    with connected(BulkMqttClient) as (client, broker), pytest.raises(ValueError, match="broker"):
        broker.sendall(packet)
        while not client.loop_read():
            pass
