"""What a function or an object is made of: one step of what ``pickle`` would copy to a worker.

The user's own code counts by its instructions, and an installed library's by its name.
"""

import ast
import dis
import hashlib
import inspect
import os
import random
import sys
import sysconfig
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from ptme_gym.harness import set_up
from ptme_gym.problem.problem import Problem

#: What a thing is by itself, and the things that it holds, by name or number.
Apart = tuple[Any, dict[Any, Any]]

PLAIN = (type(None), int, float, complex, str, bytes)
# These differ in every process, and define nothing.
_RANDOM = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    np.random.SeedSequence,
    random.Random,
    uuid.UUID,
)
_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
# A Problem's own attributes are compared as a run's settings, or do not matter.
_SETTINGS = {*vars(Problem(None, [(0, 1)], [(0, 1)])), "head_start", set_up.ATTRIBUTE} - {
    "fitness_function"
}


def taken_apart(thing: Any, home: Path | None) -> Apart:
    """Take a thing apart. Paths are seen from ``home``, so that a project can be moved."""
    kind = type(thing)  # isinstance would run a proxy's code
    if issubclass(kind, str | PurePath):
        return _text(str(thing), home), {}
    if issubclass(kind, PLAIN):
        return repr(thing), {}
    if issubclass(kind, _RANDOM):
        return "random", {}
    if kind is FunctionType:
        return _function(thing)
    if issubclass(kind, type | ModuleType):
        return _namespace(thing)
    if kind is dict and thing and all(type(key) is str and key.isidentifier() for key in thing):
        return "names", dict(sorted(thing.items()))
    if kind in (dict, list, tuple, set, frozenset):
        items = sorted(thing, key=repr) if kind in (set, frozenset) else thing
        return (kind.__name__, len(thing)), dict(
            enumerate(thing.items() if kind is dict else items)
        )
    if (torch := sys.modules.get("torch")) and issubclass(kind, torch.Tensor):
        return taken_apart(thing.detach().cpu().numpy(), home)
    if issubclass(kind, np.ndarray | np.generic) and not thing.dtype.hasobject:
        return (str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).digest()), {}
    return _instance(thing)


def folder_of(thing: Any) -> Path | None:
    """The folder of the user's file that defines a function or an object's class, if one does."""
    if type(thing) is FunctionType:
        names = thing.__globals__
    else:
        kind = thing if issubclass(type(thing), type) else type(thing)
        names = getattr(sys.modules.get(kind.__module__), "__dict__", {})
    if not names.get("__file__") or _is_library(names.get("__name__")):
        return None
    return Path(names["__file__"]).absolute().parent


def _text(text: str, home: Path | None) -> str:
    if not os.path.isabs(text) or not (path := PurePath(text)).name:
        return text
    temporary = PurePath(tempfile.gettempdir())
    if home and home != temporary and (path.is_relative_to(home) or home.is_relative_to(path)):
        return f"<home>/{os.path.relpath(path, home)}"
    if path.is_relative_to(temporary):  # its first name is drawn by lot
        return "/".join(["<temporary>", *path.relative_to(temporary).parts[1:]])
    return text


def _function(function: FunctionType) -> Apart:
    code, cells = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            cells[name] = cell.cell_contents
    if _is_library(function.__globals__.get("__name__")):
        wrapped = vars(function).get("__wrapped__")
        return code.co_qualname, {"wrapped": wrapped} if wrapped else cells
    steps, known = list(_steps(code)), function.__globals__ | cells
    held: dict[str, Any] = {"(defaults)": (function.__defaults__, function.__kwdefaults__)}
    held |= {f".{name}": value for name, value in vars(function).items() if name[:2] != "__"}
    for place, (operation, name) in enumerate(steps):
        if operation in _READS and name in known and name != "__name__":
            held.update([_narrowed(name, known[name], steps[place + 1 :])])
        elif operation == "IMPORT_NAME":
            held[f"import {name}"] = _source(name)
    return steps, held


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    """What code does, whatever its comments, docstring, name and place in a file.

    Its text would not do: a function that was typed at a prompt has none.
    """
    yield "handlers", code.co_exceptiontable
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
        elif isinstance(step.argval, frozenset):  # its order differs between processes
            yield step.opname, sorted(map(repr, step.argval))
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            yield "BINARY_SUBSCR" if step.argrepr == "[]" else step.opname, step.argval


