"""Solve the nodes of a table one after another, and refine it whenever all are solved."""

import math
import warnings
from itertools import product
from typing import Any

import numpy as np

from ptme_gym.agents.search import WARM_START_SPREAD, Batch, Domain, History, Search, SearchAgent
from ptme_gym.baselines.table.methods import METHODS
from ptme_gym.baselines.table.nodes import new_nodes
from ptme_gym.baselines.table.opening import RandomRounds
from ptme_gym.baselines.table.visit import Visit
from ptme_gym.core.checks import Array, check_choice, check_float, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.lookup import INTERPOLATIONS

# The first pass solves its nodes to this share of the cost's spread. Each pass has twice the nodes
# and so under half their error. It tightens this by that factor, down to the last number.
_TOLERANCE, _TIGHTENING, _LEAST_TOLERANCE = 1e-2, 0.4, 1e-8
# A node is solved again after so many passes, to the tolerance that holds then.
_STALE = 3
# A neighbour's solution is a start of its own if it lies this far from the interpolated one, since
# the optimum may jump between them.
_JUMP = 0.2
# The least and the most that an optimum is expected to lie from its start, as shares of a side.
_RADII = 0.02, 0.5
# The first pass also tries the best of this share of all evaluations, those nearest to its node.
_NEAR_SHARE, _LEAST_NEAR = 0.1, 10
# One visit runs for so many solved nodes, so that each still has solved neighbours to start from.
_NODES_PER_VISIT, _MOST_RUNNING = 4, 64
# The most visits that can wait for results. One more, and the oldest is given up.
_MOST_OPEN = 1_024
# SLSQP's own time is cubic in the real sides, so above so many the default is a sweep.
_MOST_FOR_SLSQP = 100
# Each combination of the solution's labels is a layer, with a solution of its own at every node.
_MOST_LAYERS = 256
# A tag is a visit's number times this, plus a row of the visit. Two numbers stand for no visit.
_ROWS, _OPENING, _SPARE = 2**32, 0, 1


