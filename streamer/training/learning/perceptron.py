"""A fully connected network of sigmoid neurons with one output, which can be given more neurons."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from streamer.dsp.signal import Floats


@dataclass(frozen=True, eq=False)
class Examples:
    """Training examples. `inputs` has the shape (features, examples), and `weights` sum to 1."""

    inputs: Floats
    targets: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Perceptron:
    """A network's weights. `sizes` counts the inputs, each hidden layer and the output."""

    sizes: tuple[int, ...]
    parameters: Floats

    @property
    def hidden(self) -> tuple[int, ...]:
        return self.sizes[1:-1]

    def layers(self) -> list[Floats]:
        """Return each layer as (neurons, inputs + 1), with the biases last."""
        layers, start = [], 0
        for inputs, neurons in pairwise(self.sizes):
            stop = start + neurons * (inputs + 1)
            layers.append(self.parameters[start:stop].reshape(neurons, -1))
            start = stop
        return layers

    def outputs(self, inputs: Floats) -> Floats:
        return _activations(self.layers(), inputs)[-1][0]

    def error(self, examples: Examples) -> float:
        """Return the weighted mean squared error."""
        return float(examples.weights @ (self.outputs(examples.inputs) - examples.targets) ** 2)

    def error_and_gradient(self, examples: Examples) -> tuple[float, Floats]:
        layers = self.layers()
        activations = _activations(layers, examples.inputs)
        residuals = activations[-1] - examples.targets
        delta, gradients = 2 * examples.weights * residuals, []
        for i in reversed(range(len(layers))):
            delta *= activations[i + 1] * (1 - activations[i + 1])
            gradient = np.empty_like(layers[i])
            gradient[:, :-1], gradient[:, -1] = delta @ activations[i].T, delta.sum(axis=1)
            gradients.append(gradient.ravel())
            delta = layers[i][:, :-1].T @ delta if i else delta
        return float(examples.weights @ residuals[0] ** 2), np.concatenate(gradients[::-1])

    def grown(self, layer: int, rng: np.random.Generator) -> "Perceptron":
        """Add a neuron with random weights to a hidden layer, or as a new last hidden layer."""
        layers, sizes = self.layers(), list(self.sizes)
        neuron = rng.uniform(-1, 1, (1, sizes[layer] + 1))
        if layer == len(self.hidden):
            layers[layer:] = [neuron, np.array([[rng.uniform(-1, 1), layers[-1][0, -1]]])]
            sizes.insert(-1, 1)
        else:
            after, outgoing = layers[layer + 1], rng.uniform(-1, 1, (sizes[layer + 2], 1))
            layers[layer] = np.concatenate([layers[layer], neuron])
            layers[layer + 1] = np.concatenate([after[:, :-1], outgoing, after[:, -1:]], axis=1)
            sizes[layer + 1] += 1
        return Perceptron(tuple(sizes), np.concatenate([each.ravel() for each in layers]))


def _activations(layers: list[Floats], inputs: Floats) -> list[Floats]:
    activations = [inputs]
    for layer in layers:
        activations.append(expit(layer[:, :-1] @ activations[-1] + layer[:, -1:]))
    return activations
