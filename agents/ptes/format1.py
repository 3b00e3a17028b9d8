"""The state that files of format 1 hold, whose experts were quadratic in the whole task cube."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.opening import Opening
from ptme_gym.agents.ptes.polynomials import polynomials
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.core.checks import Array

# Above this many task dimensions their terms had no mixed products.
_MAX_MIXED_DIM = 6
# Their baselines were held level beyond this many of the tasks' standard deviations.
_BASELINE_REACH = 2.5


def converted(
    old: dict[str, Any], new: dict[str, Any], solutions: Array, fitness: Array, round_size: int
) -> dict[str, Any]:
    """``new``, a fresh agent's state, with all of ``old`` that outlasts a generation.

    Scouts are dropped, and so are the pairs that have no results yet. If these are told later, they
    count as evaluations that were never asked for.
    """
    stored = old["tables"]
    territory = Territory(**stored["territory"])
    tables = {**new["tables"], "territory": territory.state(), "pool": stored["pool"]}
    tables["experts"] = _experts(stored["experts"], territory).state()
    if solutions.shape[1] > factors.MAX_FULL_DIM:  # these draws belong to the full factors
        tables["pool"] = new["tables"]["pool"]
    numbers = {name: old[name] for name in ("pairs_opened", "tasks_drawn")}
    numbers.update(credit=0.0, best=fitness.max(initial=-np.inf), worst=fitness.min(initial=np.inf))
    opening = Opening(round_size, round_size, np.full(solutions.shape[1], 0.5))
    if len(fitness):
        opening.note(solutions, fitness)
    return {
        "tables": tables,
        "numbers": {**old["team"], **{name: np.array([one]) for name, one in numbers.items()}},
        "opening": {} if old["opened"] else {k: np.array([v]) for k, v in asdict(opening).items()},
    }


def _experts(old: dict[str, Array], territory: Territory) -> Experts:
    centre, radius = territory.boxes(old["key"])
    basis = polynomials(centre.shape[1])
    tasks = centre[:, None] + radius[:, None] * basis.probes
    stack = old["factor"]
    if stack.shape[2] > factors.MAX_FULL_DIM:
        stack = factors.deviations(stack)
    change = basis.fit @ _quadratic(tasks - 0.5)
    experts = Experts.new(basis.task_dim, change @ old["average"], stack)
    experts.centre, experts.radius = centre, radius
    local = (tasks - old["centre"][:, None]) / old["extent"][:, None]
    levels = _quadratic(local.clip(-_BASELINE_REACH, _BASELINE_REACH)) @ old["baseline"][:, :, None]
    experts.baseline = (basis.fit @ levels)[:, : basis.baseline_size, 0]
    for name in ("key", "scatter", "contrast", "stake"):
        setattr(experts, name, old[name])
    return experts


def _quadratic(points: Array) -> Array:
    dim = points.shape[-1]
    left, right = np.triu_indices(dim) if dim <= _MAX_MIXED_DIM else (np.arange(dim),) * 2
    products = points[..., left] * points[..., right]
    return np.concatenate([np.ones_like(points[..., :1]), points, products], axis=-1)
