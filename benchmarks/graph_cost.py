"""The time that the kernels and onnxruntime take for each graph that a window runs.

    python benchmarks/graph_cost.py

The two take turns on random input, and onnxruntime is told the input's shape beforehand. The
table has the fastest tenth of the runs, since other programs slow the rest. The exit status is 1
if the kernels are slower for any graph.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import numpy as np

from streamer.inference.graphs.running import run_graph

RUNS = 200
CASES = [
    ("Scan network, one lead", "rhythm", (1, 1, 1600)),
    ("Scan network, two leads", "rhythm", (1, 2, 1600)),
    ("Classifier, one lead", "default-lead-ii", (1, 61)),
    ("Classifier, 12 leads", "default-12lead", (1, 710)),
    ("An explanation, 12 leads", "default-12lead", (78, 710)),
    ("Beat classifier, 12 beats", "rhythm-beats", (12, 39)),
    ("Serial ECG", "serial", (1, 13)),
]


def with_onnxruntime(graph: bytes, examples: np.ndarray) -> Callable[[], object]:
    import onnxruntime  # after streamer, which turns off its telemetry

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    for axis, size in zip(("leads", "samples"), examples.shape[1:], strict=False):
        options.add_free_dimension_override_by_name(axis, size)
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    return partial(session.run, names, {"features": examples})


def time_us(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return 1e6 * (time.perf_counter() - start)


def main() -> int:
    print("| Graph | Kernels, µs | onnxruntime, µs |\n|---|---|---|")
    is_slower = False
    for title, name, shape in CASES:
        graph = (files("streamer.models") / f"{name}.onnx").read_bytes()
        examples = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        both = partial(run_graph, graph, examples), with_onnxruntime(graph, examples)
        times_us = [[time_us(run) for run in both] for _ in range(RUNS)]
        ours, theirs = np.percentile(times_us, 10, axis=0)
        print(f"| {title} | {ours:.0f} | {theirs:.0f} |")
        is_slower |= ours > theirs
    return int(is_slower)


if __name__ == "__main__":
    sys.exit(main())
