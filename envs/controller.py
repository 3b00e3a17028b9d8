"""A solution as the weights of a controller: observations in, actions out."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.envs.observations import Flattening

Act = Callable[[Array], Array]

# Any seed would do. It is fixed so that every agent and every run gets the same start.
_HIDDEN_START_SEED = 0


class Architecture:
    """The shape of a controller, without its weights.

    A solution lists each unit's weights and then its bias: the hidden units first, if there are
    any, and then the outputs. An output of -1..1 spans a Box of actions, with an equal share for
    each whole one. Of two Discrete actions a positive output picks the second, and of more the
    largest output picks its own.
    """

    def __init__(
        self, observations: gym.Space[Any], actions: gym.Space[Any], hidden_units: int = 0
    ) -> None:
        self.observations = Flattening(observations)
        if isinstance(actions, Discrete):
            self._outputs = 1 if actions.n == 2 else int(actions.n)
        elif isinstance(actions, Box) and actions.is_bounded():
            self._outputs = actions.low.size
            self._low, self._high = (
                end.ravel().astype(float) for end in (actions.low, actions.high)
            )
            self._whole = actions.dtype.kind != "f"
            self._half_span = (self._high - self._low + self._whole) / 2
        else:
            raise UsageError(
                f"The actions must be a bounded Box or Discrete, got {actions}. Give a function "
                "that wraps the environment in gymnasium.wrappers.TransformAction, with such a "
                "space as its action_space."
            )
        self.observation_space = observations
        self.action_space: Any = actions
        self.hidden_units = hidden_units
        self._inputs = self.observations.box.low.size
        #: The mean and the standard deviation of each observed value, if they are standardised.
        self.statistics: tuple[Array, Array] | None = None

    def __len__(self) -> int:
        """How many weights and biases there are."""
        last = self.hidden_units or self._inputs
        return self.hidden_units * (self._inputs + 1) + self._outputs * (last + 1)

    @property
    def names(self) -> list[str]:
        """The name of each value of a solution."""
        hidden = _layer_names("hidden_", self.hidden_units, self._inputs)
        return hidden + _layer_names("", self._outputs, self.hidden_units or self._inputs)

    @property
    def action_ends(self) -> Array:
        """The lowest and the highest of each action."""
        space = self.action_space
        if isinstance(space, Discrete):
            return np.array([[space.start], [space.start + space.n - 1]], float)
        return np.array([space.low.ravel(), space.high.ravel()], float)

    @property
    def action_kind(self) -> str:
        """As the exports name it."""
        if isinstance(self.action_space, Discrete):
            return "discrete"
        return "whole" if self._whole else "real"

    @property
    def legend(self) -> list[str]:
        """How to compute an action from a solution, for someone who has only an export."""
        lines, inputs = ["The solution is a controller's weights. At each step, compute:"], "x"
        if self.statistics is None:
            lines.append("x[i] = observation[i]")
        else:
            lines.append("x[i] = (observation[i] - mean[i]) / deviation[i]")
        if self.hidden_units:
            lines.append("h[u] = tanh(hidden_bias_u + the sum over i of hidden_weight_u_i * x[i])")
            inputs = "h"
        lines.append(f"y[u] = bias_u + the sum over i of weight_u_i * {inputs}[i]")
        constants = dict(zip(("mean", "deviation"), self.statistics or (), strict=False))
        if isinstance(space := self.action_space, Discrete):
            choice = "(y[0] > 0 ? 1 : 0)" if space.n == 2 else "the u whose y[u] is largest"
            lines.append(f"action = {space.start} + {choice}")
        else:
            constants |= dict(zip(("low", "high"), self.action_ends, strict=True))
            offset = "share[u] * (high[u] - low[u])"
            if self._whole:
                offset = "max(ceil(share[u] * (high[u] - low[u] + 1)) - 1, 0)"
            lines += [
                "share[u] = (min(max(y[u], -1), 1) + 1) / 2",
                f"action[u] = low[u] + {offset}",
            ]
        return lines + [f"{name} = {values.tolist()}" for name, values in constants.items()]

    def standardize(self, statistics: Any) -> None:
        """From now on, subtract a mean from each observed value and divide by a deviation."""
        pair = as_floats("standardize", statistics)
        if pair.shape not in ((2, self._inputs), (2, *(self.observation_space.shape or ()))):
            raise UsageError(
                f"standardize must be True, False or (mean, deviation) with {self._inputs} values "
                f"in each; got shape {pair.shape}."
            )
        mean, deviation = pair.reshape(2, -1).copy()
        if not (np.isfinite(pair).all() and (deviation > 0).all()):
            raise UsageError(
                "standardize needs finite means and positive deviations. Give 1 as the deviation "
                "of a value that never changes."
            )
        self.statistics = mean, deviation

    def silent_weights(self) -> Array:
        """Weights whose outputs are all zero.

        Hidden units get random ones, as they would in any network: were both layers zero, a small
        change to either would have no effect, and a search would have nothing to follow.
        """
        rng = np.random.default_rng(_HIDDEN_START_SEED)
        hidden = rng.normal(0, self._inputs**-0.5, (self.hidden_units, self._inputs + 1))
        hidden[:, -1] = 0
        return np.append(hidden, np.zeros(len(self) - hidden.size))

    def weight_step(self, output_step: float) -> float:
        """The deviation of weights that moves no unit's sum further, for inputs of about 1."""
        return output_step / math.sqrt(max(self.hidden_units, self._inputs) + 1)

    def with_weights(self, solutions: Array) -> Act:
        """The function from flat observations to actions, for one solution or one for each row.

        It runs at every step of every episode, so all that can be worked out beforehand is.
        """
        split = self.hidden_units * (self._inputs + 1)
        finish = self._choice if isinstance(self.action_space, Discrete) else self._box_action
        if not self.hidden_units:
            only = _layer(solutions, self._inputs, self.statistics)
            return lambda observations: finish(only(observations))
        hidden = _layer(solutions[..., :split], self._inputs, self.statistics)
        last = _layer(solutions[..., split:], self.hidden_units, None)
        return lambda observations: finish(last(np.tanh(hidden(observations))))

    def _choice(self, outputs: Array) -> Array:
        space = self.action_space
        places = outputs[..., 0] > 0 if space.n == 2 else outputs.argmax(axis=-1)
        return (space.start + places).astype(space.dtype)

    def _box_action(self, outputs: Array) -> Array:
        offsets = (np.minimum(np.maximum(outputs, -1.0), 1.0) + 1.0) * self._half_span
        actions = self._low + (np.maximum(np.ceil(offsets) - 1, 0) if self._whole else offsets)
        actions = np.minimum(actions, self._high)  # the sum may round past it
        space = self.action_space
        return actions.astype(space.dtype).reshape(outputs.shape[:-1] + space.shape)


