"""The convolutional network that scans the ECG for beats and rhythms. It needs PyTorch."""

import io
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from streamer.features.rhythm.scan import (
    BEAT_CLASSES,
    CLASS_ROWS,
    QRS_ROWS,
    TRACK_ROWS,
    TRACKS,
)
from streamer.training.data.rhythm.examples import Examples
from streamer.training.data.rhythm.strips import ANY_CLASS, SOMEWHERE
from streamer.training.learning.graphs import OPSET

_FINE, _COARSE = 32, 64  # channels at the rate of the steps, and at a quarter of it
_BATCH = 64
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.05
_QRS_WEIGHT, _CLASS_WEIGHT = 4.0, 6.0
_TRACK_WEIGHTS = (1.5, 1.0, 1.4, 0.3, 1.0, 0.3)
_EPISODE_STEPS = 24  # an episode that lies somewhere in an example lasts at least this long
_SOMEWHERE_WEIGHT = 0.3


def _layer(inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    """Return a convolution along time, which treats each lead alike."""
    padding = (dilation * (size - 1) + 1 - stride) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, (1, size), (1, stride), (0, padding), (1, dilation), bias=False),
        nn.BatchNorm2d(outputs),
    )


def _halving(inputs: int, outputs: int, size: int = 4, stride: int = 2) -> nn.Module:
    return nn.Sequential(_layer(inputs, outputs, size, stride), nn.ReLU())


def _repeat(coarse: Tensor) -> Tensor:
    return functional.interpolate(coarse, scale_factor=(1.0, 4.0))


class _Residual(nn.Module):  # type: ignore[misc]
    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.layer = _layer(channels, channels, 3, dilation=dilation)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(x + self.layer(x))


