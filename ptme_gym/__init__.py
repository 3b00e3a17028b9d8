"""Parametric-task optimisation: find the best solution for every task in a continuous range.

Importing the package registers its Gymnasium environments. Everything else loads on first use.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# In a clone, envs, agents and baselines are links to the folders beside this one. Where git cannot
# make links, as on Windows, it writes plain files, and the folders must be found where they are.
if Path(__file__).with_name("envs").is_file():
    __path__.append(str(Path(__file__).parents[1]))

from ptme_gym.core.version import __version__ as __version__
from ptme_gym.envs import register_problem

if TYPE_CHECKING:
    from ptme_gym.agents.auto import Auto
    from ptme_gym.agents.ptbo import PTBO
    from ptme_gym.agents.ptes import PTES
    from ptme_gym.agents.ptme import PTME
    from ptme_gym.api.reports import load_results
    from ptme_gym.api.studies import compare
    from ptme_gym.api.training import train
    from ptme_gym.api.tuning import tune
    from ptme_gym.api.verifying import verify
    from ptme_gym.core.errors import FitnessError, UsageError
    from ptme_gym.envs.episodic import episodic_problem
    from ptme_gym.evaluation.noise import evaluation_id, evaluation_seed
    from ptme_gym.harness.registry import load_agent, make_agent
    from ptme_gym.learning.agent import Agent
    from ptme_gym.learning.assessment import evaluate
    from ptme_gym.problem.problem import Problem
    from ptme_gym.spaces.linear import Linear
    from ptme_gym.spaces.sides import Choice, Integer, Levels, Log

_HOMES = {
    "Agent": "learning.agent",
    "Auto": "agents.auto",
    "Choice": "spaces.sides",
    "FitnessError": "core.errors",
    "Integer": "spaces.sides",
    "Levels": "spaces.sides",
    "Linear": "spaces.linear",
    "Log": "spaces.sides",
    "PTBO": "agents.ptbo",
    "PTES": "agents.ptes",
    "PTME": "agents.ptme",
    "Problem": "problem.problem",
    "UsageError": "core.errors",
    "compare": "api.studies",
    "episodic_problem": "envs.episodic",
    "evaluate": "learning.assessment",
    "evaluation_id": "evaluation.noise",
    "evaluation_seed": "evaluation.noise",
    "load_agent": "harness.registry",
    "load_results": "api.reports",
    "make_agent": "harness.registry",
    "train": "api.training",
    "tune": "api.tuning",
    "verify": "api.verifying",
}

__all__ = [
    "PTBO",
    "PTES",
    "PTME",
    "Agent",
    "Auto",
    "Choice",
    "FitnessError",
    "Integer",
    "Levels",
    "Linear",
    "Log",
    "Problem",
    "UsageError",
    "compare",
    "episodic_problem",
    "evaluate",
    "evaluation_id",
    "evaluation_seed",
    "load_agent",
    "load_results",
    "make_agent",
    "register_problem",
    "train",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ptme_gym' has no attribute {name!r}")
    return getattr(import_module(f"ptme_gym.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