class TableSearch(Search):
    """A local optimiser at each node of a grid of tasks. The policy interpolates their solutions.

    Args:
        method: "slsqp", "cobyqa", "nelder-mead" or "sweep". By default SLSQP, or a sweep if the
            fitness is noisy or has over 100 real solution values.
        grid: The most nodes along each side. By default it is refined while the budget lasts.
        interpolation: "linear", or the "nearest" node.
        margin: How far inside each limit the nodes stay, as a share of that output's spread.
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        method: str | None = None,
        grid: int | None = None,
        interpolation: str = "linear",
        margin: float = 0.0,
    ) -> None:
        super().__init__(domain, history, rng)
        self.settings.update(
            method=None if method is None else check_choice("method", method, tuple(METHODS)),
            grid=None if grid is None else check_int("grid", grid),
            interpolation=check_choice("interpolation", interpolation, INTERPOLATIONS),
            margin=check_float("margin", margin, 0.0, 1.0),
        )
        self._layers = _layers(domain)
        self._nodes, self._opening = new_nodes(domain, self.settings["grid"]), RandomRounds()
        #: For each layer and node: its best solution, NaN if none; that one's merit; the pass of
        #: its last visit; and whether a visit has ended.
        self._solutions = np.empty((len(self._layers), 0, domain.solution_dim))
        self._merits = np.empty((len(self._layers), 0))
        self._visited, self._solved = self._merits.astype(int), self._merits.astype(bool)
        #: The number of this pass, the (node, layer) pairs that it has yet to visit, and whether
        #: it starts them afresh.
        self._pass, self._queue, self._restarts = -1, np.empty((0, 2), int), False
        self._visits: dict[int, Visit] = {}
        self._last_number = _SPARE
        #: How many evaluations were not its own choice.
        self.n_foreign = 0

    def check_total(self, total: int) -> None:
        if self.settings["method"] == "cobyqa":
            import scipy

            if np.lib.NumpyVersion(scipy.__version__) < "1.14.0":
                raise UsageError("cobyqa needs SciPy 1.14: pip install --upgrade scipy.")

    def batch_size(self) -> int:
        if self._opening.spreads is None:
            return self._opening.batch_size()
        ready = [visit.n_ready for visit in self._visits.values() if visit.n_ready]
        running = int(np.clip(self._solved.sum() // _NODES_PER_VISIT, 1, _MOST_RUNNING))
        return sum(ready) + max(0, running - len(ready))

    def ask(self, n: int, tasks: Array | None) -> Batch:
        self.check_total(len(self.history) + n)
        if tasks is not None:
            return self._spare(tasks)
        if self._pass < 0:
            self._begin_pass()
        if self._opening.spreads is None:
            return self._opening.ask(n, self._nodes.tasks, self.domain, self.rng)
        if len(self._visits) >= _MOST_OPEN:
            del self._visits[next(iter(self._visits))]
        parts, waiting = [], iter(list(self._visits))
        while n and ((number := next(waiting, None)) or len(self._visits) < _MOST_OPEN):
            parts.append(self._propose(number or self._open_visit(), n))
            n -= len(parts[-1])
        if n:
            parts.append(self._spare(self.domain.tasks.draw(self.rng, n)))
        asked = Batch.joined(parts)
        if self.domain.has_linear:  # a finite difference must know where it was evaluated
            asked.solutions[:] = self.domain.snap(asked.tasks, asked.solutions)
        return asked

    def tell(self, batch: Batch) -> None:
        numbers, rows = np.divmod(batch.tags, _ROWS)
        values = np.column_stack([-batch.objective, batch.constraints])
        values[batch.objective == -np.inf] = np.nan
        self.n_foreign += int(((batch.tags < 0) | (numbers == _SPARE)).sum())
        if self._opening.spreads is None:
            return self._opening.tell(rows[numbers == _OPENING], values[numbers == _OPENING])
        with one_thread(scipy=True), np.errstate(over="ignore"):
            values = (values / self._opening.spreads).clip(-1e100, 1e100)
            for number in sorted(self._visits.keys() & numbers.tolist()):
                visit, own = self._visits[number], numbers == number
                merits = visit.tell(rows[own], batch.solutions[own], values[own])
                if merits.min() < self._merits[place := (visit.layer, visit.node)]:
                    self._merits[place] = merits.min()
                    self._solutions[place] = batch.solutions[own][merits.argmin()]
                if visit.advance(self.domain):
                    self._solved[place] = True
                    del self._visits[number]

    def policy(self) -> Policy:
        has_solution = np.isfinite(self._merits)
        if not has_solution.any():
            return super().policy()
        # A layer's score is 1 less its distance from the best. Only solved layers compare fairly.
        compared = has_solution.any(axis=0)
        if (fair := compared & self._solved.all(axis=0)).any():
            compared = fair
        scores, merits = np.full(self._merits.shape, np.nan), self._merits[:, compared]
        scores[:, compared] = (1 - (merits - merits.min(axis=0))).clip(min=0.0)
        used = has_solution.any(axis=1)
        values = np.dstack([self._solutions, scores])[used]
        return self._nodes.policy(values, self.settings["interpolation"])

    def diagnostics(self) -> dict[str, float]:
        return {"search/nodes_solved": int(self._solved.all(axis=0).sum())}

    def state(self) -> dict[str, Any]:
        return {
            "nodes": self._nodes.state(),
            "opening": dict(vars(self._opening)),
            "table": [self._solutions, self._merits, self._visited, self._solved],
            "pass": [self._pass, self._queue, self._restarts],
            "visits": [[number, visit.state()] for number, visit in self._visits.items()],
            "counts": [self._last_number, self.n_foreign],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._nodes = new_nodes(self.domain, self.settings["grid"], state["nodes"])
        self._opening = RandomRounds(**state["opening"])
        self._solutions, self._merits, self._visited, self._solved = state["table"]
        self._pass, self._queue, self._restarts = state["pass"]
        self._visits = {number: Visit(**visit) for number, visit in state["visits"]}
        self._last_number, self.n_foreign = state["counts"]

    def _begin_pass(self) -> None:
        """Queue the stale nodes and the new. With no room for new ones, polish or restart all."""
        self._pass += 1
        self._nodes.refine()
        n_new = len(self._nodes.tasks) - self._merits.shape[1]
        more = [(0, 0), (0, n_new)]
        self._solutions = np.pad(self._solutions, [*more, (0, 0)], constant_values=np.nan)
        self._merits = np.pad(self._merits, more, constant_values=np.inf)
        self._visited = np.pad(self._visited, more, constant_values=-_STALE)
        self._solved = np.pad(self._solved, more)
        self._restarts = not n_new and self._pass % 2 == 0
        ages = self._pass - self._visited.T
        self._queue = np.argwhere(ages >= (_STALE if n_new else 0))

    def _open_visit(self) -> int:
        if not len(self._queue):
            self._begin_pass()
        (node, layer), self._queue = self._queue[0].tolist(), self._queue[1:]
        starts, radius = self._starts(node, layer)
        task = self._nodes.tasks[node]
        starts = np.where(np.isnan(self._layers[layer]), starts, self._layers[layer])
        tolerance = max(_TOLERANCE * _TIGHTENING**self._pass, _LEAST_TOLERANCE)
        n_real = np.count_nonzero(self.domain.steps == 0)
        has_slopes = n_real <= _MOST_FOR_SLSQP and not self._opening.is_noisy
        self._visited[layer, node] = self._pass
        self._last_number += 1
        self._visits[self._last_number] = Visit.new(
            self.domain.snap(np.tile(task, (len(starts), 1)), starts),
            np.asarray(self._opening.spreads).size,
            node=node,
            layer=layer,
            task=task,
            method=self.settings["method"] or ("slsqp" if has_slopes else "sweep"),
            radius=radius,
            tolerance=tolerance,
            margin=self.settings["margin"] + tolerance,  # SciPy may break a limit by its tolerance
            seed=int(self.rng.integers(2**32)),
        )
        return self._last_number

    def _starts(self, node: int, layer: int) -> tuple[Array, float]:
        """The solutions to try first at a node, and how far from them its optimum may lie."""
        task, start = self._nodes.tasks[node, None], self.domain.start
        widest = start.spread if start else _RADII[1]
        if self._restarts:
            return self.domain.first_solutions(task, self.rng), widest
        starts, radius, solutions = [], widest, self._solutions[layer]
        if len(known := np.flatnonzero(np.isfinite(self._merits[layer]))):
            starts.append(self._nodes.estimate(solutions, np.array([node]))[0])
            neighbours = solutions[self._nodes.nearest(node, known[known != node], 2)]
            gaps = np.abs(neighbours - starts[0]).max(axis=1)
            starts.extend(neighbours[gaps > _JUMP])
            if self._pass and len(gaps):
                radius = float(np.clip(gaps.max(), *_RADII))
        if not (self._pass and starts):
            starts.append(self._best_near(task))
            starts.extend(start.solutions(task) if start else ())
        return np.array(starts), radius

    def _best_near(self, task: Array) -> Array:
        """The best solution on the nearest tasks so far, be it the opening's or from a log."""
        seen = self.history()
        order = np.argsort(((seen.tasks - task) ** 2).sum(axis=1), kind="stable")
        near = order[: max(_LEAST_NEAR, int(_NEAR_SHARE * len(seen)))]
        return seen.solutions[near[seen.fitness[near].argmax()]]

    def _propose(self, number: int, most: int) -> Batch:
        visit = self._visits[number]
        rows = visit.n_asked + np.arange(min(most, visit.n_ready))
        visit.n_asked += len(rows)
        return Batch(np.tile(visit.task, (len(rows), 1)), visit.points[rows], number * _ROWS + rows)

    def _spare(self, tasks: Array) -> Batch:
        """Proposals off the nodes, which no optimiser waits for: near the table, if any."""
        if np.isfinite(self._merits).any():
            steps = self.rng.normal(size=(len(tasks), self.domain.solution_dim))
            solutions = self.policy()(tasks) + WARM_START_SPREAD * steps
        else:
            solutions = self.domain.first_solutions(tasks, self.rng)
        return Batch(tasks, solutions.clip(0.0, 1.0), np.full(len(tasks), _SPARE * _ROWS))


class Table(SearchAgent):
    """A lookup table, with each node solved by SciPy. ``TableSearch`` has its settings."""

    search_class = TableSearch
    _search: TableSearch

    def _warn_of_policy(self) -> None:
        super()._warn_of_policy()
        if 2 * self._search.n_foreign > len(self.evaluations):
            warnings.warn(
                f"table solves tasks of its own choice, and {self._search.n_foreign:,} of its "
                f"{len(self.evaluations):,} evaluations were on others. It learns little from "
                "those: for a log, or for tasks that the world chooses, use another agent.",
                stacklevel=4,
            )


def _layers(domain: Domain) -> Array:
    """A solution for each combination of labels, with NaN in its other columns."""
    if (count := math.prod(map(len, domain.choices))) > _MOST_LAYERS:
        raise UsageError(
            f"table solves every node once for each combination of the solution's labels, and "
            f"takes at most {_MOST_LAYERS}; this problem has {count:,}. Use another agent."
        )
    layers = np.full((count, domain.solution_dim), np.nan)
    for layer, picked in zip(layers, product(*domain.choices), strict=True):
        for columns, column in zip(domain.choices, picked, strict=True):
            layer[columns] = np.equal(columns, column)
    return layers
