"""Fit a policy to examples whose solutions may jump between basins or labels.

One network would pass through every value between two branches, on a band of tasks. So the examples
are sorted into branches, and a gate learns which task has which, apart from the experts (as in Tang
and Hauser, arXiv 1803.02493).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Network
from ptme_gym.policy.switching import Switching

_MOST_BRANCHES = 16
# An example is linked to those on so many nearest tasks.
_LINKS = 6
# A link is a jump if some side changes by this much, and so many times faster than on the links
# around both its ends.
_LEAST_JUMP, _STEEPNESS = 0.08, 4.0
# A branch has at least this share of the examples. Fewer are more likely strays.
_LEAST_SHARE = 0.01
# So many jumps are tried as the place to divide a branch.
_TRIES = 32
_GATE_STEPS = 300


def fit_jumping_policy(
    tasks: Array,
    solutions: Array,
    *,
    choices: Sequence[Array] = (),
    wholes: Sequence[int] = (),
    seed: int | np.random.Generator = 0,
    **options: Any,
) -> Network | Switching:
    """A network for each branch of unit solutions and a gate, or one network if nothing jumps.

    Args:
        choices: The one-hot columns of each Choice among the solution's values.
        wholes: Columns of whole values. If they take few values, each gets its own branch.
        options: Those of ``fit_policy``, whose robust loss is used.
    """
    branches = find_branches(tasks, solutions, choices, wholes)
    gate = None
    if branches.any():
        flags, activation = np.eye(branches.max() + 1)[branches], options.get("activation", "tanh")
        gate = fit_policy(tasks, flags, seed=seed, steps=_GATE_STEPS, activation=activation)
    return _with_experts(gate, branches, tasks, solutions, seed=seed, **options)


def refit(
    policy: Network | Switching, tasks: Array, solutions: Array, **options: Any
) -> Network | Switching:
    """A policy with the same gate, for examples that lie in the branches that it picks."""
    if isinstance(policy, Network):
        return fit_policy(tasks, solutions, robust=True, **options)
    branches = policy.gate.output(tasks).argmax(axis=1)
    return _with_experts(policy.gate, branches, tasks, solutions, **options)


def _with_experts(
    gate: Network | None, branches: Array, tasks: Array, solutions: Array, **options: Any
) -> Network | Switching:
    if gate is None:
        return fit_policy(tasks, solutions, robust=True, **options)
    # One network that is told the branch learns all experts at the cost of one.
    flags, dim = np.eye(len(gate.biases[-1]))[branches], tasks.shape[1]
    shared = fit_policy(np.hstack([tasks, flags]), solutions, robust=True, **options)
    weights, biases = [shared.weights[0][:dim], *shared.weights[1:]], shared.biases
    experts = [
        replace(shared, weights=weights, biases=[biases[0] + flag, *biases[1:]])
        for flag in shared.weights[0][dim:]
    ]
    return Switching(gate, experts)


def find_branches(
    tasks: Array, solutions: Array, choices: Sequence[Array] = (), wholes: Sequence[int] = ()
) -> Array:
    """Number the examples from 0, so that few jumps remain between neighbours with one number."""
    branches = _by_labels(solutions, choices, wholes)
    if len(tasks) <= _LINKS:
        return branches
    links, lengths, is_jump = _links(tasks, solutions)
    # Dividing gains the length of each jump that it cuts, and loses that of each other link.
    gains, fewest = np.where(is_jump, lengths, -lengths), max(_LEAST_SHARE * len(tasks), 2)
    while branches.max() + 1 < _MOST_BRANCHES:
        inside = branches[links[0]] == branches[links[1]]
        jumps, best, parted = np.flatnonzero(inside & is_jump), 0.0, None
        for first, second in links[:, jumps[:: len(jumps) // _TRIES + 1]].T:
            members, ends = branches == branches[first], solutions[[first, second]]
            side = members & ((solutions - ends.mean(axis=0)) @ (ends[1] - ends[0]) > 0)
            gain = gains[inside & (side[links[0]] != side[links[1]])].sum()
            if gain > best and fewest <= side.sum() <= members.sum() - fewest:
                best, parted = gain, side
        if parted is None:
            break
        branches[parted] = branches.max() + 1
    return branches


def _by_labels(solutions: Array, choices: Sequence[Array], wholes: Sequence[int]) -> Array:
    """A number for each combination of labels. The rarest share one, if there are too many."""
    labels = [solutions[:, columns].argmax(axis=1) for columns in choices]
    rows = np.column_stack([np.zeros(len(solutions)), *labels])
    for column in wholes:
        finer = np.column_stack([rows, solutions[:, column]])
        rows = finer if len(np.unique(finer, axis=0)) <= _MOST_BRANCHES else rows
    _, kinds, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    return np.minimum(ranks, _MOST_BRANCHES - 1)[kinds.ravel()]


def _links(tasks: Array, solutions: Array) -> tuple[Array, Array, Array]:
    """Each link's two examples, how far their solutions differ, and whether that is a jump."""
    from scipy.spatial import KDTree

    gaps, near = (found[:, 1:] for found in KDTree(tasks).query(tasks, _LINKS + 1))
    lengths = np.column_stack([np.abs(solutions[one] - solutions).max(axis=1) for one in near.T])
    slopes = lengths / (gaps + np.finfo(float).eps)
    usual = np.median(np.median(slopes, axis=1)[near], axis=1)
    is_steep = slopes > _STEEPNESS * np.maximum(usual[:, None], usual[near])
    links = np.array([np.arange(len(tasks)).repeat(_LINKS), near.ravel()])
    return links, lengths.ravel(), (is_steep & (lengths > _LEAST_JUMP)).ravel()
