"""Duels: neighbours that disagree are compared on their border, so a better basin spreads."""

import numpy as np

from ptme_gym.agents.ptes.experts import MAX_CLAIM
from ptme_gym.agents.ptes.mixture import Mixture
from ptme_gym.agents.ptes.pairs import Pairs
from ptme_gym.core.checks import Array

# A rival is looked for this many sides of a claimed cell away.
_REACH = 0.8
# Duels take at most this share of a batch.
_MAX_SHARE = 0.25
# The gains that win, and that win clearly, in units of the owner's gap within a pair.
_WIN, _CLEAR_WIN = 2.0, 6.0
# Powers of 2: clear wins raise the claim, so a basin spreads fast, and losses refine the border.
_RAISE, _CUT = 0.5, 0.2
# A cell must have seen this many evaluations on average, and the tree must stay small.
_CELL_EVALUATIONS, _MIN_CLAIM = 16, 2.0**-12


def arrange_duels(mixture: Mixture, pairs: Pairs, values: Array, rng: np.random.Generator) -> None:
    """Where a neighbour would solve a task quite differently, have the pair try both means."""
    experts, space, tasks = mixture.experts, mixture.space, pairs.tasks[:, 1]
    if len(experts) == space.n_modes:
        return
    # Half of the tries suit the largest claim, so that a new basin is not lost among the many.
    claims = rng.choice(experts.claim, len(tasks))
    claims[::2] = experts.claim.max()
    reach = _REACH * claims[:, None] ** (1 / space.task_dim)
    shift = reach * rng.standard_normal((len(tasks), space.task_dim))
    owners, rivals = experts.find(pairs.key), mixture.owners(tasks, pairs.modes[:, 1], shift)
    if not len(at := np.flatnonzero(rivals != owners)):
        return
    ours, theirs = values[at].mean(axis=1), mixture.means(rivals[at], tasks[at])
    steps = space.project(tasks[at], theirs) - space.project(tasks[at], ours)
    chosen = np.flatnonzero(experts.are_far(owners[at], steps))[: int(_MAX_SHARE * len(tasks)) + 1]
    values[at[chosen], 0], values[at[chosen], 1] = ours[chosen], theirs[chosen]
    pairs.rival[at[chosen]] = experts.key[rivals[at[chosen]]]


def settle_duels(mixture: Mixture, pairs: Pairs, n_told: int) -> int:
    """Give each rival that has won the cell around the task, and return how many have."""
    experts = mixture.experts
    if not (fought := experts.find(pairs.rival) >= 0).any():
        return 0
    duels = pairs.take(fought)
    owners, rivals = (
        mixture.owners(duels.tasks[:, 0], duels.modes[:, 0]),
        experts.find(duels.rival),
    )
    advantage = duels.fitness - mixture.expected(owners[:, None], duels.tasks)
    with np.errstate(invalid="ignore"):  # two failures
        gain = advantage[:, 1] - advantage[:, 0]
    won = (gain > _WIN * experts.pair_gap[owners]) & (duels.fitness[:, 1] > duels.fitness[:, 0])
    clear = won & (gain > _CLEAR_WIN * experts.pair_gap[owners])
    volumes = experts.claim[rivals[won]]
    change = np.bincount(rivals, _RAISE * clear - _CUT * ~won, len(experts)).clip(-1.0, 1.0)
    least = min(max(_CELL_EVALUATIONS / n_told, _MIN_CLAIM), MAX_CLAIM)
    experts.claim = (experts.claim * 2.0**change).clip(least, MAX_CLAIM)
    if won.any():
        mixture.claim(duels.tasks[won, 1], duels.modes[won, 1], duels.rival[won], volumes)
    return int(won.sum())
