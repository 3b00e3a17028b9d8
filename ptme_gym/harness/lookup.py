"""Read the short texts that name a problem or an agent."""

import ast
import copy
import importlib.util
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.naming import is_description, plain, setting_names
from ptme_gym.envs import SETS
from ptme_gym.harness.registry import AGENTS, default_name, make_agent
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.foreign import EnvLike, as_problem
from ptme_gym.problem.problem import Problem

_home: ContextVar[Path | None] = ContextVar("home", default=None)


@dataclass(frozen=True)
class Contender:
    """An agent as it enters a study: its name there, what makes it, and its settings."""

    name: str
    source: Any
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def definition(self) -> tuple[Any, dict[str, Any]]:
        """What to take its fingerprint of: all that its settings, as JSON values, do not show."""
        hidden = {name: one for name, one in self.settings.items() if is_description(plain(one))}
        return None if isinstance(self.source, str) else self.source, hidden

    def make(self, problem: Problem, **options: Any) -> Agent:
        agent = make_agent(self.source, problem, **self.settings, **options)
        agent.name = self.name
        return agent


@contextmanager
def files_from_here() -> Iterator[None]:
    """Find each ``file.py`` from today's working directory, even if one changes it as it loads."""
    token = _home.set(Path.cwd())
    try:
        yield
    finally:
        _home.reset(token)


def find_problems(envs: Any) -> list[Problem]:
    """Problems from one of what ``find_problem`` takes, a list of them, or the name of a set."""
    found: list[Problem] = []
    for env in envs if isinstance(envs, list | tuple) else [envs]:
        members = SETS.get(env, [env]) if isinstance(env, str) else [env]
        found += map(find_problem, members)
    names = [problem.name for problem in found]
    require_distinct("problem", names, "Give each its own Problem(..., name=...).")
    return found


def find_problem(env: EnvLike) -> Problem:
    """A problem from a Problem, an environment, an id, ``module:Id-v0`` or ``file.py:name``."""
    if not isinstance(env, str):
        return as_problem(env)
    if env in SETS:
        raise UsageError(f"{env} is a set of problems. Name one: {', '.join(SETS[env])}.")
    if env.endswith(".py"):
        raise UsageError(f"Name the problem in that file too, as in {env}:problem.")
    file, _, name = env.rpartition(":")
    if not file.endswith(".py"):
        return as_problem(env)
    module = _load_file(Path(file))
    if re.search(r"-v\d+$", name):  # the file registers this id
        return as_problem(name)
    problem = copy.copy(as_problem(_attribute(module, name, file)))
    if not problem.has_given_name:
        problem.name = f"{Path(file).name}:{name}"
    return problem


def find_contenders(agents: Any) -> list[Contender]:
    """Contenders from one agent, a list of them, or ``{name: agent}``."""
    if isinstance(agents, Mapping):
        found = [find_contender(agent, str(name)) for name, agent in agents.items()]
    elif isinstance(agents, Iterable) and not isinstance(agents, str) and not _is_pair(agents):
        found = [find_contender(agent) for agent in agents]
    else:
        found = [find_contender(agents)]
    require_distinct(
        "agent", [one.name for one in found], "Name them, as in small=ptme:n_cells=50."
    )
    return found


def require_distinct(what: str, names: list[str], mend: str) -> None:
    """Refuse no names, and names that a file system might take for the same."""
    if not names:
        raise UsageError(f"Name at least one {what}.")
    seen: dict[str, str] = {}
    for name in names:
        if (first := seen.get(name.casefold())) is not None:
            if name != first:
                mend = (
                    f"{name!r} differs only in case, which a folder's name may ignore: rename it."
                )
            raise UsageError(f"More than one {what} is called {first!r}. {mend}")
        seen[name.casefold()] = name


def find_contender(agent: Any, name: str | None = None) -> Contender:
    """A contender from what ``make_agent`` takes, ``(agent, settings)``, or its text form.

    That is ``[NAME=]AGENT[:key=value,...]``; AGENT may be ``module:name`` or ``file.py:name``.
    """
    agent, settings = agent if _is_pair(agent) else (agent, {})
    if isinstance(agent, Agent):
        raise UsageError("A study makes an agent for each seed: pass its class and its settings.")
    fallback = default_name(agent)
    if isinstance(agent, str):
        match = re.search(r":\s*(?=\w+\s*=)", agent)
        head, tail = (agent[: match.start()], agent[match.end() :]) if match else (agent, "")
        label, _, source = head.rpartition("=")
        fallback, agent, settings = label or agent, _find_agent(source), _parse(tail) | settings
    for option in set(settings) & set(setting_names(Agent)):
        raise UsageError(f"{option} is an option of the whole run, not a setting of {fallback}.")
    return Contender(name or fallback, agent, dict(settings))


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], Mapping)


def _find_agent(text: str) -> Any:
    home, _, name = text.rpartition(":")
    if home in AGENTS:
        raise UsageError(f"Write the settings in {text!r} as key=value, as in ptme:n_cells=50.")
    if not home:
        if text not in AGENTS:
            raise unknown_name("agent", text, AGENTS)
        return text
    try:
        module = _load_file(Path(home)) if home.endswith(".py") else import_module(home)
    except ImportError as error:
        raise UsageError(f"Cannot import {home!r} for the agent {text}: {error}.") from None
    return _attribute(module, name, home)


def _parse(text: str) -> dict[str, Any]:
    """``key=value,...`` with Python literals; a bare word is text, and true and false work too."""

    class Words(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Constant:
            words = {"true": True, "false": False, "null": None}
            return ast.Constant(words.get(node.id, node.id))

        def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
            text = ast.unparse(node).replace(" ", "")  # a word may have hyphens: nelder-mead
            return ast.Constant(text) if re.fullmatch(r"[a-zA-Z]\w*(-\w+)+", text) else node

    try:
        call: Any = ast.parse(f"settings({text})", mode="eval").body
        return {item.arg: ast.literal_eval(Words().visit(item.value)) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise UsageError(
            f"Cannot read the settings {text!r}. Write them like n_cells=50,tournament_sizes=[1,5]."
        ) from None


def _load_file(path: Path) -> ModuleType:
    """Run a user's file once. What it defines travels by value, so workers need not have it."""
    import cloudpickle

    given, path = path, ((_home.get() or Path()) / path).resolve()
    if not path.is_file():
        raise UsageError(f"There is no file {given}: check the path.")
    name = "_ptme_user_" + re.sub(r"\W", "_", path.stem)
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f", line {frames[-1].lineno}," if frames else ""
        raise UsageError(f"{path}{where} raised {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)
    return module


def _attribute(module: ModuleType, name: str, home: str) -> Any:
    if not hasattr(module, name):
        raise unknown_name(f"name in {home}", name, [n for n in vars(module) if n[0] != "_"])
    return getattr(module, name)
