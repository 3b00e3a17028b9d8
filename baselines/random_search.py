"""Random search: how hard is the problem?"""

from ptme_gym.agents.search import Batch, Search, SearchAgent
from ptme_gym.core.checks import Array


class UniformSearch(Search):
    """Uniformly random solutions on random tasks. The generator is its only state."""

    def batch_size(self) -> int:
        return 256

    def ask(self, n: int, tasks: Array | None) -> Batch:
        if tasks is None:
            tasks = self.domain.tasks.draw(self.rng, n)
        return Batch(tasks, self.rng.random((n, self.domain.solution_dim)))


class RandomSearch(SearchAgent):
    """Uniformly random solutions on random tasks."""

    search_class = UniformSearch
