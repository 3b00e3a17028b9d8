"""Keep the user's folders and source out of the files that people pass on."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

#: Stands for a class, a function or an object of the user's.
OWN_CODE = "<your code>"
_PUBLIC_CODE = ("<stable_baselines3.", "<sb3_contrib.", "<torch.")
_ROOT = r"(?:/|\\\\|[A-Za-z]:[\\/])"
# The folders of an absolute path. Only between quotes, or before a line number, may it have spaces.
_FOLDERS = re.compile(
    rf"""(?<=['"]){_ROOT}[^'"\n]*[\\/]"""
    rf"|(?<=\(){_ROOT}[^\n]*?[\\/](?=[^\\/\n]+, line \d+\))"
    rf"|(?<![\w.:/\\)\]~<]){_ROOT}(?:[^\s\\/]+[\\/]+)+"
)


def without_folders(text: str) -> str:
    """A text in which each absolute path is cut down to its last name."""
    for place, short in ((Path.cwd, "."), (Path.home, "~")):
        with suppress(OSError, RuntimeError):
            if len((folder := place()).parts) > 1:
                text = re.sub(re.escape(str(folder)) + r"(?![\w\\/.-])", short, text)
    return _FOLDERS.sub("", text)


def shareable(settings: Any) -> Any:
    """Settings, as JSON values, without folders and without descriptions of the user's code."""
    if isinstance(settings, dict):
        return {name: shareable(value) for name, value in settings.items()}
    if isinstance(settings, list):
        return [shareable(value) for value in settings]
    if not isinstance(settings, str):
        return settings
    is_code = settings.startswith("<") and settings.endswith(">")
    return (
        OWN_CODE if is_code and not settings.startswith(_PUBLIC_CODE) else without_folders(settings)
    )
