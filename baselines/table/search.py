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

# Nodes are solved to this share of what interpolation loses between them, and at least to so many
# spreads of the cost. A pass tightens that by at most this factor, and never past the last number.
_LOSS_SHARE, _TOLERANCE, _TIGHTENING, _LEAST_TOLERANCE = 0.03, 1e-2, 0.4, 1e-8
# A pass halves gaps, so its margin is half of the interpolation's error in the limits, at this
# quantile of the newer nodes. It begins at its most, in spreads.
_COVERED, _MOST_MARGIN = 0.9, 0.03
# A node is solved again after so many passes. Each pass restarts one in so many at random.
_STALE, _NODES_PER_RESTART = 5, 16
# The random solutions that end a visit to a corner or a stale node, and any other visit. They find
# a basin only in few dimensions, so they are divided by the square of the number of real sides.
_MANY_DRAWS, _FEW_DRAWS = 16, 2
# A solution that ends this far from where it was expected has jumped, and a neighbour's that lies
# this far from it is in another basin. Both are root mean squares over the sides.
_JUMP, _OTHER_BASIN = 0.15, 0.25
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
# A new node solves only those that are among the best so many at one of its neighbours.
_MOST_LAYERS, _CONTENDERS = 256, 2
# A tag is a visit's number times this, plus a row of the visit. Two numbers stand for no visit.
_ROWS, _OPENING, _SPARE = 2**32, 0, 1


