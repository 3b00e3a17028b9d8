"""The states that files of formats 1 and 2 hold, as today's. Their constants here never change."""

from typing import Any

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.opening import Opening
from ptme_gym.agents.ptes.polynomials import Polynomials, powers_up_to
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.agents.search import History
from ptme_gym.core.checks import Array

_RENAMED = {
    "freedom": "n_terms",
    "contrast": "pair_gap",
    "stake": "claim",
    "mark": "reviewed_level",
    "lead": "incumbent",
}
# Above this many task dimensions, the quadratics of format 1 had no mixed products.
_MAX_MIXED_DIM = 6
# Its baselines were held level beyond this many of the tasks' standard deviations.
_BASELINE_REACH = 2.5


def from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """It had other names, and its polynomials' terms followed from the task dimensions."""
    task_dim = old["tables"]["territory"]["low"].shape[1]
    return {
        **old,
        "tables": {**old["tables"], "experts": _renamed(old["tables"]["experts"])},
        "opening": _renamed(old["opening"]),
        "powers": powers_up_to(task_dim, 7 if task_dim <= 2 else 5, 210),
    }


def from_format_1(
    old: dict[str, Any], basis: Polynomials, opening: Opening, history: History
) -> dict[str, Any]:
    """All that outlasts a generation. Pairs without results count as unasked if they are told."""
    stored, known = old["tables"], history()
    experts = _experts(stored["experts"], Territory(**stored["territory"]), basis)
    numbers = {name: old[name] for name in ("pairs_opened", "tasks_drawn")}
    numbers.update(best=known.fitness.max(initial=-np.inf), worst=known.fitness.min(initial=np.inf))
    if len(known):
        opening.note(known.solutions, known.fitness)
    return {
        "tables": {"experts": experts.state(), **{k: stored[k] for k in ("territory", "pool")}},
        "numbers": {**old["team"], **{name: np.array([one]) for name, one in numbers.items()}},
        "opening": {} if old["opened"] else opening.state(),
        "powers": basis.powers,
    }


def _renamed(state: dict[str, Array]) -> dict[str, Array]:
    return {_RENAMED.get(name, name): value for name, value in state.items()}


def _experts(old: dict[str, Array], territory: Territory, basis: Polynomials) -> Experts:
    """From experts that were quadratic in the whole task cube."""
    centre, radius = territory.boxes(old["key"])
    tasks = centre[:, None] + radius[:, None] * basis.probes
    means = basis.fit @ _quadratic(tasks - 0.5) @ old["average"]
    experts = Experts.new(basis, means, old["factor"])
    experts.centre, experts.radius = centre, radius
    local = (tasks - old["centre"][:, None]) / old["extent"][:, None]
    levels = _quadratic(local.clip(-_BASELINE_REACH, _BASELINE_REACH)) @ old["baseline"][:, :, None]
    experts.baseline = (basis.fit @ levels)[:, : basis.baseline_size, 0]
    for name in ("key", "scatter", "pair_gap", "claim"):
        setattr(experts, name, _renamed(old)[name])
    return experts


def _quadratic(points: Array) -> Array:
    dim = points.shape[-1]
    left, right = np.triu_indices(dim) if dim <= _MAX_MIXED_DIM else (np.arange(dim),) * 2
    products = points[..., left] * points[..., right]
    return np.concatenate([np.ones_like(points[..., :1]), points, products], axis=-1)
