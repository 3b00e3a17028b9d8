"""What a worker must do before it can use a copy of a problem. Unpickling these objects does it."""

import copy
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym

from ptme_gym.problem.problem import Problem

#: The attribute of a problem in which these travel.
ATTRIBUTE = "set_up_in_workers"


class OnArrival:
    """Calls a function wherever it is unpickled, and then travels on."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, *arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, self._call


def _arrive(function: Callable[..., Any], *arguments: Any) -> OnArrival:
    with suppress(Exception):  # the copy may not need it, and if it does, its calls say so
        function(*arguments)
    return OnArrival(function, *arguments)


def with_set_up(problem: Problem, step: OnArrival) -> Problem:
    """A copy of a problem that brings one more step to its workers."""
    twin = copy.copy(problem)
    setattr(twin, ATTRIBUTE, (*getattr(problem, ATTRIBUTE, ()), step))
    return twin


def registered_ids() -> OnArrival:
    """Registers the Gymnasium ids of this process, which its imports may have added."""
    import cloudpickle

    specs = {}
    for name, spec in gym.registry.items():
        with suppress(Exception):  # most have nothing to do with the problem
            specs[name] = cloudpickle.dumps(spec)
    return OnArrival(_register, specs)


def _register(specs: dict[str, bytes]) -> None:
    for name in specs.keys() - gym.registry.keys():
        with suppress(Exception):
            gym.registry[name] = pickle.loads(specs[name])
