from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ptme_gym import Log


@pytest.fixture
def quickly(brief_training, no_pictures):
    """Options for a study that takes place in this process."""
    with ThreadPoolExecutor(1) as executor:
        yield {"budget": 20, "n_test_tasks": 8, "executor": executor, "quiet": True}


@pytest.fixture
def guesser():
    """Makes a class of agent for ``line``, whose policy is right with a gain of 2 - bias."""

    def make(bias=0.0):
        class Guesser:
            search_space = {"gain": Log(0.5, 2.4)}  # noqa: RUF012

            def __init__(self, problem, seed, gain=1.0, **others):
                self.rng = np.random.default_rng(seed)
                self.gain = gain + bias
                if gain < 0.6:
                    raise ValueError("too low")

            def ask(self, n):
                return self.rng.uniform(1, 4, (n, 1)), self.rng.uniform(0, 10, (n, 1))

            def tell(self, *results):
                pass

            def solve(self, tasks):
                return self.gain * tasks

        return Guesser

    return make
