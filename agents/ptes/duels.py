"""Duels: neighbours that disagree are compared on their border, so a better basin spreads."""

import numpy as np

from ptme_gym.agents.ptes.experts import MAX_STAKE
from ptme_gym.agents.ptes.pairs import Pairs
from ptme_gym.agents.ptes.team import Team
from ptme_gym.core.checks import Array

# A rival is looked for this many of its cells' sides away.
_REACH = 0.8
# It is passed over if its stake is smaller than this share of the one that set the reach.
_MIN_STAKE_SHARE = 0.25
# Duels take at most this share of a batch.
_MAX_SHARE = 0.25
# The leads that win, and that win clearly, in units of the owner's contrast.
_WIN, _CLEAR_WIN = 2.0, 6.0
# Powers of 2: clear wins raise the stake, so a basin spreads fast, and losses refine the border.
_RAISE, _CUT = 0.5, 0.2
# A cell must have seen this many evaluations on average, and the tree must stay small.
_CELL_EVALUATIONS, _MIN_STAKE = 16, 2.0**-12


def arrange(team: Team, pairs: Pairs, solutions: Array, rng: np.random.Generator) -> None:
    """Where a neighbour would solve a task quite differently, have the pair try both means."""
    experts, tasks = team.experts, pairs.tasks[:, 1]
    if len(experts) == 1:
        return
    # Half of the tries suit the largest stake, so that a new basin is not lost among the many.
    stakes = rng.choice(experts.stake, len(tasks))
    stakes[::2] = experts.stake.max()
    reach = _REACH * stakes[:, None] ** (1 / tasks.shape[1])
    rivals = team.owners(tasks + reach * rng.standard_normal(tasks.shape))
    owners = experts.find(pairs.key)
    at = np.flatnonzero((rivals != owners) & (experts.stake[rivals] > _MIN_STAKE_SHARE * stakes))
    if not len(at):
        return
    ours, theirs = solutions[at].mean(axis=1), team.means(rivals[at], tasks[at])
    apart = experts.foreign(owners[at], theirs.clip(0.0, 1.0) - ours.clip(0.0, 1.0))
    chosen = np.flatnonzero(apart)[: int(_MAX_SHARE * len(tasks)) + 1]
    solutions[at[chosen], 0], solutions[at[chosen], 1] = ours[chosen], theirs[chosen]
    pairs.rival[at[chosen]] = experts.key[rivals[at[chosen]]]


def settle(team: Team, pairs: Pairs) -> int:
    """Give each rival that has won the cell around the task, and return how many have."""
    experts = team.experts
    duels = pairs.take(experts.find(pairs.rival) >= 0)
    if not len(duels):
        return 0
    owners, rivals = team.owners(duels.tasks[:, 0]), experts.find(duels.rival)
    advantage = duels.fitness - experts.expected(owners[:, None], duels.tasks)
    with np.errstate(invalid="ignore"):  # two failures
        lead = advantage[:, 1] - advantage[:, 0]
    won = (lead > _WIN * experts.contrast[owners]) & (duels.fitness[:, 1] > duels.fitness[:, 0])
    clear = won & (lead > _CLEAR_WIN * experts.contrast[owners])
    staked = experts.stake[rivals[won]]
    change = np.bincount(rivals, _RAISE * clear - _CUT * ~won, len(experts)).clip(-1.0, 1.0)
    least = min(max(_CELL_EVALUATIONS / team.n_told, _MIN_STAKE), MAX_STAKE)
    experts.stake = (experts.stake * 2.0**change).clip(least, MAX_STAKE)
    if won.any():
        team.claim(duels.tasks[won, 1], duels.rival[won], staked)
    return int(won.sum())
