"""Reading an ONNX file, which is a Protocol Buffers message.

The `onnx` package is only an extra, and slow to import. The field numbers are those of its
`onnx.proto`. A damaged file raises a `ValueError`, a `LookupError` or a `TypeError`.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FLOAT32, _INT64 = 1, 7  # a tensor's data types

_Fields = defaultdict[int, list[Any]]


@dataclass(frozen=True)
class Node:
    """One operator. Outside ONNX's own domain, `operator` begins with the domain and a dot.
    An optional input that is left out has an empty name."""

    operator: str
    inputs: list[str]
    outputs: list[str]
    encoded_attributes: list[memoryview]

    def attributes(self) -> dict[str, Any]:
        return dict(map(_attribute, self.encoded_attributes))


@dataclass(frozen=True)
class Graph:
    """`inputs` has each input's data type and shape, with 0 for an axis of any length.
    `constants` has those of type float32 and int64. `opset` is that of ONNX's own domain."""

    opset: int
    inputs: dict[str, tuple[int, list[int]]]
    outputs: list[str]
    nodes: list[Node]
    constants: dict[str, NDArray[Any]]


def read_graph(file: bytes) -> Graph:
    model = _fields(memoryview(file))
    graph = _fields(model[7][0])
    opsets = {_text(opset[1]): opset[2][0] for opset in map(_fields, model[8])}
    tensors = (each for each in map(_fields, graph[5]) if each[2][0] in (FLOAT32, _INT64))
    return Graph(
        opset=opsets[""],
        inputs={_text(each[1]): _type_and_shape(each[2][0]) for each in map(_fields, graph[11])},
        outputs=[_text(each[1]) for each in map(_fields, graph[12])],
        nodes=[_node(_fields(each)) for each in graph[1]],
        constants={_text(tensor[8]): _array(tensor) for tensor in tensors},
    )


def _node(node: _Fields) -> Node:
    inputs, outputs = ([str(name, "utf-8") for name in node[field]] for field in (1, 2))
    return Node(f"{_text(node[7])}.{_text(node[4])}".lstrip("."), inputs, outputs, node[5])


def _attribute(message: memoryview) -> tuple[str, Any]:
    fields = _fields(message)
    readers = {
        1: lambda: _floats(fields[2]).item(),
        2: lambda: _integers(fields[3])[0],
        3: lambda: _text(fields[4]),
        4: lambda: _array(_fields(fields[5][0])),
        6: lambda: _floats(fields[7]),
        7: lambda: _integers(fields[8]),
    }
    return _text(fields[1]), readers[fields[20][0]]()  # type: ignore[no-untyped-call]


def _type_and_shape(message: memoryview) -> tuple[int, list[int]]:
    tensor = _fields(_fields(message)[1][0])
    axes = map(_fields, _fields(tensor[2][0])[1])
    return tensor[1][0], [axis[1][0] if axis[1] else 0 for axis in axes]


def _array(tensor: _Fields) -> NDArray[Any]:
    dtype, raw = {FLOAT32: "<f4", _INT64: "<i8"}[tensor[2][0]], tensor[9]
    if raw:
        values = np.frombuffer(raw[0], dtype)
    else:
        values = _floats(tensor[4]) if dtype == "<f4" else np.array(_integers(tensor[7]), dtype)
    return values.reshape(_integers(tensor[1]))


def _text(values: list[memoryview]) -> str:
    return str(values[0], "utf-8") if values else ""


def _floats(values: list[memoryview]) -> NDArray[np.float32]:
    return np.frombuffer(b"".join(values), "<f4")


def _integers(values: list[int | memoryview]) -> list[int]:
    """A list of numbers is stored one to a field, or packed into one field."""
    numbers = []
    for value in values:
        if isinstance(value, int):
            numbers.append(value)
            continue
        at = 0
        while at < len(value):
            number, at = _varint(value, at)
            numbers.append(number)
    return numbers


def _fields(message: memoryview) -> _Fields:
    """Return a message's values by their field number: integers, and the bytes of the others."""
    fields: _Fields = defaultdict(list)
    at = 0
    while at < len(message):
        key, at = _varint(message, at)
        field, wire_type = divmod(key, 8)
        if wire_type == 0:
            number, at = _varint(message, at)
            fields[field].append(number)
            continue
        size, at = _varint(message, at) if wire_type == 2 else ({1: 8, 5: 4}[wire_type], at)
        if not 0 <= size <= len(message) - at:
            raise ValueError("a field is cut short")
        fields[field].append(message[at : at + size])
        at += size
    return fields


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    """Return a signed 64-bit number that is stored seven bits to a byte, and where it ends."""
    number = 0
    for shift in range(0, 70, 7):
        byte, at = message[at], at + 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number - (number >> 63 << 64), at
    raise ValueError("a number is too long")