class ScanNetwork(nn.Module):  # type: ignore[misc]
    """Encodes each lead alone, mixes the leads by how far it trusts each at the moment, and then
    looks at the mix on two time scales. Tensors are (examples, channels, leads, time)."""

    def __init__(self) -> None:
        super().__init__()
        self.each_lead = nn.Sequential(
            _halving(1, 16, 12),
            _halving(16, _FINE),
            _halving(_FINE, _FINE),
            _Residual(_FINE, 1),
            _Residual(_FINE, 2),
        )
        self.trust = nn.Sequential(
            nn.AvgPool2d((1, 4)),
            _layer(_FINE, 16, 5),
            nn.ReLU(),
            nn.Conv2d(16, 1, (1, 3), padding=(0, 2), dilation=(1, 2)),
        )
        self.coarse = nn.Sequential(
            _halving(_FINE, _COARSE, 4, 4), _Residual(_COARSE, 1), _Residual(_COARSE, 2)
        )
        self.whole = nn.Conv2d(_COARSE, _COARSE, 1)
        self.context = nn.Sequential(_Residual(_COARSE, 4), _Residual(_COARSE, 1))
        self.to_fine = _layer(_COARSE, _FINE, 1)
        self.fine = nn.Sequential(_Residual(_FINE, 1), _Residual(_FINE, 3))
        self.beats = nn.Conv2d(_FINE, 2 + len(BEAT_CLASSES), 1)
        self.tracks = nn.Conv2d(_COARSE, len(TRACKS), 1)

    def forward(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Take (examples, leads, samples). Return (examples, rows, steps) of log odds, and the
        leads' weights as (examples, leads, steps)."""
        each = self.each_lead(signals[:, None])
        weights = _repeat(self.trust(each).softmax(2))
        mixed = (each * weights.to(each.dtype)).sum(2, keepdim=True, dtype=each.dtype)
        coarse = self.coarse(mixed)
        coarse = self.context(coarse + self.whole(coarse.mean(3, keepdim=True)))
        beats = self.beats(self.fine(mixed + _repeat(self.to_fine(coarse))))
        return torch.cat([beats, _repeat(self.tracks(coarse))], 1)[:, :, 0], weights[:, 0]


def fit_scan_network(pools: list[Examples], left_out: int, count: int, seed: int) -> bytes:
    """Show the network `count` examples without the folds `left_out`, and return it as ONNX."""
    torch.manual_seed(seed)
    rng, network = np.random.default_rng(seed), ScanNetwork().to(memory_format=torch.channels_last)
    allowed = [np.flatnonzero(pool.folds & left_out == 0) for pool in pools]
    shares = np.array([len(each) for each in allowed]) / sum(map(len, allowed))
    steps = max(20, count // _BATCH)
    learn = one_cycle(network, steps)
    for number in rng.choice(len(pools), steps, p=shares):
        pool, rows = pools[number], rng.choice(allowed[number], _BATCH)
        signals = pool.signals[rows].astype(np.float32)
        signals *= rng.choice([-1, 1], (*signals.shape[:2], 1)) * rng.uniform(
            0.85, 1.15, (_BATCH, 1, 1)
        )
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            log_odds, _ = network(torch.from_numpy(signals))
        targets = (torch.from_numpy(each[rows]) for each in (pool.qrs, pool.classes, pool.tracks))
        learn(_loss(log_odds.float(), *targets))
    axes = {
        "features": {1: "leads", 2: "samples"},
        "log_odds": {2: "steps"},
        "weights": {1: "leads", 2: "steps"},
    }
    return export(network, (1, 2, pools[0].signals.shape[2]), axes)


def class_loss(log_odds: Tensor, classes: Tensor) -> Tensor:
    """Return minus the log of the probability of the allowed classes, which lie along axis 1."""
    bits = (1 << torch.arange(len(BEAT_CLASSES))).view(-1, *[1] * (classes.dim() - 1))
    is_allowed = (classes[:, None] & bits) > 0
    return log_odds.logsumexp(1) - log_odds.masked_fill(~is_allowed, -1e4).logsumexp(1)


def _loss(log_odds: Tensor, qrs: Tensor, classes: Tensor, tracks: Tensor) -> Tensor:
    cross_entropy = functional.binary_cross_entropy_with_logits
    halves = log_odds[:, QRS_ROWS].transpose(1, 2).flatten(1)
    total = _QRS_WEIGHT * cross_entropy(halves, qrs / 100, (qrs >= 0).float())
    total += (
        _CLASS_WEIGHT
        * (class_loss(log_odds[:, CLASS_ROWS], classes) * (classes != ANY_CLASS)).mean()
    )
    rated, weights = log_odds[:, TRACK_ROWS], torch.tensor(_TRACK_WEIGHTS)[:, None]
    is_known = (tracks == 0) | (tracks == 1)
    total += len(TRACKS) * cross_entropy(rated, tracks.float(), weights * is_known) / 2
    # Where an episode is known to lie somewhere, the likeliest stretch must show it. A stretch
    # that wrongly shows one costs the same.
    likeliest = functional.avg_pool1d(rated, _EPISODE_STEPS, 4).amax(2)
    has_one, has_none = (tracks == SOMEWHERE).any(2), (tracks == 0).all(2)
    vague = cross_entropy(likeliest, has_one.float(), weights.T * (3 * has_one + has_none))
    return total + _SOMEWHERE_WEIGHT * len(TRACKS) * vague / 2


def one_cycle(network: nn.Module, steps: int) -> Callable[[Tensor], None]:
    """Return a function that takes one of `steps` steps against a loss."""
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, steps, pct_start=0.1)

    def learn(loss: Tensor) -> None:
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()

    return learn


def export(network: nn.Module, shape: tuple[int, ...], axes: dict[str, dict[int, str]]) -> bytes:
    """Return ONNX. `axes` names the axes of any length: first the input's, then each output's."""
    file, (first, *outputs) = io.BytesIO(), axes
    with warnings.catch_warnings():
        # This exporter is deprecated, but the newer one writes local paths into the graph.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network.eval(),
            (torch.zeros(shape),),
            file,
            dynamo=False,
            opset_version=OPSET,
            input_names=[first],
            output_names=outputs,
            dynamic_axes=axes,
        )
    return file.getvalue()
