"""Agents by name: make one, or load one from a file."""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from ptme_gym.agents.search import Search, SearchAgent
from ptme_gym.agents.search.absent import AbsentSearch
from ptme_gym.agents.search.agent import StandIn
from ptme_gym.baselines.own_method import OWN_POLICY_MEND, agent_class_of
from ptme_gym.baselines.script import ScriptAgent, is_script
from ptme_gym.core.checks import check_bool
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.files import PathLike, damage_reported
from ptme_gym.core.naming import is_description, qualified_name, setting_names
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.agent_file import AgentFile, Identity
from ptme_gym.learning.stored_problem import as_stored, without_fitness
from ptme_gym.policy.own import Imitation
from ptme_gym.problem.foreign import EnvLike, as_problem


class Entry(NamedTuple):
    """A named agent: its class as ``module:name`` below ptme_gym, a summary, and its settings."""

    home: str
    summary: str
    settings: Mapping[str, Any] = {}


_PTME = "agents.ptme:PTME"
_CMAES = "baselines.cmaes:CMAES"
_SB3 = "baselines.sb3:SB3Agent"
_SB3_STEPS = "baselines.sb3:SB3StepAgent"
_ASK_TELL = "baselines.ask_tell:AskTellAgent"
_SCRIPT = "baselines.script:ScriptAgent"
_NO_REGRESSION = {"regression_probability": 0.0}
_NO_TOURNAMENT = {"tournament_sizes": [1]}

AGENTS = {
    "auto": Entry("agents.auto:Auto", "PT-BO for as long as it fits in time, and then PT-ES"),
    "ptes": Entry("agents.ptes:PTES", "Parametric-task evolution strategy"),
    "ptbo": Entry("agents.ptbo:PTBO", "Parametric-task Bayesian optimisation"),
    "ptme": Entry(_PTME, "Parametric-Task MAP-Elites"),
    "ppo": Entry(_SB3, "SB3's PPO, tuned for one-step problems", {"preset": "ppo"}),
    "cmaes": Entry(_CMAES, "pycma, on one random task after another"),
    "random": Entry("baselines.random_search:RandomSearch", "Random tasks and solutions"),
    "ccmaes": Entry("baselines.ccmaes:ContextualCMAES", "Contextual CMA-ES"),
    "botorch": Entry(
        "baselines.botorch:BoTorch", "BoTorch's Gaussian process, up to 2,000 evaluations"
    ),
    "table": Entry("baselines.table:Table", "SciPy on each node of a grid of tasks, interpolated"),
    "mtme": Entry("baselines.mtme:MTME", "Multi-Task MAP-Elites, on 5,000 fixed tasks"),
    "cmaes-10": Entry(_CMAES, "cmaes, 10 generations a task", {"max_generations": 10}),
    "ppo-paper": Entry(_SB3, "PPO as the PT-ME paper ran it", {"preset": "ppo-paper"}),
    "a2c": Entry(_SB3, "SB3's A2C", {"preset": "a2c"}),
    "sac": Entry(_SB3, "SB3's SAC", {"preset": "sac"}),
    "td3": Entry(_SB3, "SB3's TD3", {"preset": "td3"}),
    "ppo-steps": Entry(_SB3_STEPS, "PPO on every step of an episodic problem", {"preset": "ppo"}),
    "sac-steps": Entry(_SB3_STEPS, "SAC on every step of an episodic problem", {"preset": "sac"}),
    "ptme-no-regression": Entry(_PTME, "ptme with SBX alone", _NO_REGRESSION),
    "ptme-all-regression": Entry(
        _PTME, "ptme with regression alone", {"regression_probability": 1.0}
    ),
    "ptme-no-tournament": Entry(_PTME, "ptme without the tournament", _NO_TOURNAMENT),
    "ptme-no-regression-no-tournament": Entry(
        _PTME, "ptme with neither", _NO_REGRESSION | _NO_TOURNAMENT
    ),
}

#: The home of each class of agent that ptme-gym has, by its name.
CLASSES = {
    home.partition(":")[2]: home
    for home in (*(entry.home for entry in AGENTS.values()), _ASK_TELL, _SCRIPT)
}


