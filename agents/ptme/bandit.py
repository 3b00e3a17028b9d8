"""The bandit that sets the size of the tournament."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, check_int
from ptme_gym.core.errors import UsageError

DEFAULT_SIZES = (1, 5, 10, 50, 100, 500)


class TournamentBandit:
    """UCB1 over tournament sizes. A pull succeeds if its solution becomes an elite."""

    def __init__(self, sizes: Sequence[int]) -> None:
        if np.ndim(sizes) != 1 or not len(sizes):
            raise UsageError(f"tournament_sizes must be a list such as [1, 10], got {sizes!r}.")
        self.sizes = [check_int("A tournament size", size, 1, 10_000) for size in sizes]
        self.selected = np.zeros(len(sizes), np.int64)
        self.successes = np.zeros(len(sizes), np.int64)

    def choose(self, n: int) -> Array:
        """How many of the next ``n`` pulls go to each size.

        These are the choices that UCB1 makes one after another while its success rates stand still.
        """
        rates = self.successes / np.maximum(self.selected, 1)
        pulls = self.selected.astype(float)[:, None] + np.arange(float(n))
        pulls[:, 0] = np.maximum(pulls[:, 0], 1e-9)
        bonus = np.sqrt(2 * np.log(max(2, sum(self.selected.tolist()))) / pulls)
        best = (-rates[:, None] - bonus).ravel().argsort(kind="stable")[:n]
        return np.bincount(best // n, minlength=len(self.sizes))

    def update(self, arms: Array, success: Array) -> None:
        """Count finished pulls. A result that never comes back counts for nothing."""
        self.selected += np.bincount(arms, minlength=len(self.sizes))
        self.successes += np.bincount(arms[success], minlength=len(self.sizes))

    def diagnostics(self) -> dict[str, float]:
        if not (pulls := self.selected.sum()):
            return {}
        return {
            "search/sbx_success_rate": self.successes.sum() / pulls,
            "search/tournament_size": self.selected @ self.sizes / pulls,
        }

    def state(self) -> dict[str, Any]:
        return {"selected": self.selected, "successes": self.successes}

    def restore(self, state: dict[str, Any]) -> None:
        self.selected, self.successes = state["selected"], state["successes"]
