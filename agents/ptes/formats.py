"""The states that files of formats 1 and 2 hold, as today's. The constants here never change."""

from typing import Any

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.polynomials import Polynomials, powers_up_to
from ptme_gym.core.checks import Array

_RENAMED = {"freedom": "n_terms", "contrast": "pair_gap", "stake": "claim", "mark": "reviewed"}


def from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """It had other names, and its polynomials' terms followed from the task dimensions."""
    experts = {_RENAMED.get(name, name): value for name, value in old["tables"]["experts"].items()}
    opening = {f"opening_{name}": value for name, value in old["opening"].items()}
    task_dim = experts["centre"].shape[1]
    return {
        "tables": {**old["tables"], "experts": experts},
        "numbers": {**old["numbers"], **opening, "opening_over": np.array([not opening])},
        "powers": powers_up_to(task_dim, 7 if task_dim <= 2 else 5, 210),
    }


def from_format_1(old: dict[str, Any], basis: Polynomials, fitness: Array) -> dict[str, Any]:
    """Its means were quadratic in the whole task cube. Baselines are learnt anew."""
    stored, points, dim = old["tables"]["experts"], basis.probes / 2, basis.task_dim
    left, right = np.triu_indices(dim) if dim <= 6 else (np.arange(dim),) * 2
    terms = np.column_stack([np.ones(len(points)), points, points[:, left] * points[:, right]])
    experts = Experts.new(basis, basis.fit @ terms @ stored["average"], stored["factor"])
    experts.key, experts.scatter, experts.claim = stored["key"], stored["scatter"], stored["stake"]
    numbers = {name: old[name] for name in ("pairs_opened", "tasks_drawn")}
    numbers.update(best=fitness.max(initial=-np.inf), worst=fitness.min(initial=np.inf))
    numbers.update(opening_over=old["opened"])
    return {
        "tables": {"experts": experts.state(), "territory": old["tables"]["territory"]},
        "numbers": {**old["team"], **{name: np.array([one]) for name, one in numbers.items()}},
        "powers": basis.powers,
    }