def _narrowed(name: str, value: Any, steps: list[tuple[str, Any]]) -> tuple[str, Any]:
    """Of ``args.gain`` or ``config["gain"]``, only that entry: the others may be the budget."""
    (operation, key), kind = steps[0], type(value)
    if operation in ("LOAD_ATTR", "LOAD_METHOD") and not issubclass(kind, type):
        is_library = kind is ModuleType and _is_library(value.__name__)
        with suppress(AttributeError, KeyError):
            if not is_library:
                entry = object.__getattribute__(value, "__dict__")[key]
                return _narrowed(f"{name}.{key}", entry, steps[1:])
    is_lookup = operation == "LOAD_CONST" and steps[1][0] == "BINARY_SUBSCR"
    if is_lookup and kind is dict and type(key) is str and key in value:
        return _narrowed(f"{name}[{key!r}]", value[key], steps[2:])
    return name, value


def _source(module: str) -> str | None:
    """The code of a file of the user's that a function imports only when it is called."""
    with suppress(ImportError, ValueError, AttributeError, OSError, SyntaxError, TypeError):
        package: Any = find_spec(module.partition(".")[0])
        if not module.startswith("ptme_gym") and not _is_installed(package.origin):
            spec: Any = find_spec(module)
            return ast.dump(ast.parse(Path(spec.origin).read_bytes()))
    return None


def _namespace(thing: Any) -> Apart:
    is_module = isinstance(thing, ModuleType)
    if _is_library(thing.__name__ if is_module else thing.__module__):
        return thing.__name__, {}
    held = {
        name: value
        for name, value in sorted(vars(thing).items())
        if name[:2] != "__" or type(value) is FunctionType
    }
    return "own", held if is_module else held | {"(bases)": thing.__bases__}


def _instance(thing: Any) -> Apart:
    kind = type(thing)
    if kind in (staticmethod, classmethod, property):
        return kind.__name__, {"function": thing.fget if kind is property else thing.__func__}
    if kind is EnvSpec and isinstance(thing.entry_point, str):
        return "id", vars(thing) | {"entry_point": load_env_creator(thing.entry_point)}
    if kind.__module__.startswith("ptme_gym.") or not _is_library(kind.__module__):
        return "object", {"(class)": kind, **_attributes(thing)}
    if wrapped := inspect.getattr_static(thing, "__wrapped__", None):  # a cache, or a compiler
        return "wrapper", {"wrapped": wrapped}
    if issubclass(kind, gym.Env):
        return "object", {"(class)": kind, **_attributes(thing)}
    if (
        hasattr(kind, "__exit__") or kind.__name__ == "Generator"
    ):  # a file, a process, torch's noise
        return "resource", {}
    if isinstance(recipe := thing.__reduce_ex__(4), str):
        return recipe, {}
    return "copy", dict(enumerate([*recipe[:3], *(list(items or ()) for items in recipe[3:5])]))


def _attributes(thing: Any) -> dict[str, Any]:
    state: Any = object.__getstate__(thing)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    kind, held = type(thing), {**(in_dict or {}), **(in_slots or {})}
    held = {
        name: value
        for name, value in sorted(held.items())
        if not isinstance(getattr(kind, name, None), cached_property)
        and not (issubclass(kind, Problem) and name in _SETTINGS)
    }
    for container in (dict, list, tuple, set):  # a named tuple, say
        if issubclass(kind, container):
            held["(items)"] = container(thing)
    return held


def _is_library(module: Any) -> bool:
    if not isinstance(module, str) or module == "__main__":
        return False
    package = module.partition(".")[0]
    if package == "ptme_gym" or package in sys.builtin_module_names:
        return True
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (module, package))
    return any(map(_is_installed, files))


@cache
def _is_installed(file: str | None) -> bool:
    path = Path(file or "")
    in_python = path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_python or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
