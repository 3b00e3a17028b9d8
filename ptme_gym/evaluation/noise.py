"""Give each evaluation noise of its own, the same whenever the run is repeated."""

import hashlib
import pickle
import random
import secrets
import sys
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.evaluation.survey import Survey, short_names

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
    #: How often a fitness has asked for them.
    n_requests = 0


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
    """For a fitness to call: a name that no other call has, and that is fit for a folder."""
    return secrets.token_hex(8)


def evaluation_seeds() -> list[int]:
    """``evaluation_seed`` for each row of the batch that a vectorised fitness was given."""
    under_way.n_requests += 1
    rows = range(under_way.row, under_way.row + under_way.count)
    if under_way.seeds is None:
        return [secrets.randbits(_SEED_BITS) for _ in rows]
    return [int(under_way.seeds[row]) for row in rows]


def salt_of(fitness: Any) -> int:
    """A number that stands for the seeds of the fitness's own generators, as they are now."""
    states = [_state(generator) for generator in Survey(fitness).generators]
    return int.from_bytes(_digest(pickle.dumps(states)))


class Reseeder:
    """Reseeds the generators of a copy of a fitness, which would replay each other copy's noise.

    It also watches for state that the copy builds as it runs, which it cannot make fresh in time.
    ``with_globals`` adds Python's, NumPy's and torch's global generators.
    """

    def __init__(self, fitness: Any, salt: int, with_globals: bool) -> None:
        self._fitness, self._salt, self._with_globals = fitness, salt, with_globals
        self._survey = Survey(fitness)
        self._n_calls, self._next_review, self._n_requests = 0, 1, 0
        self._warning = ""

    def __call__(self) -> None:
        """Prepare the evaluation that is under way."""
        self._review()
        self._n_calls += 1
        if self._survey.generators or self._with_globals:
            self._reseed_all(evaluation_seed())
        self._n_requests = under_way.n_requests

    def warning(self) -> str:
        """What the user should know of the calls so far, if anything. Ask in their thread."""
        self._review()
        return self._warning

    def _reseed_all(self, seed: int) -> None:
        if self._with_globals:
            np.random.seed(seed)
            random.seed(seed)
            if torch := sys.modules.get("torch"):
                torch.default_generator.manual_seed(seed ^ _MASK)  # else it draws what NumPy does
        for number, generator in enumerate(self._survey.generators):
            _reseed(generator, int.from_bytes(_digest(f"{self._salt} {number} {seed}".encode())))

    def _review(self) -> None:
        """Survey the copy again after calls 1, 2, 4, 8 ..., unless it takes its seeds from us."""
        if self._n_calls < self._next_review:
            return
        self._next_review *= 2
        if under_way.n_requests > self._n_requests:
            return
        before, now = self._survey, Survey(self._fitness)
        self._survey = now
        # A simulator's floats follow its inputs, but a count moves alike in every copy.
        counts = [path for path, n in now.counts.items() if before.counts.get(path, n) != n]
        if len(now.generators) > len(before.generators):
            cause = "makes a random generator as it runs, and keeps it"
        elif counts:
            cause = f"keeps a count from call to call ({short_names(counts)})"
        else:
            return
        self._warning = self._warning or (
            f"{cause}. Each worker does so in its own copy, so noise that follows from it may "
            "repeat. Seed any noise from ptme_gym.evaluation_seed() in each call."
        )


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        is_legacy: Any = _algorithm(generator) is np.random.MT19937
        return generator.get_state(is_legacy)
    return generator.get_state().tolist()


def _algorithm(generator: np.random.RandomState) -> Any:
    return type(generator._bit_generator)  # noqa: SLF001


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        if _algorithm(generator) is np.random.MT19937:  # no other can be seeded in place
            generator.seed(divmod(seed, 2**32))
        else:
            generator.set_state(np.random.RandomState(_algorithm(generator)(seed)).get_state(False))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=8).digest()
