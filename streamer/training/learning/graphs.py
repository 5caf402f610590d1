"""Writing ONNX graphs for the estimators that skl2onnx does not know."""

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from streamer.dsp.signal import Floats

OPSET, IR_VERSION = 17, 8


class Graph:
    """Builds an ONNX graph whose input, `features`, has the shape (rows, width).

    Each method that adds operators returns the name of their output, for use as a later input.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []

    def apply(self, operator: str, *inputs: str | Floats | float, **attributes: Any) -> str:
        """Add one operator. An input is the name of a value, or numbers to store as float32."""
        names = [name if isinstance(name, str) else self._constant(name) for name in inputs]
        output = f"value_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def affine(self, rows: str, weights: Floats, bias: Floats | float) -> str:
        return self.apply("Add", self.apply("MatMul", rows, weights), bias)

    def gaussians(self, points: str, centres: Floats, gamma: float) -> str:
        """Return exp(-gamma |point - centre|^2) for each point and centre."""
        cross = self.affine(points, 2 * gamma * centres.T, -gamma * (centres**2).sum(axis=1))
        own = self.apply("Mul", self.apply("ReduceSumSquare", points, axes=[1]), gamma)
        return self.apply("Exp", self.apply("Sub", cross, own))

    def finish(self, log_odds: str, **others: str) -> bytes:
        """Serialise the model. It outputs `others`, and `probabilities` from (rows, 1) log odds."""
        both = self.apply("Sigmoid", self.apply("Mul", log_odds, np.array([-1.0, 1.0])))
        outputs = {"probabilities": both, **others}
        graph = helper.make_graph(
            [*self._nodes, *(helper.make_node("Identity", [v], [k]) for k, v in outputs.items())],
            "classifier",
            [_matrix_info("features", self._width)],
            [_matrix_info(name, 1 if name in others else 2) for name in outputs],
            self._constants,
        )
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
        return model.SerializeToString()

    def _constant(self, value: Floats | float) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(value, np.float32), name))
        return name


def _matrix_info(name: str, width: int) -> Any:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, width])