def make_agent(agent: Any, env: EnvLike, **settings: Any) -> Agent:
    """Make an agent for a problem.

    Args:
        agent: A name from ``ptme list``; an agent class such as ``PTME``; a ``Search`` class; an
            SB3 algorithm class; an object with ``ask`` and ``tell``; a function or class that makes
            such an object when called as ``agent(problem, seed, **settings)``; or a class with
            ``learn`` and ``predict``, which is called as ``agent(env, seed, **settings)``.
        env: A ``Problem``, a one-step Gymnasium environment, or the id of one.
        settings: The agent's hyper-parameters, and the options of ``Agent``, such as ``seed``.
            With ``steps=True``, an SB3 class learns from every step of an episodic problem.

    Returns:
        The agent, which has made no evaluation yet.

    Raises:
        UsageError: The name or a setting is unknown, or the agent cannot take the problem.

    Example:
        >>> make_agent("cmaes", "PTMEArm-v0", seed=0, sigma=0.2).settings["sigma"]
        0.2
    """
    if isinstance(agent, str):
        if agent not in AGENTS:
            raise unknown_name("agent", agent, AGENTS)
        entry = AGENTS[agent]
        made = _import(entry.home)(env, **{**entry.settings, **settings})
    elif isinstance(agent, type) and issubclass(agent, Agent):
        made = agent(env, **settings)
    elif isinstance(agent, type) and issubclass(agent, Search):
        made = agent_class_of(agent)(env, **settings)
    elif isinstance(agent, type) and hasattr(agent, "policy_aliases"):
        stepwise = check_bool("steps", settings.pop("steps", False))
        made = _import(_SB3_STEPS if stepwise else _SB3)(env, algorithm=agent, **settings)
    elif is_script(agent):
        made = ScriptAgent(env, script=agent, **settings)
    elif "optimizer" in settings:
        raise UsageError("Files keep your class under the name optimizer: rename that setting.")
    else:
        made = _import(_ASK_TELL)(env, optimizer=agent, **settings)
    made.name = default_name(agent)
    return made


def default_name(agent: Any) -> str:
    """What to call an agent that was given no name."""
    if isinstance(agent, str):
        return agent
    agent = agent.func if isinstance(agent, partial) and is_script(agent) else agent
    return getattr(agent, "__name__", type(agent).__name__).strip("<>").lower()


def load_agent(path: PathLike, env: EnvLike | None = None, **options: Any) -> Agent:
    """Open a saved agent. It solves, exports, asks and tells; given its ``env``, it learns on.

    Args:
        path: An agent file of this or any earlier release.
        env: The problem that it learnt on. A file does not hold the fitness function.
        options: Those of ``Agent``, such as ``workers``, and any setting that was not a JSON value
            and so could not be stored.

    Raises:
        UsageError: The file is missing, damaged or from a later release, or ``env`` has other
            bounds or limits.

    Example:
        >>> PTME("PTMEArm-v0", seed=0).learn(50).save("arm.ptme")
        >>> len(load_agent("arm.ptme", "PTMEArm-v0").learn(50).evaluations)
        100
    """
    stored = AgentFile.read(path)
    given = None if env is None else as_problem(env)
    with damage_reported(path, "agent"):
        if given is None:
            problem = without_fitness(stored.problem)
        else:
            problem = as_stored(given, stored.problem, f"The agent in {path}")
        stored.require_whole(problem.gym_spaces)
        for name in set(options) - set(setting_names(Agent)) | {"seed"} & set(options):
            if not is_description(stored.identity.settings.get(name)):
                raise UsageError(f"A loaded agent keeps its settings: leave out {name}.")
        cls = _class_of(stored.identity)
        if cls is StandIn and isinstance(stored.policy, Imitation):
            stored.policy.warn("An agent file", OWN_POLICY_MEND)
        settings = {"on_error": stored.on_error, **stored.identity.settings, **options}
        agent = cls._reopen(problem, seed=stored.identity.seed, **settings)
        agent._read(Path(path), stored)
        return agent


def _class_of(identity: Identity) -> type[Agent]:
    """A stored agent's class. A user's own must be defined already: no file makes us import it."""
    if identity.class_name not in (SearchAgent.__name__, StandIn.__name__):
        return _import(CLASSES[identity.class_name])
    # Formats 1 and 2 have only the agent's name. A script's module differs from run to run.
    wanted = (identity.own_class or identity.name).rpartition(".")[2].lower()
    agents = [c for c in _below(SearchAgent) if c.search_class is not AbsentSearch]
    found = [c for c in (*agents, *_below(Search)) if c.__name__.lower() == wanted]
    found = [c for c in found if not c.__module__.startswith("ptme_gym.")]
    found = [c for c in found if qualified_name(c) == identity.own_class] or found
    if not found:
        return StandIn
    return agent_class_of(found[-1]) if issubclass(found[-1], Search) else found[-1]


def _below(base: Any) -> list[Any]:
    """All classes that derive from one, the latest last."""
    return [one for child in base.__subclasses__() for one in (child, *_below(child))]


def _import(home: str) -> Any:
    module, _, name = home.partition(":")
    return getattr(import_module(f"ptme_gym.{module}"), name)
