"""The conversions between a problem's own units and Gymnasium's spaces."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide
from ptme_gym.spaces.linear import LinearConstraints

#: The mend for a problem that differs from an agent's.
ANOTHER_PROBLEM = (
    "Pass the problem that it learnt on. To go on with a changed one, make a new agent and tell it "
    "the old one's evaluations: new.tell(old.evaluations.columns())."
)


@dataclass(frozen=True)
class Spaces:
    """A problem's two boxes in own units, and the two that stand for them in Gymnasium."""

    task: Bounds
    solution: Bounds
    observation: Bounds
    action: Bounds
    linear: LinearConstraints | None = None

    @classmethod
    def normalized(
        cls, task: Bounds, solution: Bounds, linear: LinearConstraints | None = None
    ) -> "Spaces":
        """Observations in 0..1 and actions in -1..1."""
        observation = Bounds("observation", dict.fromkeys(_code_names(task), (0, 1)))
        action = Bounds("action", dict.fromkeys(_code_names(solution), (-1, 1)))
        return cls(task, solution, observation, action, linear)

    def observations(self, tasks: Array) -> Array:
        """The observations that show a batch of tasks."""
        return _carry(tasks, self.task, self.observation).astype(self.observation.dtype)

    def tasks(self, observations: Array) -> Array:
        """The tasks that a batch of observations show."""
        return _carry(observations, self.observation, self.task)

    def actions(self, solutions: Array) -> Array:
        """The actions for a batch of solutions."""
        return _carry(solutions, self.solution, self.action).astype(self.action.dtype)

    def solutions(self, actions: Array, tasks: Array | None = None) -> Array:
        """The solutions that a batch of actions stand for; given their tasks, projected."""
        solutions = _carry(actions, self.action, self.solution)
        return solutions if tasks is None else self.project(solutions, tasks)

    def observation_of(self, task: Array) -> Array:
        """``observations`` for one task. NumPy is twice as fast without an axis for the batch."""
        values = self.observation.from_codes(self.task.to_codes(task))
        return values.astype(self.observation.dtype).reshape(self.observation.shape)

    def solution_of(self, action: Any, task: Array) -> Array:
        """``solutions`` for one action, which is checked and clipped here."""
        solution = self.solution.from_codes(
            self.action.to_codes(self.action.one(action, clip=True))
        )
        return self.project(solution[None], task[None])[0] if self.linear else solution

    def project(self, solutions: Array, tasks: Array, *, strict: bool = True) -> Array:
        """The nearest solutions that keep the linear constraints, all in own units."""
        return self.linear.project(solutions, tasks, strict=strict) if self.linear else solutions

    def from_unit(self, solutions: Array, tasks: Array, *, strict: bool = True) -> Array:
        """Unit solutions as they are evaluated on these tasks: in own units, and projected."""
        return self.project(self.solution.from_unit(solutions), tasks, strict=strict)

    def to_json(self) -> dict[str, Any]:
        """The form stored in files."""
        boxes = self.task, self.solution, self.observation, self.action
        linear = {"linear": self.linear.to_json()} if self.linear else {}
        return linear | {
            box.kind: {
                "bounds": box.as_dict(),
                "units": box.units,
                "shape": list(box.shape),
                "dtype": box.dtype.name,
            }
            for box in boxes
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Spaces":
        """The inverse of ``to_json``."""
        task, solution, observation, action = (
            Bounds(kind, **stored[kind]) for kind in ("task", "solution", "observation", "action")
        )
        if linear := stored.get("linear"):  # it was checked before it was stored
            linear = LinearConstraints(linear, task, solution, np.empty((0, len(task))))
        return cls(task, solution, observation, action, linear)

    def require_same(self, other: "Spaces", owner: str) -> None:
        """Refuse a problem whose boxes are not those that ``owner`` was made for."""
        for mine, theirs in ((self.task, other.task), (self.solution, other.solution)):
            reordered = mine.names != theirs.names and set(mine.names) == set(theirs.names)
            if reordered or list(mine.as_dict().values()) != list(theirs.as_dict().values()):
                raise UsageError(
                    f"{owner} has the {mine.kind} bounds {mine}, but this problem has {theirs}. "
                    f"{ANOTHER_PROBLEM}"
                )
        if self.linear != other.linear:
            raise UsageError(
                f"{owner} has the linear constraints {self.linear}, but this problem has "
                f"{other.linear}. {ANOTHER_PROBLEM}"
            )


def _carry(points: Array, source: Bounds, target: Bounds) -> Array:
    codes = source.to_codes(points.reshape(-1, len(source)))
    return target.from_codes(codes).reshape(-1, *target.shape)


def _code_names(box: Bounds) -> list[str]:
    """A side's name, or ``name == label`` for each column of a Choice."""
    names = []
    for name, side in zip(box.names, box.sides, strict=True):
        if isinstance(side, ChoiceSide):
            names += [f"{name} == {label!r}" for label in side.shown(side.indices).tolist()]
        else:
            names.append(name)
    return names
