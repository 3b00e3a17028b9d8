"""Atomic writes, and the container of our formats: a zip of JSON and NumPy arrays."""

import glob
import json
import os
import secrets
import shutil
import time
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from ptme_gym.core.checks import MAX_FILE_BYTES, Array
from ptme_gym.core.errors import UsageError

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 4
_HEADER = "header.json"
_ARRAY = "$array"
# Windows refuses to replace a file while a reader or a virus scanner has it open.
_REPLACE_WAITS = (0.01, 0.05, 0.25)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` only once it is whole and on the disk.

    It takes on the old file's permissions and group. A symbolic link keeps pointing to it.
    """
    if Path(path).is_dir():
        raise UsageError(f"{path} is a folder: name a file to write.")
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "wb") as file:
            copy_access(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def copy_access(source: Path, target: Path) -> None:
    """Give a file another's owner, group and permissions, as far as the system allows."""
    with suppress(OSError):
        status = source.stat()
        for owner in (-1, status.st_uid) if os.name == "posix" else ():  # only root may give one
            with suppress(OSError):
                os.chown(target, owner, status.st_gid)
        shutil.copystat(source, target)
        os.utime(target)


def _replace(source: Path, target: Path) -> None:
    for seconds in _REPLACE_WAITS:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    return os.replace(source, target)


def keep_copy(path: Path, why: str) -> None:
    """Before a file is replaced, copy it to the first free ``NAME.N.bak``, and say why."""
    names = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    backup = next(name for name in names if not name.exists())
    with open(path, "rb") as source, atomic_write(backup) as copy:
        copy_access(path, Path(copy.name))
        shutil.copyfileobj(source, copy)
    warnings.warn(f"{path} {why}. It is kept as {backup}.", stacklevel=4)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a file atomically."""
    with atomic_write(path) as file:
        file.write(content)


def remove_partial_files(folder: Path, name: str = "") -> None:
    """Remove what killed writers left in a folder. Hold the lock of those files."""
    for partial in folder.glob(f".{glob.escape(name)}*.partial"):
        partial.unlink(missing_ok=True)


def write_json(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write a JSON file that carries its kind and format version."""
    write_bytes(path, _dump_header(kind, content))


def read_json(path: PathLike, kind: str) -> dict[str, Any]:
    """Read what ``write_json`` wrote."""
    with _reading(path, kind):
        return _check_header(path, kind, json.loads(Path(path).read_bytes()))


def write_arrays(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write nested dicts and lists of JSON values and arrays."""
    arrays: list[Array] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"{type(value).__name__} cannot be stored")
        arrays.append(value)
        return {_ARRAY: f"{len(arrays) - 1}.npy"}

    header = _dump_header(kind, content, set_aside)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, header)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_arrays(path: PathLike, kind: str) -> dict[str, Any]:
    """Read what ``write_arrays`` wrote. Nothing is unpickled."""
    with _reading(path, kind), zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise UsageError(
                f"{path} unpacks to more than the limit of {MAX_FILE_BYTES >> 30} GiB."
            )
        if "policy.pth" in archive.namelist():
            raise UsageError(
                f"{path} is a Stable-Baselines3 export, not a ptme-gym {kind} file: "
                "open it with PPO.load, or pass the agent.ptme beside it."
            )

        def fetch(entry: dict[str, Any]) -> Any:
            if set(entry) != {_ARRAY} or not isinstance(entry[_ARRAY], str):
                return entry
            with archive.open(entry[_ARRAY]) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        header = archive.read(_HEADER)
        _check_header(path, kind, json.loads(header))
        return dict(json.loads(header, object_hook=fetch))


def _dump_header(kind: str, content: dict[str, Any], default: Any = None) -> bytes:
    header = {"format": f"ptme-gym {kind}", "format_version": FORMAT_VERSION, **content}
    return json.dumps(header, indent=1, default=default).encode()


def _check_header(path: PathLike, kind: str, header: dict[str, Any]) -> dict[str, Any]:
    if header["format"] != f"ptme-gym {kind}":
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] > FORMAT_VERSION:
        raise UsageError(
            f"{path} has the newer format version {header['format_version']}, and this ptme-gym "
            f"reads up to version {FORMAT_VERSION}. Upgrade ptme-gym."
        )
    return header


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    if not Path(path).is_file():
        raise UsageError(f"There is no file {path}: give the path of a ptme-gym {kind} file.")
    with damage_reported(path, kind):
        yield


@contextmanager
def damage_reported(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a damaged or foreign file makes its reader raise into one clear error."""
    try:
        yield
    except (UsageError, PermissionError):
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        LookupError,
        ValueError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise UsageError(
            f"{path} is truncated, damaged or not a ptme-gym {kind} file "
            f"({type(error).__name__}: {error}). Check the path, or restore it from a copy."
        ) from None