class TableSearch(Search):
    """A local optimiser at each node of a grid of tasks. The policy interpolates their solutions.

    Args:
        method: "slsqp", "cobyqa", "nelder-mead" or "sweep". By default SLSQP, or a sweep if the
            fitness is noisy, or has over 100 real solution values, or one and no limits.
        grid: The most nodes along each side. By default it is refined while the budget lasts.
        interpolation: "linear", or the "nearest" node.
        margin: How far inside each limit the nodes stay, as a share of that output's spread.
            By default it follows how far interpolation breaks the limits.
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
        margin: float | None = None,
    ) -> None:
        super().__init__(domain, history, rng)
        self.settings.update(
            method=None if method is None else check_choice("method", method, tuple(METHODS)),
            grid=None if grid is None else check_int("grid", grid),
            interpolation=check_choice("interpolation", interpolation, INTERPOLATIONS),
            margin=None if margin is None else check_float("margin", margin, 0.0, 1.0),
        )
        self._layers = _layers(domain)
        self._nodes, self._opening = new_nodes(domain, self.settings["grid"]), RandomRounds()
        #: For each layer and node: its best solution, NaN if none; that one's merit; the pass of
        #: its last visit; and whether a visit has ended.
        self._solutions = np.empty((len(self._layers), 0, domain.solution_dim))
        self._merits = np.empty((len(self._layers), 0))
        self._visited, self._solved = self._merits.astype(int), self._merits.astype(bool)
        #: For each layer and node: ``Visit.errors``, which call for the most margin until they
        #: are measured, and the margin of its solution.
        self._errors = np.empty((len(self._layers), 0, 3))
        self._tolerance, self._margin = _TOLERANCE, _MOST_MARGIN
        #: The number of this pass, and the (node, layer) pairs that it has yet to visit.
        self._pass, self._queue = -1, np.empty((0, 2), int)
        self._widest = domain.start.spread if domain.start else _RADII[1]
        self._visits: dict[int, Visit] = {}
        self._last_number = _SPARE
        #: How many evaluations were not its own choice.
        self.n_foreign = 0

    def batch_size(self) -> int:
        if self._opening.spreads is None:
            return self._opening.batch_size()
        ready = [visit.n_ready for visit in self._visits.values() if visit.n_ready]
        running = int(np.clip(self._solved.sum() // _NODES_PER_VISIT, 1, _MOST_RUNNING))
        # The next pass waits for this one's results, which say where to refine.
        return sum(ready) + int(np.clip(running - len(ready), 0, len(self._queue))) or 1

    def ask(self, n: int, tasks: Array | None) -> Batch:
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
            parts.append(self._propose(number or self._next_visit(), n))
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
                visit.tell(rows[own], batch.solutions[own], values[own])
                if visit.advance(self.domain):
                    self._close_visit(self._visits.pop(number))
                elif not self._solved[visit.layer, visit.node]:
                    self._keep(visit)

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
            "pass": [self._pass, self._queue],
            "errors": [self._errors, self._tolerance, self._margin],
            "visits": [[number, visit.state()] for number, visit in self._visits.items()],
            "counts": [self._last_number, self.n_foreign],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._nodes = new_nodes(self.domain, self.settings["grid"], state["nodes"])
        self._opening = RandomRounds(**state["opening"])
        self._solutions, self._merits, self._visited, self._solved = state["table"]
        self._pass, self._queue = state["pass"][:2]
        # Format 3 measured no errors, and its tolerance tightened with each pass.
        tolerance = max(_TOLERANCE * _TIGHTENING ** max(self._pass, 0), _LEAST_TOLERANCE)
        unmeasured = np.zeros((*self._merits.shape, 3)), tolerance, _MOST_MARGIN
        self._errors, self._tolerance, self._margin = state.get("errors", unmeasured)
        self._visits = {number: Visit(**visit) for number, visit in state["visits"]}
        self._last_number, self.n_foreign = state["counts"]

    def _begin_pass(self) -> None:
        """Queue the new nodes, the stale, and some to restart. With no room for new ones, all."""
        self._pass += 1
        old, best_layers = np.arange(self._merits.shape[1]), self._merits.argmin(axis=0)
        losses, excesses, _ = self._errors[best_layers, old].T
        self._nodes.refine(losses)
        new = np.arange(len(old), len(self._nodes.tasks))
        more = [(0, 0), (0, len(new))]
        self._solutions = np.pad(self._solutions, [*more, (0, 0)], constant_values=np.nan)
        self._errors = np.pad(self._errors, [*more, (0, 0)], constant_values=2 * _MOST_MARGIN)
        self._merits = np.pad(self._merits, more, constant_values=np.inf)
        self._visited = np.pad(self._visited, more, constant_values=-_STALE)
        self._solved = np.pad(self._solved, more)
        if self._pass:
            newer = old[len(old) // 2 :]
            wanted = min(_LOSS_SHARE * losses[newer].mean(), _TOLERANCE) if len(new) else 0.0
            self._tolerance = float(max(wanted, _TIGHTENING * self._tolerance, _LEAST_TOLERANCE))
            margin = float(np.quantile(excesses[newer], _COVERED)) / 2
            self._margin = 0.0 if self._nodes.has_all() else min(margin, _MOST_MARGIN)
            for node in new.tolist():
                merits = self._merits[:, self._nodes.nearest(node, old, 2)]
                is_behind = (merits > np.sort(merits, axis=0)[:_CONTENDERS][-1]).all(axis=1)
                self._solved[is_behind, node], self._visited[is_behind, node] = True, self._pass
        if not len(new) and self._pass % 2:  # such passes refine and restart by turns
            self._visited[:] = -_STALE
        is_due = (self._pass - self._visited >= _STALE) | (not len(new))
        restarted = self.rng.permutation(old)[: len(old) // _NODES_PER_RESTART]
        is_due[best_layers[restarted], restarted] = True
        self._queue = np.argwhere(is_due.T)

    def _next_visit(self) -> int:
        if not len(self._queue):
            self._begin_pass()
        (node, layer), self._queue = self._queue[0].tolist(), self._queue[1:]
        if self._solved[layer, node] and self._pass - self._visited[layer, node] < _STALE:
            anywhere = self.domain.first_solutions(self._nodes.tasks[node, None], self.rng)
            return self._open_visit(node, layer, anywhere, self._widest)
        self._visited[layer, node] = self._pass
        return self._open_visit(node, layer, *self._starts(node, layer), replaces=True)

    def _open_visit(
        self, node: int, layer: int, starts: Array, radius: float, replaces: bool = False
    ) -> int:
        task, margin = self._nodes.tasks[node], self.settings["margin"]
        starts = np.where(np.isnan(self._layers[layer]), starts, self._layers[layer])
        n_real = max(int((self.domain.steps == 0).sum()), 1)
        is_line = n_real == 1 and not self.history.has_limits  # where slopes save nothing
        sweeps = is_line or n_real > _MOST_FOR_SLSQP or self._opening.is_noisy
        is_thorough = replaces and (self._solved[layer, node] or not self._pass)
        self._last_number += 1
        self._visits[self._last_number] = Visit.new(
            self.domain.snap(np.tile(task, (len(starts), 1)), starts),
            np.asarray(self._opening.spreads).size,
            node=node,
            layer=layer,
            task=task,
            method=self.settings["method"] or ("sweep" if sweeps else "slsqp"),
            radius=radius,
            tolerance=self._tolerance,
            # SciPy may break a limit by its tolerance.
            margin=(self._margin if margin is None else margin) + self._tolerance,
            seed=int(self.rng.integers(2**32)),
            n_draws=math.ceil((_MANY_DRAWS if is_thorough else _FEW_DRAWS) / n_real**2),
            replaces=replaces,
        )
        return self._last_number

    def _keep(self, visit: Visit, replaces: bool = False) -> None:
        (merit, solution), place = visit.result(), (visit.layer, visit.node)
        if merit < (np.inf if replaces else self._merits[place]):
            self._merits[place], self._solutions[place] = merit, solution
            self._errors[place][2] = visit.margin

    def _close_visit(self, visit: Visit) -> None:
        """After a jump, the node and its neighbours in other basins restart from each other."""
        layer, node = place = visit.layer, visit.node
        expected = self._solutions[place].copy() if self._solved[place] else visit.starts[0]
        near = self._neighbours(node, layer)
        if self._pass and len(near) and not self._solved[place]:
            self._errors[layer, node, :2] = visit.errors(self._errors[layer, near, 2].mean())
        self._keep(visit, visit.replaces)
        self._solved[place], found = True, self._solutions[place]
        if self._pass and self._distances(found, expected) > _JUMP:
            for other in near[self._solved[layer, near]].tolist():
                theirs = self._solutions[layer, other]
                is_best = (self._merits[:, [node, other]].argmin(axis=0) == layer).all()
                if is_best and self._distances(found, theirs) > _OTHER_BASIN:
                    self._open_visit(other, layer, found[None], _JUMP)
                    if visit.replaces:
                        self._open_visit(node, layer, theirs[None], _JUMP)

    def _neighbours(self, node: int, layer: int) -> Array:
        known = np.flatnonzero(np.isfinite(self._merits[layer]))
        return self._nodes.nearest(node, known[known != node], 2)

    def _distances(self, first: Array, second: Array) -> Array:
        n_sides = max(np.isnan(self._layers[0]).sum(), 1)
        return np.linalg.norm(first - second, axis=-1) / math.sqrt(n_sides)

    def _starts(self, node: int, layer: int) -> tuple[Array, float]:
        """The solutions to try first at a node, and how far from them its optimum may lie."""
        task, start = self._nodes.tasks[node, None], self.domain.start
        starts, radius, solutions = [], self._widest, self._solutions[layer]
        if np.isfinite(self._merits[layer]).any():
            neighbours = solutions[self._neighbours(node, layer)]
            starts = [self._nodes.estimate(solutions, np.array([node]))[0], *neighbours]
            if self._pass and len(neighbours):
                radius = float(np.clip(self._distances(neighbours, starts[0]).max(), *_RADII))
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
