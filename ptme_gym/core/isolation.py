"""Keep thread counts and the global random generators from changing a result."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = threading.RLock()


@cache
def _blas(has_scipy: bool) -> Any:
    """The libraries that are loaded. Finding them is slow, and scipy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread(*, scipy: bool = False) -> Any:
    """A context with single-threaded BLAS: faster on small matrices, and the same everywhere.

    Only a library that is loaded can be limited. So pass ``scipy`` if the code inside uses it.
    """
    if scipy:
        import_module("scipy.linalg")
    return _blas("scipy.linalg" in sys.modules).limit(limits=1)


def global_random_state() -> dict[str, Any]:
    """The state of Python's and NumPy's global generators, and of torch's if it is loaded."""
    state = {"python": random.getstate(), "numpy": np.random.get_state()}
    if torch := sys.modules.get("torch"):
        state["torch"] = torch.get_rng_state().numpy()
    return state


def set_global_random_state(state: dict[str, Any]) -> None:
    """The inverse of ``global_random_state``, also after a trip through a file."""
    version, words, gauss = state["python"]
    random.setstate((version, tuple(words), gauss))
    np.random.set_state(tuple(state["numpy"]))
    if "torch" in state and (torch := sys.modules.get("torch")):
        torch.set_rng_state(torch.from_numpy(state["torch"].copy()))


@contextmanager
def global_random_kept() -> Iterator[None]:
    """Leave the global generators as they were found, and keep other runs' threads off them."""
    with _GLOBAL_GENERATORS:
        outer = global_random_state()
        try:
            yield
        finally:
            set_global_random_state(outer)


class OwnGlobalRandom:
    """A private copy of the global generators, for a library that knows no others."""

    def __init__(self, seed: int) -> None:
        with global_random_kept():
            random.seed(seed)
            np.random.seed(seed)
            if torch := sys.modules.get("torch"):
                torch.default_generator.manual_seed(seed)
            self.state = global_random_state()

    def _swap(self) -> None:
        other = global_random_state()
        set_global_random_state(self.state)
        self.state = other

    @contextmanager
    def swapped(self) -> Iterator[None]:
        """Put this copy in place of the program's. Nested, it puts the program's back."""
        with _GLOBAL_GENERATORS:
            self._swap()
            try:
                yield
            finally:
                self._swap()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run torch on one thread: faster on small networks, and the same everywhere."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