def _layer(solutions: Array, n_inputs: int, statistics: tuple[Array, Array] | None) -> Act:
    """Sums rather than matrix products, whose last digit may depend on the batch and the BLAS."""
    units = solutions.reshape(*solutions.shape[:-1], -1, n_inputs + 1)
    weights, biases = units[..., :-1].copy(), units[..., -1].copy()
    if statistics is not None:
        weights /= statistics[1]
        biases -= (weights * statistics[0]).sum(axis=-1)
    return lambda values: np.add.reduce(weights * values[..., None, :], -1) + biases


def _layer_names(prefix: str, units: int, inputs: int) -> list[str]:
    return [
        name
        for unit in range(units)
        for name in (
            *(f"{prefix}weight_{unit}_{index}" for index in range(inputs)),
            f"{prefix}bias_{unit}",
        )
    ]


class Controller:
    """One solution of an episodic problem, to run in the original environment.

    Attributes:
        solution: Its weights.
        observation_space: The environment's, and so is ``action_space``.
    """

    def __init__(self, network: Architecture, solution: Array) -> None:
        self.solution = solution
        self.observation_space = network.observation_space
        self.action_space = network.action_space
        self._network = network

    def __repr__(self) -> str:
        return f"<Controller with {len(self.solution)} weights>"

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """The action for one observation or a batch, as in SB3. It is always deterministic."""
        values = self._network.observations.checked(observation, "problem.make_env(task)")
        return self._network.with_weights(self.solution)(values), None
