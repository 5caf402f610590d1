"""The default classifier, and its export to ONNX.

It is an average of small, strongly regularised networks. Boosted trees did as well in
cross-validation, but their steps would let a file's rounding move the score.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from skl2onnx import to_onnx
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from streamer.dsp.signal import Floats, Mask

DESCRIPTION = "The mean of five networks with 32 hidden units, on asinh-compressed features"

_MEMBERS, _HIDDEN, _WEIGHT_DECAY, _EPOCHS = 5, 32, 3.0, 80
_KNEE_UV = 80.0  # amplitudes count linearly below this, and logarithmically above
_KNEE_OTHER = 1e4
_OPSET = 18


class Network:
    """Fitted on (rows, features), with the features in the order of `names`."""

    def __init__(self, names: Sequence[str], rows: Floats, labels: Mask, seed: int) -> None:
        knees = [_KNEE_UV if name.endswith("_uv") else _KNEE_OTHER for name in names]
        self._knees = np.array(knees, dtype=np.float32)
        members = [
            (
                f"n{i}",
                MLPClassifier((_HIDDEN,), alpha=_WEIGHT_DECAY, max_iter=_EPOCHS, random_state=i),
            )
            for i in range(seed * _MEMBERS, (seed + 1) * _MEMBERS)
        ]
        vote = VotingClassifier(members, voting="soft", flatten_transform=False)
        self._pipeline: Any = make_pipeline(StandardScaler(), vote)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the epochs are a budget
            self._pipeline.fit(np.arcsinh(rows / self._knees), labels.astype(np.int64))

    def score(self, rows: Floats) -> Floats:
        """Return the probability of the positive class for each row."""
        scores: Floats = self._pipeline.predict_proba(np.arcsinh(rows / self._knees))[:, 1]
        return scores

    def export(self) -> bytes:
        """Return an ONNX graph that includes the compression."""
        model = to_onnx(
            self._pipeline,
            self._knees[None],
            name="default",
            options={"zipmap": False},
            target_opset=_OPSET,
        )
        graph = model.graph
        graph.initializer.append(onnx.numpy_helper.from_array(self._knees, "knees"))
        graph.node.insert(0, onnx.helper.make_node("Asinh", ["scaled"], [graph.input[0].name]))
        graph.node.insert(0, onnx.helper.make_node("Div", ["features", "knees"], ["scaled"]))
        graph.input[0].name = "features"
        return bytes(model.SerializeToString())
