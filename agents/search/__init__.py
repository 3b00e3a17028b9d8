"""Searches, which ask and are told in unit cubes, and the agent that runs one."""

from ptme_gym.agents.pending import UNASKED
from ptme_gym.agents.search.agent import SearchAgent
from ptme_gym.agents.search.base import LEAST_STEPS, WARM_START_SPREAD, Search
from ptme_gym.agents.search.domain import Domain
from ptme_gym.learning.history import Batch, History

__all__ = [
    "LEAST_STEPS",
    "UNASKED",
    "WARM_START_SPREAD",
    "Batch",
    "Domain",
    "History",
    "Search",
    "SearchAgent",
]
