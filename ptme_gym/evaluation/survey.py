"""What a fitness is made of: the user's code, the values it uses, and its random generators.

An object is opened the way pickle opens it, so no library needs a rule of its own.
"""

import dis
import gc
import hashlib
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# These libraries' own code is never a user's simulator, and would take long to survey.
_STANDARD = sys.stdlib_module_names - {"__main__"}
_LIBRARIES = _STANDARD | {
    *("ptme_gym", "numpy", "scipy", "torch", "gymnasium", "pandas", "matplotlib", "sklearn"),
    *("stable_baselines3", "jax", "numba", "pytest", "_pytest", "IPython", "distributed"),
}
# Their objects only hold what the user put in. Others also hold addresses and random names.
_HOLDERS = ("builtins", "functools", "itertools", "types", "argparse", "collections", "ptme_gym")
# What counts of the values in an object: none in a cache, floats in a library's object, or all.
_NONE, _FLOATS, _ALL = range(3)
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = (np.random.rand.__self__, random.random.__self__)  # type: ignore[attr-defined]
# Limits that keep a survey within a fraction of a second. A larger array is known by a sample.
_MAX_OBJECTS, _MAX_ITEMS, _MAX_VALUES = 20_000, 200, 100_000


class Survey:
    """Surveys a fitness without calling it.

    Attributes:
        digests: Of its code and values, by paths such as ``.simulator.gain``.
        counts: The whole numbers in the user's own variables and in seed sequences, by paths.
        generators: Its own random generators, in the same order for every copy.
    """

    def __init__(self, fitness: Any) -> None:
        self.digests: dict[str, str] = {}
        self.counts: dict[str, int] = {}
        self.generators: list[Any] = []
        self._opened: dict[int, Any] = {}  # holding the objects keeps their ids apart
        self._waiting = [("", fitness, _ALL, True)]
        for entry in islice(self._waiting, _MAX_OBJECTS):  # the list grows
            with suppress(Exception):  # what cannot be read is left out
                self._visit(*entry)

    def _visit(self, path: str, thing: Any, trust: int, local: bool) -> None:
        kind, torch = type(thing), sys.modules.get("torch")  # isinstance would run a proxy's code
        if torch and issubclass(kind, torch.Tensor):
            thing, kind = thing.detach().cpu().numpy(), np.ndarray
        if issubclass(kind, (*_GENERATORS, torch.Generator if torch else ())):
            thing = getattr(thing, "bit_generator", thing)
            if kind is not random.SystemRandom and thing not in (
                *_GLOBAL_GENERATORS,
                *self.generators,
            ):
                self.generators.append(thing)
        elif issubclass(kind, np.ndarray | np.generic) and not thing.dtype.hasobject:
            if trust >= _FLOATS:
                self.digests[path] = _digest(thing.flat[:: 1 + thing.size // _MAX_VALUES].tobytes())
        elif issubclass(kind, Number | str | bytes):
            if trust >= (_FLOATS if kind is float else _ALL):
                self.digests[path] = _digest(thing)
            if kind is int and local and trust:
                self.counts[path] = thing
        elif thing is not None and id(thing) not in self._opened:
            self._opened[id(thing)] = thing
            if kind is FunctionType and _is_users(thing):
                # Another Python compiles the same source to other code.
                code = [_instructions(code) for code in _codes(thing.__code__)]
                self.digests[f"{path} {sys.implementation.cache_tag}"] = _digest(code)
                trust = _ALL
            members, own_trust = _members(thing)
            if (package := _package(thing)) not in _STANDARD:
                home = str(getattr(sys.modules.get(package), "__file__", ""))
                local = _is_users(thing) and (package == "__main__" or "-packages" not in home)
            local |= kind is np.random.SeedSequence
            trust = min(trust, own_trust)
            self._waiting += [(f"{path}.{name}", part, trust, local) for name, part in members]


def short_names(paths: Iterable[str]) -> str:
    """The first few of some paths, as the user would call them."""
    steps = (path.partition(" ")[0].split(".") for path in paths)
    names = (".".join(step for step in one if step.isidentifier()) for one in steps)
    return ", ".join([name or "its code" for name in dict.fromkeys(names)][:3])


def _members(thing: Any) -> tuple[Iterable[tuple[Any, Any]], int]:
    """What an object holds, by name or number, and what counts of its values."""
    kind = type(thing)
    if kind is FunctionType:
        return _variables(thing), _ALL
    if issubclass(kind, type):
        found = {
            k: v for cls in thing.__mro__[::-1] if _is_users(cls) for k, v in vars(cls).items()
        }
        return [(k, v) for k, v in found.items() if k[:2] != "__" or k == "__call__"], _ALL
    if issubclass(kind, ModuleType | CodeType | set | frozenset):  # a set has no lasting order
        return (), _NONE
    if kind in (dict, list, tuple):
        items = thing.items() if kind is dict else enumerate(thing)
        return list(items) if len(thing) <= _MAX_ITEMS else (), _ALL
    # What the user's class would leave out of a copy is part of the fitness too.
    own = [kind, object.__getstate__(thing)] if _is_users(thing) else []
    with suppress(Exception):
        if not isinstance(recipe := thing.__reduce_ex__(4), str):
            items = [list(islice(items or (), _MAX_ITEMS + 1)) for items in recipe[3:5]]
            trust = _ALL if own or _package(thing) in _HOLDERS else _FLOATS
            return enumerate([*own, *recipe[1:3], *items]), trust
    return enumerate(own or gc.get_referents(thing)), _ALL if own else _NONE


def _variables(function: FunctionType) -> list[tuple[Any, Any]]:
    """A function's defaults and closure, and for the user's own the globals that it names."""
    code = function.__code__
    found: list[tuple[Any, Any]] = [*enumerate(function.__defaults__ or ())]
    found += (function.__kwdefaults__ or {}).items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found.append((name, cell.cell_contents))
    if not _is_users(function):
        return found
    names = list(dict.fromkeys(name for inner in _codes(code) for name in inner.co_names))
    found += [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    modules = set()
    for prefix, part in found:  # the list grows, so that package.module.rng is found
        if issubclass(type(part), ModuleType) and _is_users(part) and part not in modules:
            modules.add(part)
            found += [
                (f"{prefix}.{name}", vars(part)[name]) for name in names if name in vars(part)
            ]
    return found


def _package(thing: Any) -> str:
    kind = type(thing)
    owner = thing if issubclass(kind, type | FunctionType) else kind
    return str(thing.__name__ if kind is ModuleType else owner.__module__).partition(".")[0]


def _is_users(thing: Any) -> bool:
    return _package(thing) not in _LIBRARIES


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _instructions(code: CodeType) -> list[Any]:
    """What code does, whatever its comments, docstring, name and place in a file.

    Its source text would not do: a function that was typed at a prompt has none.
    """
    steps = [(one.opname, one.argval) for one in dis.get_instructions(code) if one.opname != "NOP"]
    return [  # a set's order differs between processes
        (name, sorted(map(repr, value)) if isinstance(value, frozenset) else value)
        for name, value in steps
        if not isinstance(value, CodeType)
    ]


def _digest(content: Any) -> str:
    return hashlib.sha256(repr(content).encode(errors="replace")).hexdigest()[:12]
