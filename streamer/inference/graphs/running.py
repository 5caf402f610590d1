"""Running a graph: the one way in which the rest of the project does so."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from streamer.dsp.kernels.network_steps import TILE_ROWS
from streamer.dsp.signal import Floats
from streamer.inference.cards import ModelError
from streamer.inference.graphs.translation import INPUT, translate

_BLOCK = 2 * TILE_ROWS  # examples at a time; the values between the layers then stay in the cache


def run_graph(graph: bytes, examples: Floats) -> dict[str, Floats]:
    """Return the graph's outputs, by name, for (examples, ...). Raises `ModelError`.

    The first call for each shape of example takes some milliseconds more.
    """
    try:
        return _prepare(graph, 1 if len(examples) == 1 else _BLOCK, examples.shape[1:])(examples)
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise ModelError(f"the model could not be run: {error}") from None


def run_with_onnxruntime(graph: bytes, examples: Floats) -> dict[str, Floats]:
    session = _session(graph)
    values = session.run(None, {INPUT: np.ascontiguousarray(examples, np.float32)})
    return {each.name: value for each, value in zip(session.get_outputs(), values, strict=True)}


@lru_cache(maxsize=64)
def _prepare(
    graph: bytes, block: int, shape: tuple[int, ...]
) -> Callable[[Floats], dict[str, Floats]]:
    program = translate(graph, (block, *shape))
    return program.run if program else partial(run_with_onnxruntime, graph)


@lru_cache(maxsize=32)
def _session(graph: bytes) -> Any:
    import onnxruntime  # no shipped model needs it

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
