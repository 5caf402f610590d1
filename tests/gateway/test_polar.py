"""The Polar H10, from packets laid out as Polar publishes them, and over Bumble's virtual link."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from bumble.controller import Controller
from bumble.core import UUID
from bumble.device import Device, Peer
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink

from ecg_gateway import pmd, polar
from ecg_gateway.notices import Notices
from tests.gateway.support import Recorder, ecg_packet


def test_a_packet_holds_signed_microvolts_and_the_time_of_the_last():
    data = bytes.fromhex("00 0094357700000000 00 680000 feffff 000080")
    assert pmd.decode_ecg(data) == (2_000_000_000, [104, -2, -(2**23)])
    assert pmd.decode_ecg(b"\x02" + data[1:]) is None
    for bad in (data[:10], data[:-1], data[:9] + b"\x80" + data[10:]):
        with pytest.raises(ValueError):
            pmd.decode_ecg(bad)


def test_drift_is_no_gap_but_a_loss_is_and_repeats_are_dropped():
    strap = polar.Strap(recorder := Recorder(), Notices())
    for number in [*range(3000), 2999, 3002, 3001]:
        strap.take(pmd.DATA, ecg_packet(number, true_hz=129.9), number * 0.56)
    assert recorder.calls == [(3000 * 73, "skip", 146)] and len(recorder.rows) == 3001 * 73
    for number in (0, 10**6):  # its clock is set back, and then forward
        strap.take(pmd.DATA, ecg_packet(number), 1700)
    assert [call[1] for call in recorder.calls[1:]] == ["end_session"] * 2


def test_a_refusal_is_explained():
    with pytest.raises(ConnectionError, match="MTU"):
        polar.Strap(Recorder(), Notices()).take(pmd.CONTROL_POINT, bytes.fromhex("f002000a"), 0)


class VirtualClient:
    """The methods of `BleakClient` that the gateway uses, on a Bumble connection."""

    def __init__(self, peer):
        self.peer, self.is_connected = peer, True
        peer.connection.on("disconnection", lambda _: setattr(self, "is_connected", False))

    def find(self, uuid):
        return self.peer.get_characteristics_by_uuid(UUID(uuid))[0]

    async def read_gatt_char(self, uuid):
        return await self.find(uuid).read_value()

    async def start_notify(self, uuid, callback):
        await self.find(uuid).subscribe(lambda data: callback(None, data))

    async def write_gatt_char(self, uuid, data, response):
        await self.find(uuid).write_value(data, with_response=response)


async def wear_a_virtual_strap(recorder):
    link, requests = LocalLink(), asyncio.Queue()

    def device(address):
        controller = Controller(address, link=link, public_address=address)
        return Device(address=Address(address), host=Host(controller, AsyncPipeSink(controller)))

    def characteristic(uuid, properties, value=b""):
        properties = Characteristic.Properties.from_string(properties)
        return Characteristic(uuid, properties, "READABLE,WRITEABLE", value)

    strap, computer = device("F0:F0:F0:F0:F0:F0"), device("F1:F1:F1:F1:F1:F1")
    on_write = CharacteristicValue(write=lambda *request: requests.put_nowait(request))
    control = characteristic(pmd.CONTROL_POINT, "WRITE,INDICATE", on_write)
    data, heart = characteristic(pmd.DATA, "NOTIFY"), characteristic("2A37", "NOTIFY")
    strap.add_service(Service("fb005c80-02e7-f387-1cad-8acd2d8df0c8", [control, data]))
    strap.add_service(Service("180D", [heart]))
    strap.add_service(Service("180F", [characteristic("2A19", "READ,NOTIFY", bytes([80]))]))
    await strap.power_on()
    await computer.power_on()

    @asynccontextmanager
    async def connect():
        await strap.start_advertising(advertising_interval_min=20, advertising_interval_max=20)
        peer = Peer(await computer.connect(strap.random_address))
        await peer.request_mtu(232)
        for service in await peer.discover_services():
            await service.discover_characteristics()
        yield VirtualClient(peer)

    streaming = asyncio.create_task(polar.stream(recorder, connect))
    for flags, numbers, total in ((0b110, [0, 1, 3], 3), (0b100, [50], 4)):
        connection, request = await requests.get()
        assert request == bytes.fromhex("02 00 00 01 82 00 01 01 0e 00")
        await strap.indicate_subscribers(control, bytes.fromhex("f0 02 00 00 00"))
        await strap.notify_subscribers(heart, bytes([flags, 60]))
        for number in numbers:
            await strap.notify_subscribers(data, ecg_packet(number))
        for _ in range(1000):
            if len(recorder.rows) < total * 73:
                await asyncio.sleep(0.01)
        await connection.disconnect()
    streaming.cancel()


def test_streaming_and_reconnecting_over_a_virtual_link(monkeypatch):
    monkeypatch.setattr(polar, "_RETRY_S", 0.05)
    asyncio.run(asyncio.wait_for(wear_a_virtual_strap(recorder := Recorder()), 30))
    assert recorder.rows == [n - 10 * k for n in (0, 1, 3, 50) for k in range(73)]
    assert recorder.off == [False] * 219 + [True] * 73
    assert recorder.calls[:4] == [
        (0, "report_battery", 80),
        (146, "skip", 73),
        (219, "end_session"),
        (219, "report_battery", 80),
    ]
