"""Notice that a fitness has been edited, without calling it."""

import dis
import hashlib
import sys
import warnings
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from ptme_gym.core.files import PathLike
from ptme_gym.evaluation.reach import codes, is_users, reachable
from ptme_gym.problem.problem import Problem

_CONSTANTS = (Number, str, bytes, np.generic, type(None))
# A larger array is known by an even sample of this many values.
_MAX_VALUES = 100_000
_MAX_PARTS = 2_000
# What a Problem holds besides its fitness is compared as a setting, or does not matter.
_NOT_FITNESS = {
    *("name", "has_given_name", "given_test_tasks", "n_policy_tests", "head_start"),
    *("task_bounds", "solution_bounds", "gym_spaces", "vectorized"),
}

Fingerprint = dict[str, str]


def fingerprint(problem: Problem) -> Fingerprint:
    """A digest of each of the user's functions and constants that the fitness refers to."""
    found: Fingerprint = {}
    for path, thing, holder in reachable(problem.fitness_function):
        counts = holder is None or _is_plain(holder) or _is_ours(holder) or is_users(type(holder))
        if not counts or set(path.split(".")) & _NOT_FITNESS or len(found) >= _MAX_PARTS:
            continue
        if type(thing) is FunctionType and is_users(thing):
            # Another Python compiles the same source to other code.
            key = f"{path} ({sys.implementation.cache_tag})"
            found[key] = _digest([_instructions(code) for code in codes(thing.__code__)])
        elif (content := _content(thing)) is not None:
            found[path] = _digest(content)
    return found


def changed_parts(before: Fingerprint, now: Fingerprint) -> list[str]:
    """The parts that are in both, and differ."""
    return [path for path, digest in before.items() if now.get(path, digest) != digest]


def warn_if_changed(before: Fingerprint | None, problem: Problem, folder: PathLike) -> None:
    """Warn that a folder's results came from another fitness than this problem's."""
    if changed := changed_parts(before or {}, fingerprint(problem)):
        names = dict.fromkeys(path.partition(" ")[0].removeprefix("fitness.") for path in changed)
        parts = ", ".join("its code" if name == "fitness" else name for name in list(names)[:3])
        warnings.warn(
            f"The fitness of {problem.name} seems to have changed ({parts}) since the evaluations "
            f"in {folder} were made, and they are reused. Unless they still hold, choose another "
            "output folder.",
            stacklevel=4,
        )


def _is_plain(holder: Any) -> bool:
    return type(holder).__module__ in ("builtins", "functools", "types", "argparse", "collections")


def _is_ours(holder: Any) -> bool:
    return type(holder).__module__.startswith("ptme_gym.")


def _instructions(code: CodeType) -> list[Any]:
    """What code does, whatever its comments, docstring, name and place in a file."""
    return [
        (one.opname, _operand(one.argval))
        for one in dis.get_instructions(code)
        if one.opname != "NOP"
    ]


def _operand(value: Any) -> Any:
    if isinstance(value, frozenset):  # its order differs between processes
        return sorted(map(repr, value))
    return None if isinstance(value, CodeType) else value


def _content(thing: Any) -> Any:
    if issubclass(type(thing), _CONSTANTS):
        return None if thing is None else repr(thing)
    if type(thing).__name__ in ("Tensor", "Parameter") and hasattr(thing, "detach"):
        flat = thing.detach().flatten()
        return flat[:: 1 + len(flat) // _MAX_VALUES].tolist()
    if type(thing).__name__ in ("DataFrame", "Series") and hasattr(thing, "to_numpy"):
        thing = thing.to_numpy()
    if type(thing) is np.ndarray and not thing.dtype.hasobject:
        return thing.shape, thing.flat[:: 1 + thing.size // _MAX_VALUES].tobytes()
    return None


def _digest(content: Any) -> str:
    return hashlib.sha256(repr(content).encode(errors="replace")).hexdigest()[:12]
