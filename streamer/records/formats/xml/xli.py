"""XLI, the compression of Philips carts, as the sierra-ecg-tools project worked it out.

Each lead is a block of 10-bit LZW codes. They unpack to the high bytes and then the low bytes of
the lead's second differences. That project's `sierraecg` is not called here, since it unpacks a
block to any size, a byte at a time. The tests compare the two.
"""

import struct

import numpy as np

from streamer.records.recording import RecordError, Samples

MOST_VALUES = 4_000_000
"""Samples of all leads. A cart stores 66,000."""

_BLOCK_HEADER = struct.Struct("<I2xh")  # the size of the codes, and the first second difference
_CODE_BITS = 10
_END_CODE = (1 << _CODE_BITS) - 1
_DIFFERENCE_BIAS = 64
_DAMAGED = "its XLI-compressed samples are damaged or cut off"


def decode(data: bytes, n_leads: int, n_samples: int) -> Samples:
    """Return (leads, samples). Each lead must hold at least the `n_samples` that are declared."""
    leads, offset = [], 0
    for _ in range(n_leads):
        if offset + _BLOCK_HEADER.size > len(data):
            raise RecordError(_DAMAGED)
        size, first = _BLOCK_HEADER.unpack_from(data, offset)
        offset += _BLOCK_HEADER.size + size
        if offset > len(data):
            raise RecordError(_DAMAGED)
        planes = _unpack_lzw(data[offset - size : offset], 2 * MOST_VALUES // n_leads)
        leads.append(_integrate(planes, first))
    if len({len(lead) for lead in leads}) > 1 or len(leads[0]) < n_samples:
        raise RecordError(_DAMAGED)
    return np.array(leads)


def _unpack_lzw(block: bytes, most_bytes: int) -> bytearray:
    too_large = RecordError(f"its XLI samples unpack to more than the limit of {MOST_VALUES:,}")
    if len(block) > most_bytes:
        raise too_large
    bits = np.unpackbits(np.frombuffer(block, np.uint8))
    rows = bits[: len(bits) - len(bits) % _CODE_BITS].reshape(-1, _CODE_BITS)
    codes = np.packbits(rows, axis=1).view(">u2")[:, 0] >> (16 - _CODE_BITS)
    table = [bytes([byte]) for byte in range(256)]
    unpacked, previous = bytearray(), b""
    for code in map(int, codes):
        if code == _END_CODE:
            break
        if code < len(table):
            entry = table[code]
        elif code == len(table) and previous:
            entry = previous + previous[:1]
        else:
            raise RecordError(_DAMAGED)
        if previous and len(table) < _END_CODE:
            table.append(previous + entry[:1])
        unpacked += entry
        previous = entry
        if len(unpacked) > most_bytes:
            raise too_large
    return unpacked


def _integrate(planes: bytearray, first: int) -> Samples:
    """Two samples come first. Each later word is the next sample's second difference, negated."""
    high, low = np.frombuffer(planes + bytes(len(planes) % 2), np.uint8).reshape(2, -1)
    words = (high.astype(np.int64) << 8) | low
    if len(words) < 3:
        raise RecordError(_DAMAGED)
    start = [words[0], words[1] - 2 * words[0], -first]
    differences = np.concatenate([start, _DIFFERENCE_BIAS - words[2:-1]])
    samples: Samples = differences.cumsum().cumsum().astype(np.int16).astype(np.float64)
    return samples
