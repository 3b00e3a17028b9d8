"""CMA-ES from pycma, restarted on one random task after another."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ptme_gym.agents.search import (
    LEAST_STEPS,
    WARM_START_SPREAD,
    Batch,
    Domain,
    History,
    Search,
    SearchAgent,
)
from ptme_gym.core.checks import Array, check_float, check_int

# Asking for more than a generation opens further tasks. Past this many, the oldest is given up.
_MAX_OPEN_TASKS = 1_024
# pycma remembers all that it asked, so the shared strategy is renewed after this many uses.
_OPENER_LIFE = 256
# pycma's tolerances of 1e-11 and 1e-12 assume a fitness of about 1, whose first samples lie about
# 0.01 apart. Ours are in units of that gap, taken from the first generation with a few values.
_TOLERANCES = {"tolfun": 1e-9, "tolfunhist": 1e-10}
_GAP_VALUES = 4
_EQUAL = 1e-300

#: Where a strategy starts, and its first step size.
_Origin = tuple[Array, float]


@cache
def _pycma() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma
    return cma


class _Sampler:
    """Normal draws for pycma. Given these and no seed, it leaves the global generator alone."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def __call__(self, *shape: int) -> Array:
        return self.rng.standard_normal(shape)


@dataclass
class _Setup:
    """What all strategies of an agent have in common."""

    #: The least deviation of each coordinate, which is above 0 for an Integer.
    least: Array
    sigma: float
    population: int
    max_generations: int | None
    _opener: tuple[Any, _Sampler] | None = None
    _opener_uses: int = 0

    @property
    def dim(self) -> int:
        return len(self.least)

    def new_es(self, sampler: _Sampler, origin: _Origin | None = None) -> Any:
        """A pycma strategy that draws from ``sampler``, from the middle of the box by default."""
        options = {
            "bounds": [0, 1],
            "popsize": self.population,
            "verbose": -9,
            "signals_filename": "",
            "seed": np.nan,
            "randn": sampler,
            # Until the fitness has shown its units, only equal values stop a strategy.
            "tolfun": _EQUAL,
            "tolfunhist": _EQUAL,
        }
        centre, sigma = origin or (np.full(self.dim, 0.5), self.sigma)
        # pycma does not support one dimension, so that gets a second one which has no effect.
        idle = max(0, 2 - self.dim)
        if self.least.any():
            options["minstd"] = np.append(self.least, np.zeros(idle))
        return _pycma().CMAEvolutionStrategy(np.append(centre, [0.5] * idle), sigma, options)

    def first_generation(self, seed: int) -> list[Array]:
        """What a new strategy with this seed would ask first.

        Setting pycma up costs several generations' time, and a sparse fitness ends most tasks
        after one. So first generations come from a shared strategy that is never told anything.
        """
        if self._opener is None or self._opener_uses % _OPENER_LIFE == 0:
            sampler = _Sampler(seed)
            self._opener = self.new_es(sampler), sampler
        self._opener_uses += 1
        es, sampler = self._opener
        sampler.rng = np.random.default_rng(seed)
        return list(es.ask())


@dataclass(eq=False)
class _Strategy:
    """pycma on one task. Its seed and the fitness told so far rebuild it, without a pickle."""

    _setup: _Setup
    task: Array
    seed: int
    #: A row for each generation. The last is the open one, with NaN where results are awaited.
    fitness: Array
    #: How many of the open generation have been handed out.
    asked: int
    origin: _Origin | None = None
    _generation: Sequence[Array] = ()

    @cached_property
    def _es(self) -> Any:
        es = self._setup.new_es(_Sampler(self.seed), self.origin)
        self._generation = es.ask()
        for fitness in self.fitness[:-1]:
            self._advance(es, fitness, may_stop=False)
        return es

    def _advance(self, es: Any, fitness: Array, may_stop: bool = True) -> bool:
        """Tell a generation and draw the next, unless pycma wants to stop."""
        known = fitness[fitness > -np.inf]
        worst = known.min() - max(np.ptp(known), 1e-9 * abs(known.min())) if len(known) else 0.0
        if es.opts["tolfun"] == _EQUAL and len(values := np.unique(known)) >= _GAP_VALUES:
            gap = float(np.median(np.diff(values)))
            es.opts.update({name: share * gap for name, share in _TOLERANCES.items()})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            es.tell(self._generation, (-np.where(fitness > -np.inf, fitness, worst)).tolist())
            if (es.stop() or es.countiter == self._setup.max_generations) and may_stop:
                return False
            self._generation = es.ask()
        return True

    def take(self, n: int) -> tuple[Array, Array]:
        """Up to ``n`` more solutions of the open generation, and their places in it."""
        if len(self.fitness) > 1 or self.origin:
            self._es  # noqa: B018 (a restored strategy catches up here)
        elif not self._generation:
            self._generation = self._setup.first_generation(self.seed)
        places = np.arange(self.asked, min(self.asked + n, len(self._generation)))
        self.asked += len(places)
        return np.array(self._generation)[places, : self._setup.dim], places

    def finish_generation(self) -> bool:
        """Move on once the open generation is all told. Return False if the strategy has ended."""
        if np.isnan(self.fitness[-1]).any():
            return True
        if len(self.fitness) == 1 and (self.fitness[0] == self.fitness[0][0]).all():
            return False  # as pycma would decide
        going = self._advance(self._es, self.fitness[-1])
        self.fitness = np.vstack([self.fitness, np.full_like(self.fitness[-1], np.nan)])
        self.asked = 0
        return going


