"""Give each evaluation an id, and noise of its own that a repeated run repeats."""

import hashlib
import pickle
import random
import secrets
import sys
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.evaluation.generators import generators_of, reseed, state_of
from ptme_gym.evaluation.ids import new_ids, spelt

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
        key = _digest(str(self.run).encode())
        value = self.first + row
        for shift in (0, _SEED_BITS):  # each step can be undone
            value = (value + (key >> shift)) * 0x2C1B3C6D & _MASK
            value ^= value >> 15
        return value

    def after(self, rows: int) -> "Seeds":
        """The seeds from so many rows on."""
        return Seeds(self.run, self.first + rows)


class _UnderWay(threading.local):
    """The seeds of the rows that this thread evaluates, the row that it is at, and how many."""

    seeds: Any = None
    row = 0
    count = 1
    #: How often a fitness has asked for them.
    n_requests = 0
    #: The evaluation's id, which is ``NO_ID`` until it needs one.
    id: int | None = None


under_way = _UnderWay()


def evaluation_seed() -> int:
    """For a noisy fitness to call: a seed that is this evaluation's own.

    It depends on the run's seed and the evaluation's place in the run, and not on the workers. In a
    vectorised fitness it is the first row's. Outside a run it is random.

    Returns:
        A whole number from 0 to 2**31 - 1.

    Example:
        >>> def noisy(solution, task):
        ...     return solution[0] + np.random.default_rng(evaluation_seed()).normal()
        >>> problem = Problem(noisy, [(0, 1)], [(0, 1)])
        >>> first, again = (PTME(problem, seed=0).learn(5).evaluations for _ in range(2))
        >>> first.fitness.tolist() == again.fitness.tolist()
        True
    """
    return evaluation_seeds()[0]


def evaluation_id() -> str:
    """For a fitness to call: a name that no other call has, and that is fit for a folder.

    It is the evaluation's entry in ``evaluations.ids``; in a vectorised fitness, the first row's.
    Each test of a policy has its own, and so does an evaluation that is made again after a stop.

    Returns:
        A word of 13 lower-case letters.

    Example:
        >>> names = []
        >>> problem = Problem(lambda x, t: names.append(evaluation_id()) or 0.0, [(0, 1)], [(0, 1)])
        >>> PTME(problem).learn(3).evaluations.ids.tolist() == names
        True
    """
    number = under_way.id or int(new_ids(1)[0])
    if under_way.id is not None:
        under_way.id = number
    return str(spelt(np.array([number]))[0])


def evaluation_seeds() -> list[int]:
    """``evaluation_seed`` for each row of the batch that a vectorised fitness was given."""
    under_way.n_requests += 1
    rows = range(under_way.row, under_way.row + under_way.count)
    if under_way.seeds is None:
        return [secrets.randbits(_SEED_BITS) for _ in rows]
    return [int(under_way.seeds[row]) for row in rows]


def salt_of(fitness: Any) -> int:
    """A number that stands for the seeds of the fitness's own generators, as they are now."""
    return _digest(pickle.dumps([state_of(generator) for generator in generators_of(fitness)]))


class Reseeder:
    """Reseeds the generators of a copy of a fitness before each call, from the evaluation's seed.

    Args:
        salt: ``salt_of`` the original.
        imported: Whether to reseed the generators of imported modules too.
        with_globals: And Python's, NumPy's and torch's global ones.

    Attributes:
        warning: What the user should know, once the copy has been called twice.
    """

    def __init__(self, fitness: Any, salt: int, *, imported: bool, with_globals: bool) -> None:
        self._fitness = fitness
        self._salt = salt
        self._imported = imported
        self._with_globals = with_globals
        self._generators = generators_of(fitness, imported=imported)
        self._n_calls = 0
        self._n_requests = 0
        self.warning = ""

    def __call__(self) -> None:
        """Prepare the evaluation that is under way."""
        self._n_calls += 1
        if self._n_calls == 2 and under_way.n_requests == self._n_requests:
            self._find_new_generators()
        if self._generators or self._with_globals:
            self._reseed_all(evaluation_seed())
        self._n_requests = under_way.n_requests

    def _find_new_generators(self) -> None:
        """The first call, which took no seed from us, may have set up a simulator."""
        before = self._generators
        self._generators = generators_of(self._fitness, imported=self._imported)
        if len(self._generators) > len(before):
            self.warning = (
                "makes a random generator as it runs, and keeps it. Each worker does so in its own "
                "copy, so their first draws may be the same. Seed any noise from "
                "ptme_gym.evaluation_seed() in each call."
            )

    def _reseed_all(self, seed: int) -> None:
        if self._with_globals:
            np.random.seed(seed)
            random.seed(seed)
            if torch := sys.modules.get("torch"):
                torch.default_generator.manual_seed(seed ^ _MASK)  # else it draws what NumPy does
        for number, generator in enumerate(self._generators):
            reseed(generator, _digest(f"{self._salt} {number} {seed}".encode()))


def _digest(content: bytes) -> int:
    """A hash of 64 bits that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())
