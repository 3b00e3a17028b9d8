"""The random generators of a fitness. Pickle makes its copies, so it is pickle that finds them."""

import os
import random
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_GENERATORS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.SeedSequence,
    np.random.RandomState,
    random.Random,
)
_GLOBAL_GENERATORS = (np.random.rand.__self__, random.random.__self__)  # type: ignore[attr-defined]
# Nothing of a user's simulator is in these modules. Pickle copies what it needs of "__main__".
_NOT_SEARCHED = {*sys.stdlib_module_names, "__main__", "ptme_gym"}


def generators_of(fitness: Any, *, imported: bool = True) -> list[Any]:
    """The generators that are pickled with a fitness, in the same order for every copy.

    A copy imports the modules that the fitness names. With ``imported``, theirs count too: any in
    the user's own modules, and those that are variables of an installed one.
    """
    import cloudpickle

    torch = sys.modules.get("torch")
    kinds = (*_GENERATORS, torch.Generator) if torch else _GENERATORS
    found: dict[int, Any] = {}
    modules: list[str] = []

    class Finder(cloudpickle.CloudPickler):
        def reducer_override(self, thing: Any) -> Any:
            kind = type(thing)
            if issubclass(kind, kinds):
                generator = getattr(thing, "bit_generator", thing)
                if kind is not random.SystemRandom and generator not in _GLOBAL_GENERATORS:
                    found[id(generator)] = generator
            if issubclass(kind, kinds) or (kind is np.ndarray and not thing.dtype.hasobject):
                return int, ()
            if issubclass(kind, ModuleType | FunctionType | type):
                name = str(thing.__name__ if kind is ModuleType else thing.__module__)
                if name not in modules and name.partition(".")[0] not in _NOT_SEARCHED:
                    modules.append(name)
            return super().reducer_override(thing)

    with open(os.devnull, "wb") as nowhere:

        def search(thing: Any) -> None:
            with suppress(Exception):  # what cannot be pickled is not copied
                Finder(nowhere).dump(thing)

        search(fitness)
        for name in modules if imported else ():  # the list grows
            variables = getattr(sys.modules.get(name), "__dict__", {})
            is_own = "-packages" not in str(variables.get("__file__") or "-packages")
            for key, value in list(variables.items()):
                if (is_own or issubclass(type(value), kinds)) and not key.startswith("__"):
                    search(value)
    return list(found.values())


def state_of(generator: Any) -> Any:
    """All that its next draws follow from."""
    if isinstance(generator, np.random.BitGenerator | np.random.SeedSequence):
        return generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        is_legacy: Any = _algorithm(generator) is np.random.MT19937
        return generator.get_state(is_legacy)
    return generator.get_state().tolist()


def _algorithm(generator: np.random.RandomState) -> Any:
    return type(generator._bit_generator)  # noqa: SLF001


def reseed(generator: Any, seed: int) -> None:
    """Give it a seed of 64 bits, in place."""
    if isinstance(generator, np.random.BitGenerator | np.random.SeedSequence):
        # Setting its state would not renew the children that it spawns.
        generator.__init__(seed)  # type: ignore[misc]
    elif isinstance(generator, np.random.RandomState):
        if _algorithm(generator) is np.random.MT19937:  # no other can be seeded in place
            generator.seed(divmod(seed, 2**32))
        else:
            generator.set_state(np.random.RandomState(_algorithm(generator)(seed)).get_state(False))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)
