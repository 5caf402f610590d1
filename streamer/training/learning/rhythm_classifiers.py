"""The two small networks that correct the scan, for beats and for AF. They need PyTorch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from streamer.dsp.signal import Floats
from streamer.training.data.rhythm.classifier_rows import Rows
from streamer.training.learning.rhythm_network import class_loss, export, one_cycle

_HIDDEN, _BATCH = 48, 512
_DROPOUT = 0.1


class _Correction(nn.Module):  # type: ignore[misc]
    """Adds a perceptron's output to the first `outputs` features, which are the scan's log odds."""

    def __init__(self, features: Floats, outputs: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.from_numpy(features.mean(axis=0)))
        self.register_buffer("scale", torch.from_numpy(1 / (features.std(axis=0) + 1e-3)))
        self.layers = nn.Sequential(
            nn.Linear(features.shape[1], _HIDDEN),
            nn.ReLU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(_HIDDEN, _HIDDEN // 2),
            nn.ReLU(),
            nn.Linear(_HIDDEN // 2, outputs),
        )
        self._outputs = outputs

    def forward(self, features: Tensor) -> Tensor:
        return 0.5 * features[:, : self._outputs] + self.layers(
            (features - self.centre) * self.scale
        )


def fit_beat_classifier(rows: Rows, offsets: tuple[float, ...], steps: int, seed: int) -> bytes:
    """Return ONNX that gives the log odds of S, V and Q against N, with `offsets` added."""

    def loss(log_odds: Tensor, classes: Tensor) -> Tensor:
        return class_loss(functional.pad(log_odds, (1, 0)), classes).mean()

    return _fit(rows, loss, offsets, steps, seed)


def fit_af_classifier(rows: Rows, offset: float, steps: int, seed: int) -> bytes:
    """Return ONNX that gives the log odds of atrial fibrillation, with `offset` added."""

    def loss(log_odds: Tensor, is_af: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(log_odds[:, 0], is_af.float())

    return _fit(rows, loss, (offset,), steps, seed)


def _fit(
    rows: Rows,
    loss: Callable[[Tensor, Tensor], Tensor],
    offsets: tuple[float, ...],
    steps: int,
    seed: int,
) -> bytes:
    torch.manual_seed(seed)
    rng, network = np.random.default_rng(seed), _Correction(rows.features, len(offsets))
    learn = one_cycle(network, steps)
    for _ in range(steps):
        batch = rng.integers(len(rows.labels), size=_BATCH)
        features, labels = (torch.from_numpy(each[batch]) for each in (rows.features, rows.labels))
        learn(loss(network(features), labels))
    network.layers[-1].bias.data += torch.tensor(offsets)
    axes = {"features": {0: "rows"}, "log_odds": {0: "rows"}}
    return export(network, rows.features[:1].shape, axes)
