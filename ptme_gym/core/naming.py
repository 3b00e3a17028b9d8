"""Turn users' names and settings into text that is safe in a path or a JSON file."""

import hashlib
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_SAFE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")


def folder_name(name: str) -> str:
    """``name`` if it is plain; otherwise its plain characters and a hash that keeps it distinct."""
    if _SAFE.fullmatch(name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:50]
    return f"{stem or 'x'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def plain(value: Any) -> Any:
    """A setting as a JSON value. Classes, functions and other objects become ``<descriptions>``."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if hasattr(value, "__qualname__"):
        return f"<{qualified_name(value)}>"
    return f"<{re.sub(r' at 0x[0-9a-fA-F]+', '', repr(value)).strip('<>')}>"


def qualified_name(value: Any) -> str:
    """A class's or a function's name, with its module."""
    return f"{value.__module__}.{value.__qualname__}"


def is_description(value: Any) -> bool:
    """Whether ``plain`` had to describe some part of a setting, which is then lost."""
    if isinstance(value, dict | list):
        return any(map(is_description, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and value.startswith("<")


def parameters_of(maker: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters of a class or a function, by name. Anything else has none."""
    with suppress(TypeError, ValueError):
        return inspect.signature(maker).parameters
    return {}


def setting_names(cls: type) -> list[str]:
    """The keyword-only arguments that a class and its bases take."""
    return [
        name
        for base in cls.__mro__
        if "__init__" in vars(base) and base is not object
        for name, parameter in inspect.signature(vars(base)["__init__"]).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]


def split_settings(cls: type, settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that a class takes, and the others."""
    known = setting_names(cls)
    return (
        {name: value for name, value in settings.items() if name in known},
        {name: value for name, value in settings.items() if name not in known},
    )
