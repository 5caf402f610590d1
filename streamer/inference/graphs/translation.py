"""Translating an ONNX graph, for one shape of input, into a program that the kernels run."""

from collections import Counter
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.network_steps import run_steps
from streamer.dsp.signal import Floats
from streamer.inference.graphs.builder import Arguments, Builder, Tensor, is_tensor, require
from streamer.inference.graphs.onnx_file import FLOAT32, Graph, Node, read_graph
from streamer.inference.graphs.operators import OPERATORS

INPUT = "features"

_UNUSED_OUTPUT = "label"  # skl2onnx adds it to every classifier
_OPSETS = range(13, 19)  # in these, the operators mean what `OPERATORS` computes
_ARITHMETIC, _PRODUCTS = ("Add", "Sub", "Mul", "Div"), ("Conv", "Gemm", "MatMul")

# Weights do not depend on the input's shape, so all programs of a graph share one array.
_weights_by_file: WeakValueDictionary[bytes, Floats] = WeakValueDictionary()


@dataclass(frozen=True, slots=True)
class Program:
    """`outputs` has each output's name, its columns in what `run_steps` returns, and its shape.
    Threads may share a program, since running it changes nothing."""

    arguments: Arguments
    input_size: int
    outputs: list[tuple[str, slice, tuple[int, ...]]]

    def run(self, examples: Floats) -> dict[str, Floats]:
        rows = np.ascontiguousarray(examples, np.float32).reshape(-1, self.input_size)
        found, outputs = run_steps(rows, *self.arguments), {}
        for name, columns, shape in self.outputs:
            outputs[name] = (found[:, columns] if len(self.outputs) > 1 else found).reshape(shape)
        return outputs


def translate(file: bytes, shape: tuple[int, ...]) -> Program | None:
    """Return a program that works on `shape[0]` examples at a time, and takes any number of them.
    Return None if the file is damaged, or holds anything that the kernels do not support."""
    try:
        graph, build = read_graph(file), Builder(shape)
        outputs = _build(graph, build)
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
    layout, start = [], 0
    for name, tensor in outputs.items():
        layout.append((name, slice(start, start + tensor[0].size), (-1, *tensor.shape[1:])))
        start += tensor[0].size
    addresses = np.hstack([tensor.reshape(shape[0], -1) for tensor in outputs.values()])
    arguments = build.finish(addresses)
    weights = _weights_by_file.setdefault(file, arguments.weights)
    return Program(arguments._replace(weights=weights), build.input[0].size, layout)


def _build(graph: Graph, build: Builder) -> dict[str, Tensor]:
    """Add the steps of each node that an output needs, and return the outputs."""
    (data_type, sizes), shape = graph.inputs[INPUT], build.input.shape
    require(graph.opset in _OPSETS and len(graph.inputs) == 1 and data_type == FLOAT32)
    require(all(size in (0, given) for size, given in zip(sizes, shape, strict=True)))
    wanted = [name for name in graph.outputs if name != _UNUSED_OUTPUT]
    nodes, uses = _needed(graph.nodes, wanted)
    values: dict[str, Any] = {**graph.constants, "": None, INPUT: build.input}
    tensors = {INPUT}
    fusable = ""  # the last step's result, if it is a product that only one node uses
    for node in nodes:
        (output,) = node.outputs
        if node.operator == "Constant":
            values[output] = node.attributes()["value"]
            continue
        operator, inputs = OPERATORS[node.operator], [values[name] for name in node.inputs]
        _check_inputs(node, inputs)
        is_fused = bool(fusable) and fusable in node.inputs and _fuse(build, node, values, fusable)
        result = values[fusable] if is_fused else operator(build, *inputs, **node.attributes())
        require(result.ndim > 1 and result.size)
        values[output] = result
        fusable = output if (is_fused or node.operator in _PRODUCTS) and uses[output] == 1 else ""
        uses.subtract(node.inputs)
        tensors = {name for name in (*tensors, output) if uses[name]}
        build.keep_only(values[name] for name in tensors)
    require(wanted and tensors.issuperset(wanted))
    return {name: values[name] for name in wanted}


def _needed(nodes: list[Node], outputs: list[str]) -> tuple[list[Node], Counter[str]]:
    """Return the nodes that the outputs depend on, and how often each value is used."""
    needed, uses = [], Counter(outputs)
    for node in reversed(nodes):
        if any(uses[name] for name in node.outputs):
            needed.append(node)
            uses.update(node.inputs)
    return needed[::-1], uses


def _check_inputs(node: Node, inputs: list[NDArray[Any]]) -> None:
    """Require that a node works on a tensor, and that broadcasting treats all examples alike."""
    if node.operator not in _ARITHMETIC:
        require(is_tensor(inputs[0]))
        others = (each for each in inputs[1:] if each is not None)
        require(node.operator == "Concat" or not any(map(is_tensor, others)))
        return
    axes = max(each.ndim for each in inputs)
    require(any(map(is_tensor, inputs)))
    for each in inputs:
        require(each.ndim == axes if is_tensor(each) else each.ndim < axes or len(each) == 1)


def _fuse(build: Builder, node: Node, values: dict[str, Any], product: str) -> bool:
    """Let a product's own step do the addition or the ReLU that follows it, if it can."""
    if node.operator == "Add":
        (addend,) = set(node.inputs) - {product}
        return build.fuse_addition(values[product], values[addend])
    return node.operator == "Relu" and build.fuse_relu()
