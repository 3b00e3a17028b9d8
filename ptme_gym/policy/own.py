"""A policy that is the user's own code, and the network that stands in for it in files."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Network
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.tasks import TaskSource

# The network is fitted on so many tasks, and measured on so many others.
_EXAMPLES, _PROBES = 2_048, 64
# A policy that is made again gives the same unit solutions to within float32's rounding.
_SAME = 1e-5


@dataclass(frozen=True)
class Imitation:
    """A network that was fitted to a user's policy, and that policy's solutions for some tasks."""

    kind: ClassVar[str] = "imitation"

    fitted: Network
    tasks: Array
    solutions: Array

    def __call__(self, tasks: Array) -> Array:
        return self.fitted(tasks)

    def network(self) -> Network:
        return self.fitted

    def state(self) -> dict[str, Any]:
        return {"fitted": self.fitted.state(), "tasks": self.tasks, "solutions": self.solutions}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(Network.restored(state["fitted"]), state["tasks"], state["solutions"])

    def stands_for(self, policy: Callable[[Array], Array]) -> bool:
        """Whether that is the policy that it was fitted to."""
        return bool(np.allclose(policy(self.tasks), self.solutions, rtol=0, atol=_SAME))

    def warn(self, where: str, mend: str = "") -> None:
        """Say that the network is used, and how well it fits."""
        error = np.abs(self.fitted(self.tasks) - self.solutions).max()
        warnings.warn(
            f"{where} cannot hold your policy's code, so it has a network that was fitted to it. "
            f"On {len(self.tasks)} tasks, a solution differs by up to {error:.1%} of a side.{mend}",
            stacklevel=1,
        )


class OwnPolicy:
    """A function from unit tasks to unit solutions. It is stored and exported as its imitation."""

    kind: ClassVar[str] = Imitation.kind

    def __init__(self, function: Callable[[Array], Any], spaces: Spaces) -> None:
        if not callable(function):
            raise UsageError(f"policy() must return a function of tasks, got {function!r:.80}.")
        self._function = function
        self._spaces = spaces

    def __call__(self, tasks: Array) -> Array:
        if not isinstance(tasks, np.ndarray):  # an export is recording what it computes
            self._imitation.warn("This export")
            return self._imitation(tasks)
        solutions = as_floats("The policy's solutions", self._function(tasks.copy()))
        shape = len(tasks), self._spaces.solution.dim
        if solutions.ndim == 1 and shape[1] == 1:
            solutions = solutions[:, None]
        if solutions.shape != shape or np.isnan(solutions).any():
            given = "NaN" if solutions.shape == shape else f"shape {solutions.shape}"
            raise UsageError(f"The policy gave {given}: it must give numbers of shape {shape}.")
        return solutions.clip(0.0, 1.0)

    def network(self) -> Network:
        return self._imitation.fitted

    def state(self) -> dict[str, Any]:
        return self._imitation.state()

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Any:
        return Imitation.restored(state)

    @cached_property
    def _imitation(self) -> Imitation:
        tasks = TaskSource(self._spaces.task).draw(np.random.default_rng(0), _PROBES + _EXAMPLES)
        probes = tasks[:_PROBES]
        examples = tasks[_PROBES:]
        return Imitation(fit_policy(examples, self(examples)), probes, self(probes))
