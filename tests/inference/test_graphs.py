"""The kernels that run ONNX graphs, against onnxruntime."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from streamer import ModelError
from streamer.inference.graphs.onnx_file import read_graph
from streamer.inference.graphs.running import run_graph, run_with_onnxruntime
from streamer.inference.graphs.translation import translate
from tests.brokers import ROOT

MODELS = ROOT / "models"
FILES = sorted([*MODELS.glob("*.onnx"), *ROOT.glob("benchmarks/rhythm-folds/*/*.onnx")])
SCANS = [file for file in FILES if file.stem == "rhythm"]
CLASSIFIERS = [file for file in FILES if file not in SCANS]


def short(file):
    return f"{file.parent.name}/{file.stem}"


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def examples_for(file, count):
    """Near the typical ECG, where the model has one, so that its scores spread."""
    card = json.loads(file.with_suffix(".json").read_text())
    spread = noise(count, len(card["features"]))
    return np.float32(card["typical"]) * (1 + spread / 3) if card.get("typical") else spread


def graph_of(nodes, shape, opset=17, **constants):
    """The last node must give `result`."""
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("features", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("result", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)
    return model.SerializeToString()


def node(operator, inputs, output="result", **attributes):
    return helper.make_node(operator, inputs.split(), [output], **attributes)


def assert_same(graph, examples, block, rtol=1e-5, atol=2e-5):
    found = translate(graph, (block, *examples.shape[1:])).run(examples)
    expected = run_with_onnxruntime(graph, examples)
    assert found.keys() == expected.keys() - {"label"}
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol, atol, strict=True)
    return found


@pytest.mark.parametrize("file", CLASSIFIERS, ids=short)
def test_each_classifier_agrees_with_onnxruntime_and_no_score_depends_on_its_batch(file):
    graph, examples = file.read_bytes(), examples_for(file, 23)
    for name, together in assert_same(graph, examples, block=10, atol=1e-4).items():
        assert np.ptp(together[:, -1]) > 1e-3
        for size in (1, 2, 11):
            parts = [run_graph(graph, examples[i : i + size])[name] for i in range(0, 23, size)]
            assert np.array_equal(np.concatenate(parts), together)


@pytest.mark.parametrize(
    ("file", "leads", "samples"),
    [
        *((file, 2, 1600) for file in SCANS),
        *((MODELS / "rhythm.onnx", *shape) for shape in [(1, 1600), (1, 32), (3, 736)]),
    ],
)
def test_each_scan_network_agrees_with_onnxruntime(file, leads, samples):
    assert_same(file.read_bytes(), noise(1, leads, samples), block=1, atol=5e-5)


@pytest.mark.parametrize("name", ["default-lead-ii", "cdg-stt-mlp", "rhythm-beats"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_feature_spoils_no_other_row_and_no_later_run(name, bad):
    file = MODELS / f"{name}.onnx"
    graph, examples = file.read_bytes(), examples_for(file, 12)
    (before,) = run_graph(graph, examples).values()
    spoiled = examples.copy()
    spoiled[4, 0] = bad
    (during,) = run_graph(graph, spoiled).values()
    assert np.isinf(bad) or np.isnan(during[4]).all()
    assert np.array_equal(np.delete(during, 4, 0), np.delete(before, 4, 0))
    assert np.array_equal(*run_graph(graph, examples).values(), before)


def test_threads_share_a_graph():
    graph, signals = (MODELS / "rhythm.onnx").read_bytes(), noise(40, 1, 1, 1600)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda each: run_graph(graph, each)["log_odds"], signals))
    assert np.array_equal(found, [run_graph(graph, each)["log_odds"] for each in signals])


@pytest.mark.parametrize(
    ("operator", "exact", "largest", "rtol"),
    [
        ("Asinh", np.arcsinh, 1e30, 2e-6),
        ("Exp", np.exp, 85, 1e-5),
        ("Sigmoid", lambda x: 1 / (1 + np.exp(-x)), 85, 1e-5),
        ("Relu", lambda x: x.clip(0), 1e30, 0),
    ],
)
def test_functions_keep_their_digits_over_their_whole_range(operator, exact, largest, rtol):
    sizes = np.geomspace(1e-12, largest, 2000)
    x = np.float32([[*-sizes, 0, *sizes, np.nan]])
    found = translate(graph_of([node(operator, "features")], x.shape), x.shape).run(x)["result"]
    np.testing.assert_allclose(found, exact(x.astype(float)), rtol)


@pytest.mark.parametrize("seed", range(25))
def test_convolutions_of_any_shape(seed):
    rng = np.random.default_rng(seed)
    depth, channels, taps, stride, dilation, length = rng.integers(
        1, [40, 70, 6, 4, 4, 30]
    ).tolist()
    before, after = rng.integers(0, 5, 2).tolist()
    options = {"strides": [1, stride], "dilations": [1, dilation], "pads": [0, before, 0, after]}
    nodes = [
        node("Unsqueeze", "features axes", "signal"),
        node("Conv", "signal first", "wide"),
        node("Conv", "wide second bias", "sums", **options),
        node("Relu", "sums"),
    ]
    examples = noise(3, 2, length + taps * dilation)
    constants = {"first": noise(depth, 1, 1, 1), "second": noise(channels, depth, 1, taps) / depth}
    shape = (None, *examples.shape[1:])
    graph = graph_of(nodes, shape, axes=np.int64([1]), bias=noise(channels), **constants)
    assert_same(graph, examples, block=1 + seed % 2)


@pytest.mark.parametrize(
    "after",
    [
        [node("Relu", "x", "y"), node("Add", "x y")],
        [node("Relu", "x", "y"), node("Add", "y features")],
        [node("Add", "x x")],
        [node("Add", "x features", "y"), node("Add", "y row")],
        [node("Add", "number x", "y"), node("Relu", "y")],
        [node("Identity", "x", "y"), node("Relu", "y", "z"), node("Sub", "x z")],
        [node("Softmax", "x")],
        [node("ReduceLogSumExp", "x", axes=[-1])],
        [node("Concat", "x features", axis=1)],
    ],
)
def test_what_follows_a_product_may_still_need_its_plain_result(after):
    constants = {"weights": noise(19, 19), "row": noise(19), "number": np.float32(0.5)}
    graph = graph_of([node("MatMul", "features weights", "x"), *after], (None, 19), **constants)
    assert_same(graph, noise(13, 19), block=10)


@pytest.mark.parametrize(
    ("nodes", "opset", "expected"),
    [
        ([node("Tanh", "features")], 17, np.tanh),
        ([node("Gemm", "features twice", alpha=3.0)], 17, lambda x: 6 * x),
        ([node("ReduceMean", "features", axes=[0])], 17, lambda x: x.mean(0, keepdims=True)),
        ([node("Add", "features twice")], 17, lambda x: x + 2 * np.eye(4)),
        ([node("MatMul", "features features")], 17, lambda x: x @ x),
        ([node("Relu", "features")], 11, lambda x: x.clip(0)),
    ],
    ids=["operator", "attribute", "across rows", "constant by row", "no weights", "old opset"],
)
def test_onnxruntime_runs_what_the_kernels_do_not_support(nodes, opset, expected):
    graph = graph_of(nodes, (None, 4), opset, twice=2 * np.eye(4, dtype=np.float32))
    assert translate(graph, (4, 4)) is None
    np.testing.assert_allclose(run_graph(graph, noise(4, 4))["result"], expected(noise(4, 4)), 1e-5)


def test_a_wrong_width_and_a_file_that_is_cut_short_are_refused():
    graph = (MODELS / "serial.onnx").read_bytes()
    with pytest.raises(ModelError, match=r"Got: 12 Expected: 13"):
        run_graph(graph, noise(1, 12))
    assert [size for size in range(len(graph)) if translate(graph[:size], (1, 13))] == []
    with pytest.raises(ModelError, match="could not be run"):
        run_graph(graph[:500], noise(1, 13))


@pytest.mark.parametrize("name", ["rhythm", "cdg-stt-mlp", "default-lead-i"])
def test_a_file_is_read_as_the_onnx_package_reads_it(name):
    file = (MODELS / f"{name}.onnx").read_bytes()
    ours, theirs = read_graph(file), onnx.load_from_string(file).graph
    for mine, other in zip(ours.nodes, theirs.node, strict=True):
        assert mine.operator.endswith(other.op_type)
        assert (mine.inputs, mine.outputs) == (other.input, other.output)
        assert list(mine.attributes()) == [each.name for each in other.attribute]
    for tensor in theirs.initializer:
        if tensor.data_type != TensorProto.INT32:
            expected = numpy_helper.to_array(tensor)
            np.testing.assert_array_equal(ours.constants[tensor.name], expected, strict=True)


def test_the_shipped_models_do_not_load_onnxruntime():
    code = (
        "import sys, streamer; from tests.support import analyse, real_ecg\n"
        "print(analyse(real_ecg())[0][0].model, 'onnxruntime' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert output.split() == ["default-12lead", "False"]
