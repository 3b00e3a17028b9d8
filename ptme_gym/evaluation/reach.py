"""Walk all that a fitness refers to: its helpers, constants, objects and generators."""

import sys
from collections import deque
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

# These libraries' own code is never a user's simulator, and would take long to walk.
_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *("ptme_gym", "numpy", "scipy", "torch", "gymnasium", "pandas", "matplotlib", "sklearn"),
    *("stable_baselines3", "jax", "numba", "pytest", "_pytest", "IPython", "distributed"),
}
# Limits that keep the walk within milliseconds.
_MAX_OBJECTS = 20_000
_MAX_ITEMS = 200


def is_users(thing: Any) -> bool:
    """Whether a module, class or function comes from outside the well-known libraries."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(name).partition(".")[0] not in _LIBRARIES


def reachable(root: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each object's path from ``root``, the object, and what holds it. Nothing is called."""
    waiting: deque[tuple[str, Any, Any]] = deque([("fitness", root, None)])
    seen = {}  # holding the objects keeps their ids apart
    for _ in range(_MAX_OBJECTS):
        if not waiting:
            return
        path, thing, _ = entry = waiting.popleft()
        yield entry
        if id(thing) not in seen:
            seen[id(thing)] = thing
            waiting.extend((f"{path}.{name}", part, thing) for name, part in _parts(thing))


def codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def _parts(thing: Any) -> list[tuple[Any, Any]]:
    kind = type(thing)  # isinstance would run a proxy's code
    if kind is FunctionType:
        return _function_parts(thing)
    if kind is MethodType:
        return [("function", thing.__func__), ("self", thing.__self__)]
    if kind is partial:
        return [("function", thing.func), ("args", thing.args), *thing.keywords.items()]
    if kind in (staticmethod, classmethod, property):
        return [("function", thing.fget if kind is property else thing.__func__)]
    if issubclass(kind, dict):
        items = dict.items(thing) if dict.__len__(thing) <= _MAX_ITEMS else ()
        return [(key, value) for key, value in items if type(key) in (str, int)]
    if issubclass(kind, list | tuple):
        return list(enumerate(thing)) if len(thing) <= _MAX_ITEMS else []
    if issubclass(kind, type):
        owners = [cls for cls in thing.__mro__ if is_users(cls)]
        members = {name: part for cls in owners[::-1] for name, part in vars(cls).items()}
        return [(n, part) for n, part in members.items() if n[:2] != "__" or n == "__call__"]
    if issubclass(kind, ModuleType) or kind.__module__.partition(".")[0] in ("logging", "io"):
        return []
    if kind.__name__ == "builtin_function_or_method":  # such as rng.normal
        return [("self", thing.__self__)]
    try:
        attributes = list(object.__getattribute__(thing, "__dict__").items())
    except AttributeError:
        attributes = []
    if is_users(kind):
        attributes += [*_slots(thing), ("class", kind)]
    return attributes


def _slots(thing: Any) -> list[tuple[str, Any]]:
    names = [name for cls in type(thing).__mro__ for name in vars(cls).get("__slots__", ())]
    return [(name, getattr(thing, name, None)) for name in names if name[:2] != "__"]


def _function_parts(function: FunctionType) -> list[tuple[Any, Any]]:
    code = function.__code__
    parts: list[tuple[Any, Any]] = [("defaults", function.__defaults__)]
    parts += (function.__kwdefaults__ or {}).items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts.append((name, cell.cell_contents))
        except ValueError:  # not yet assigned
            continue
    if not is_users(function):
        return parts
    names = list(dict.fromkeys(name for inner in codes(code) for name in inner.co_names))
    parts += [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    modules = set()
    for prefix, part in parts:  # the list grows, so that package.module.rng is found
        if issubclass(type(part), ModuleType) and is_users(part) and part not in modules:
            modules.add(part)
            parts += [
                (f"{prefix}.{name}", vars(part)[name]) for name in names if name in vars(part)
            ]
    return parts
