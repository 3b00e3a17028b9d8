"""Give each evaluation noise of its own, the same whenever the run is repeated."""

import hashlib
import pickle
import random
import secrets
import sys
import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.evaluation.reach import reachable

#: Stands for a run's seed in tests, so that all policies meet the same noise. No run can have it.
TESTS = 2**32
# Seeds fit the signed 32 bits that simulators written in C take.
_SEED_BITS = 31
_MASK = 2**_SEED_BITS - 1


@dataclass(frozen=True)
class Seeds:
    """The seeds of consecutive evaluations: those of a run from row ``first`` on."""

    run: int
    first: int = 0

    def __getitem__(self, row: int) -> int:
        """A scrambling of the row that never repeats, so no two rows of a run share a seed."""
        key = int.from_bytes(_digest(str(self.run).encode()))
        value = self.first + row
        for shift in (0, _SEED_BITS):  # each step can be undone
            value = (value + (key >> shift)) * 0x2C1B3C6D & _MASK
            value ^= value >> 15
        return value

    def after(self, rows: int) -> "Seeds":
        """The seeds from so many rows on."""
        return replace(self, first=self.first + rows)


class EpisodeSeeds:
    """The seeds of Gymnasium environments' steps, which start anew with a seeded ``reset``."""

    def __init__(self, count: int = 1) -> None:
        self._runs = [secrets.randbits(64) for _ in range(count)]
        self._steps = np.zeros(count, np.int64)

    def restart(self, seed: int | None, row: int = 0) -> None:
        """Make an environment's following seeds depend on ``seed`` alone, unless it is None."""
        if seed is not None:
            self._runs[row], self._steps[row] = seed, 0

    def take(self) -> "EpisodeSeeds":
        """Move on to the next step."""
        self._steps += 1
        return self

    def __getitem__(self, row: int) -> int:
        return Seeds(self._runs[row])[int(self._steps[row])]


class _UnderWay(threading.local):
    """The seeds of the rows that this thread evaluates, the row that it is at, and how many."""

    seeds: Any = None
    row = 0
    count = 1


under_way = _UnderWay()


def evaluation_seed() -> int:
    """For a noisy fitness to call: a seed that is this evaluation's own.

    It depends on the run's seed and the evaluation's place in the run, and not on the workers. In a
    vectorised fitness it is the first row's. Outside a run it is random.
    """
    return evaluation_seeds()[0]


def evaluation_seeds() -> list[int]:
    """``evaluation_seed`` for each row of the batch that a vectorised fitness was given."""
    rows = range(under_way.row, under_way.row + under_way.count)
    if under_way.seeds is None:
        return [secrets.randbits(_SEED_BITS) for _ in rows]
    return [int(under_way.seeds[row]) for row in rows]


def salt_of(fitness: Any) -> int:
    """A number that stands for the seeds of the fitness's own generators, as they are now."""
    states = [_state(generator) for generator in _generators(fitness)]
    return int.from_bytes(_digest(pickle.dumps(states)))


def warn_if_copies_repeat(fitness: Any) -> None:
    """Warn of a source of noise that ``Reseeder`` cannot mend."""
    if any(type(thing) is np.random.SeedSequence for _, thing, _ in reachable(fitness)):
        warnings.warn(
            "Each worker and each run gets its own copy of the fitness's SeedSequence, so their "
            "noise may repeat. Seed it from ptme_gym.evaluation_seed() in each call.",
            stacklevel=1,
        )


class Reseeder:
    """Reseeds the generators of a copy of a fitness, which would replay each other copy's noise.

    ``with_globals`` adds Python's, NumPy's and torch's global ones.
    """

    def __init__(self, fitness: Any, salt: int, with_globals: bool) -> None:
        self._own, self._salt, self._with_globals = _generators(fitness), salt, with_globals

    def __call__(self) -> None:
        """Prepare the evaluation that is under way."""
        if not (self._own or self._with_globals):
            return
        seed = evaluation_seed()
        if self._with_globals:
            np.random.seed(seed)
            random.seed(seed)
            if torch := sys.modules.get("torch"):
                torch.default_generator.manual_seed(seed ^ _MASK)  # else it draws what NumPy does
        for number, generator in enumerate(self._own):
            _reseed(generator, int.from_bytes(_digest(f"{self._salt} {number} {seed}".encode())))


def _generators(fitness: Any) -> list[Any]:
    kinds = [np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random]
    if torch := sys.modules.get("torch"):
        kinds.append(torch.Generator)
    shared = [np.random.rand.__self__, random.random.__self__]  # type: ignore[attr-defined]
    found = {}
    for _, thing, _ in reachable(fitness):
        if issubclass(type(thing), tuple(kinds)) and not isinstance(thing, random.SystemRandom):
            thing = getattr(thing, "bit_generator", thing)
            if not any(thing is one for one in shared):
                found[id(thing)] = thing
    return list(found.values())


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    state = generator.get_state()
    return state if isinstance(generator, np.random.RandomState) else state.tolist()


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(divmod(seed, 2**32))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=8).digest()