class CMAESSearch(Search):
    """Optimise one random task from the middle of the box until pycma stops, then the next.

    If the problem or the user chooses the tasks, this is blind to them and seeks one solution for
    all, or one offset from the problem's start. A start and its spread replace the middle and
    ``sigma``. A warm start gets a strategy of its own, ahead of the others.

    Args:
        sigma: The initial step size, as a share of each side of the box.
        max_generations: Move to the next task after this many generations at the latest.
        population: The size of a generation. By default pycma's, 4 + 3 ln(d).
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        sigma: float = 0.5,
        max_generations: int | None = None,
        population: int | None = None,
    ) -> None:
        super().__init__(domain, history, rng)
        sigma = check_float("sigma", sigma, 1e-9, 1)
        if population is None:
            population = 4 + int(3 * np.log(max(2, domain.solution_dim)))
        self._population = population = check_int("population", population, 2, 100_000)
        if max_generations is not None:
            max_generations = check_int("max_generations", max_generations)
        self.settings.update(sigma=sigma, max_generations=max_generations, population=population)
        self._setup = _Setup(LEAST_STEPS * domain.steps, **self.settings)
        self._strategies: dict[int, _Strategy] = {}
        self._n_opened = 0

    def batch_size(self) -> int:
        return self._population

    def ask(self, n: int, tasks: Array | None) -> Batch:
        parts = []
        ready = [key for key, one in self._strategies.items() if one.asked < self._population]
        while n:
            key = ready.pop(0) if ready else self._open(self.domain.tasks.draw(self.rng, 1)[0])
            solutions, places = self._strategies[key].take(n)
            repeated = np.tile(self._strategies[key].task, (len(places), 1))
            parts.append(Batch(repeated, solutions, key * self._population + places))
            n -= len(places)
        asked, start = Batch.joined(parts), self.domain.start
        solutions = asked.solutions
        if tasks is not None and start:
            solutions = solutions + start.solutions(tasks) - start.solutions(asked.tasks)
        return Batch(asked.tasks if tasks is None else tasks, solutions.clip(0.0, 1.0), asked.tags)

    def follow(self, task: Array, solution: Array) -> None:
        if (self.history().tasks == task).all(axis=1).sum() >= self._population:
            return  # the told evaluations have searched this task already
        key = self._open(task, (solution, WARM_START_SPREAD))
        self._strategies = {key: self._strategies[key], **self._strategies}

    def _open(self, task: Array, origin: _Origin | None = None) -> int:
        if len(self._strategies) == _MAX_OPEN_TASKS:
            del self._strategies[min(self._strategies)]
        if origin is None and self.domain.start:
            origin = self.domain.start.solutions(task[None])[0], self.domain.start.spread
        seed = int(self.rng.integers(2**63))
        untold = np.full((1, self._population), np.nan)
        self._strategies[self._n_opened] = _Strategy(self._setup, task, seed, untold, 0, origin)
        self._n_opened += 1
        return self._n_opened - 1

    def tell(self, batch: Batch) -> None:
        keys, places = np.divmod(batch.tags, self._population)
        for key in set(keys.tolist()) & self._strategies.keys():
            self._strategies[key].fitness[-1][places[keys == key]] = batch.fitness[keys == key]
            if not self._strategies[key].finish_generation():
                del self._strategies[key]

    def diagnostics(self) -> dict[str, float]:
        return {"search/tasks_started": self._n_opened}

    def state(self) -> dict[str, Any]:
        strategies = [
            [key, one.task, one.seed, one.fitness, one.asked, one.origin]
            for key, one in self._strategies.items()
        ]
        return {"strategies": strategies, "n_opened": self._n_opened}

    def restore(self, state: dict[str, Any]) -> None:
        self._strategies = {
            key: _Strategy(self._setup, *rest) for key, *rest in state["strategies"]
        }
        self._n_opened = state["n_opened"]


class CMAES(SearchAgent):
    """The agent of ``CMAESSearch``, which lists its settings."""

    search_class = CMAESSearch
