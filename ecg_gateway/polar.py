"""Streaming a Polar H10 over Bluetooth into a gateway."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

from ecg_gateway import pmd
from ecg_gateway.gateway import Gateway
from ecg_gateway.notices import Notices, log

if TYPE_CHECKING:
    from bleak import BleakClient

_NAME = "Polar H10"
_SCAN_S, _RETRY_S = 5.0, 1.0
_START_S = 60.0  # allows for pairing, which the system may ask the user to confirm
_SILENT_S = 10.0  # ECG packets come about twice a second


class Strap:
    """Turns one connection's notifications into calls of a gateway."""

    def __init__(self, gateway: Gateway, notices: Notices) -> None:
        self._gateway, self._notices = gateway, notices
        self._clock = pmd.StrapClock()
        self._is_off = False

    def take(self, characteristic: str, data: bytes, arrived_s: float) -> bool:
        """Tell whether it was ECG. Raises `ConnectionError` if the strap refuses to start."""
        if characteristic == pmd.DATA:
            return self._take_data(data, arrived_s)
        if characteristic == pmd.HEART_RATE:
            self._is_off = pmd.lacks_contact(data)
        elif characteristic == pmd.BATTERY_LEVEL and data and data[0] <= 100:
            self._gateway.report_battery(data[0])
        elif characteristic == pmd.CONTROL_POINT and (cause := pmd.start_refusal(data)):
            raise ConnectionError(f"it does not start its ECG: {cause}")
        return False

    def _take_data(self, data: bytes, arrived_s: float) -> bool:
        try:
            packet = pmd.decode_ecg(data)
        except ValueError as error:
            self._notices.warn("packet", f"dropped a packet of the strap: {error}")
            return False
        if packet is None or self._clock.is_repeat(packet):
            return False
        if (lost := self._clock.lost_before(packet, arrived_s)) is None:
            self._gateway.end_session()
        elif lost:
            self._notices.warn("lost", f"{lost} samples were lost over Bluetooth")
            self._gateway.skip(lost)
        self._gateway.push(packet.samples_uv, lead_off=self._is_off)
        return True


async def stream(
    gateway: Gateway, connect: Callable[[], AbstractAsyncContextManager["BleakClient"]]
) -> None:
    """Stream until cancelled. Each connection is a session, and a lost one is opened again."""
    notices = Notices()
    while True:
        try:
            async with connect() as client:
                await _listen(client, Strap(gateway, notices), notices)
        except OSError as error:
            cause = str(error) or "it does not answer"
            notices.warn("strap", f"no ECG from the strap, and will keep trying: {cause}")
        gateway.end_session()
        await asyncio.sleep(_RETRY_S)


async def _listen(client: "BleakClient", strap: Strap, notices: Notices) -> None:
    inbox: asyncio.Queue[tuple[str, bytes, float]] = asyncio.Queue()

    def receive(characteristic: str, _sender: object, data: bytearray) -> None:
        inbox.put_nowait((characteristic, bytes(data), time.monotonic()))

    async with asyncio.timeout(_START_S):
        receive(pmd.BATTERY_LEVEL, None, await client.read_gatt_char(pmd.BATTERY_LEVEL))
        for each in (pmd.BATTERY_LEVEL, pmd.HEART_RATE, pmd.CONTROL_POINT, pmd.DATA):
            await client.start_notify(each, partial(receive, each))
        await client.write_gatt_char(pmd.CONTROL_POINT, pmd.START_ECG, response=True)
    deadline = time.monotonic() + _START_S
    while client.is_connected or not inbox.empty():
        try:
            async with asyncio.timeout(_RETRY_S):
                notification = await inbox.get()
        except TimeoutError:
            pass
        else:
            if strap.take(*notification):
                deadline = time.monotonic() + _SILENT_S
                notices.resolve("strap", "the strap's ECG is coming")
        if time.monotonic() > deadline:
            raise ConnectionError("it is connected, but sends none")
    raise ConnectionError("the connection was lost")


class Radio:
    """Connects through the computer's adapter.

    Without an address, it takes the only H10 in range and then keeps to it, so that a lost
    connection cannot bring another wearer's ECG.
    """

    def __init__(self, address: str | None) -> None:
        self._address = address

    @asynccontextmanager
    async def connect(self) -> AsyncIterator["BleakClient"]:
        from bleak import BleakClient
        from bleak.exc import BleakError

        try:
            self._address = self._address or await _find_only_strap()
            async with BleakClient(self._address) as client:
                yield client
        except (BleakError, EOFError) as error:
            raise ConnectionError(f"Bluetooth: {error}") from None
        except FileNotFoundError:
            raise ConnectionError("this computer's Bluetooth service is not running") from None


async def _find_only_strap() -> str:
    from bleak import BleakScanner

    straps = [d for d in await BleakScanner.discover(_SCAN_S) if (d.name or "").startswith(_NAME)]
    names = ", ".join(f"{strap.name} at {strap.address}" for strap in straps)
    if not straps:
        raise ConnectionError(f"no {_NAME} is in range. It wakes when it is worn")
    if len(straps) > 1:
        raise ConnectionError(f"choose one with --address: {names}")
    log.info("found %s", names)
    return straps[0].address
