"""The policy network, in NumPy."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import in_parts
from ptme_gym.spaces.bounds import Bounds


@dataclass(frozen=True)
class Network:
    """A multi-layer perceptron from unit tasks to unit solutions.

    Layer i computes ``x @ weights[i] + biases[i]``, and all but the last are followed by
    ``activation`` ("tanh" or "relu"). With ``squash`` the output passes through
    ``(tanh + 1) / 2``, as in SAC and TD3; otherwise it is clipped to the cube.
    """

    kind: ClassVar[str] = "network"

    weights: list[Array]
    biases: list[Array]
    activation: str = "tanh"
    squash: bool = False

    def __call__(self, tasks: Array) -> Array:
        output = self.output(tasks)
        return (np.tanh(output) + 1) / 2 if self.squash else output.clip(0.0, 1.0)

    def network(self) -> Self:
        return self

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def output(self, inputs: Array) -> Array:
        """What the last layer computes, before clipping or squashing."""
        if len(inputs.shape) == 1:
            return self._output(inputs)
        return in_parts(self._output, inputs, max(map(len, self.biases)))

    def _output(self, inputs: Array) -> Array:
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            inputs = inputs @ weight + bias
            inputs = np.tanh(inputs) if self.activation == "tanh" else np.maximum(inputs, 0)
        return inputs @ self.weights[-1] + self.biases[-1]

    def after(self, scale: Array, shift: Array) -> "Network":
        """The network that computes this one of ``inputs * scale + shift``."""
        first = self.weights[0].astype(np.float64)
        return replace(
            self,
            weights=[scale[:, None] * first, *self.weights[1:]],
            biases=[self.biases[0] + shift @ first, *self.biases[1:]],
        )

    def then(self, scale: Array, shift: Array) -> "Network":
        """The network whose output is ``output * scale + shift``."""
        return replace(
            self,
            weights=[*self.weights[:-1], self.weights[-1] * scale],
            biases=[*self.biases[:-1], self.biases[-1] * scale + shift],
        )

    def reading(self, inputs: Bounds) -> "Network":
        """The network that takes points of the plain box ``inputs`` for their fractions."""
        return self.after(1 / inputs.extent, -inputs.origin / inputs.extent)

    def with_fixed(self, inputs: Bounds, outputs: Bounds | None = None) -> "Network":
        """The network between the codes of all sides, fixed ones included."""
        weights, biases = list(self.weights), list(self.biases)
        weights[0] = np.eye(len(inputs.code_sides))[:, inputs.unit_codes] @ weights[0]
        if outputs is not None:
            spread = np.eye(len(outputs.code_sides))[outputs.unit_codes]
            weights[-1], biases[-1] = weights[-1] @ spread, biases[-1] @ spread
        return replace(self, weights=weights, biases=biases)
