"""The Huffman codes of SCP-ECG: the standard's default table, or tables that a file brings."""

from dataclasses import dataclass

from streamer.records.formats.scp.sections import Section
from streamer.records.recording import RecordError

MOST_CODES = 65_536
"""In all tables of a file. The default table has 19."""

_DEFAULT_TABLE_MARK = 19999
_LONGEST_BITS = 32


@dataclass(frozen=True)
class Code:
    """What a prefix means: a value, a value in the next `extra_bits`, or a table to switch to."""

    value: int = 0
    extra_bits: int = 0
    is_switch: bool = False


Table = dict[str, Code]
"""By prefix, written in the characters 0 and 1."""

# A value up to 8 in size is that many ones, a zero and its sign. Larger ones follow an escape.
_DEFAULT_TABLE: Table = {
    "0": Code(0),
    **{"1" * size + "00": Code(size) for size in range(1, 9)},
    **{"1" * size + "01": Code(-size) for size in range(1, 9)},
    "1111111110": Code(extra_bits=8),
    "1111111111": Code(extra_bits=16),
}


def read_tables(section: Section) -> list[Table]:
    (n_tables,) = section.unpack("H")
    if n_tables == _DEFAULT_TABLE_MARK:
        return [_DEFAULT_TABLE]
    tables, offset, total = [], 2, 0
    for _ in range(n_tables):
        (n_codes,) = section.unpack("H", offset)
        offset, total = offset + 2, total + n_codes
        if total > MOST_CODES:
            raise RecordError(f"its Huffman tables have more than {MOST_CODES:,} codes")
        table: Table = {}
        for _ in range(n_codes):
            prefix_bits, all_bits, mode, value, prefix = section.unpack("BBBhI", offset)
            offset += 9
            extra_bits, is_switch = max(0, all_bits - prefix_bits), mode == 0
            if max(prefix_bits, extra_bits) > _LONGEST_BITS:
                raise RecordError(f"a Huffman code of it is longer than {_LONGEST_BITS} bits")
            if is_switch and not 1 <= value <= n_tables:
                raise RecordError("a Huffman code of it switches to a table that it lacks")
            # A prefix is stored with its first bit lowest.
            table[f"{prefix:032b}"[::-1][:prefix_bits]] = Code(value, extra_bits, is_switch)
        if "" in table and not table[""].extra_bits:
            raise RecordError("a Huffman code of it has no bits")
        tables.append(table)
    return tables


def decode(data: bytes, tables: list[Table], most: int) -> list[int]:
    """Return the values in `data`, up to `most`. The padding at its end may yield a few more."""
    bits = "".join(f"{byte:08b}" for byte in data)
    table, begin, end = tables[0], 0, 0
    values: list[int] = []
    while len(values) < most and end <= len(bits):
        code = table.get(bits[begin:end])
        if code is None:
            end += 1
            if end - begin > _LONGEST_BITS:
                raise RecordError("its samples hold a code that is not in its Huffman table")
            continue
        if code.is_switch:
            table = tables[code.value - 1]
            if end == begin:
                raise RecordError("a Huffman code of it has no bits")
        elif code.extra_bits:
            begin, end = end, end + code.extra_bits
            if end <= len(bits):
                sign = 1 << code.extra_bits if bits[begin] == "1" else 0
                values.append(int(bits[begin:end], 2) - sign)
        else:
            values.append(code.value)
        begin = end
    return values
