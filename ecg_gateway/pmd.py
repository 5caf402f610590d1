"""The Polar H10's packets, and its clock.

The layouts are those of Polar Measurement Data (PMD), as Polar publishes them in its SDK
(github.com/polarofficial/polar-ble-sdk), and of the Bluetooth Heart Rate and Battery services.
"""

import struct
from typing import NamedTuple

CONTROL_POINT = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
HEART_RATE = "00002a37-0000-1000-8000-00805f9b34fb"
BATTERY_LEVEL = "00002a19-0000-1000-8000-00805f9b34fb"

FS_HZ = 130
_RESOLUTION_BITS = 14
_ECG, _START, _RESPONSE = 0x00, 0x02, 0xF0
_SAMPLE_RATE, _RESOLUTION = 0x00, 0x01
START_ECG = struct.pack(
    "<BB BBH BBH", _START, _ECG, _SAMPLE_RATE, 1, FS_HZ, _RESOLUTION, 1, _RESOLUTION_BITS
)
"""Each setting is its type, the number of its values, and the value."""

_HEADER = struct.Struct("<BQB")  # measurement type, time of the last sample in ns, frame type
_TYPE_BITS = 0x3F
_SAMPLE_BYTES = 3
_SUCCESS, _ALREADY_STARTED = 0, 6
_REFUSALS = {
    2: "it does not know the ECG measurement",
    3: "it does not support the ECG measurement",
    5: "it refuses the settings",
    7: "it refuses the resolution",
    8: "it refuses the sample rate",
    10: "the Bluetooth adapter's packets (MTU) are too small",
    12: "it is busy",
    13: "it is in its charger",
}
_CONTACT_BITS, _NO_CONTACT = 0b110, 0b100  # bit 2: contact is reported; bit 1: there is contact
_CLOCK_TOLERANCE_S = 10.0


class EcgPacket(NamedTuple):
    """`last_ns` is the time of the last sample by the strap's clock, whose date means nothing."""

    last_ns: int
    samples_uv: list[int]


def decode_ecg(data: bytes) -> EcgPacket | None:
    """Return None for another measurement. Raises `ValueError`."""
    if len(data) <= _HEADER.size:
        raise ValueError(f"a packet of {len(data)} bytes holds no sample")
    measurement, last_ns, frame_type = _HEADER.unpack_from(data)
    if measurement & _TYPE_BITS != _ECG:
        return None
    if frame_type != 0:
        raise ValueError(f"the ECG frame type {frame_type:#04x} is not the H10's")
    if (len(data) - _HEADER.size) % _SAMPLE_BYTES:
        raise ValueError(f"a packet of {len(data)} bytes ends within a sample")
    starts = range(_HEADER.size, len(data), _SAMPLE_BYTES)
    return EcgPacket(
        last_ns,
        [int.from_bytes(data[n : n + _SAMPLE_BYTES], "little", signed=True) for n in starts],
    )


def start_refusal(response: bytes) -> str | None:
    """Return the cause if this message of the control point refuses `START_ECG`."""
    if len(response) < 4 or response[:2] != bytes([_RESPONSE, _START]):
        return None
    status = response[3]
    if status in (_SUCCESS, _ALREADY_STARTED):
        return None
    return _REFUSALS.get(status, f"it answers with error {status}")


def lacks_contact(heart_rate: bytes) -> bool:
    """Tell whether a heart-rate measurement says that the strap is off the skin."""
    return bool(heart_rate) and heart_rate[0] & _CONTACT_BITS == _NO_CONTACT


class StrapClock:
    """Finds lost packets from the steps between timestamps, so drift never adds up to a gap."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._arrived_s = 0.0

    def is_repeat(self, packet: EcgPacket) -> bool:
        """Tell whether the packet's time has just been passed, so that it must be dropped."""
        if self._last_ns is None:
            return False
        return 0 <= self._last_ns - packet.last_ns < _CLOCK_TOLERANCE_S * 1e9

    def lost_before(self, packet: EcgPacket, arrived_s: float) -> int | None:
        """Return how many samples were lost, or None if the strap's clock has been set."""
        previous_ns, waited_s = self._last_ns, arrived_s - self._arrived_s
        self._last_ns, self._arrived_s = packet.last_ns, arrived_s
        if previous_ns is None:
            return 0
        step_s, size = (packet.last_ns - previous_ns) / 1e9, len(packet.samples_uv)
        if not 0 < step_s < waited_s + _CLOCK_TOLERANCE_S:
            return None
        lost = round(step_s * FS_HZ) - size
        return lost if lost > size / 2 else 0  # less than half a packet is jitter
