"""A PyBullet client that prints nothing and disconnects when it is dropped."""

import ctypes
import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what C code writes to the standard output and error."""
    _flush()
    with open(os.devnull, "wb") as sink, ExitStack() as undo:
        for descriptor in (1, 2):
            with suppress(OSError):  # a closed descriptor is silent already
                saved = os.dup(descriptor)
                undo.callback(os.close, saved)
                undo.callback(os.dup2, saved, descriptor)
                os.dup2(sink.fileno(), descriptor)
        undo.callback(_flush)
        yield


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    with suppress(OSError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


with silenced():  # PyBullet announces its build date
    import pybullet


class Client:
    """PyBullet's functions and constants, bound to one windowless physics server."""

    def __init__(self) -> None:
        with silenced():
            self._id = pybullet.connect(pybullet.DIRECT)
        if self._id < 0:
            raise RuntimeError("PyBullet has no physics client left: close unused environments.")
        self.close = weakref.finalize(self, _disconnect, self._id)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(pybullet, name)
        if callable(attribute):
            attribute = partial(attribute, physicsClientId=self._id)
        setattr(self, name, attribute)
        return attribute


def _disconnect(client: int) -> None:
    with suppress(pybullet.error):  # someone else's pybullet.disconnect() got there first
        pybullet.disconnect(physicsClientId=client)
