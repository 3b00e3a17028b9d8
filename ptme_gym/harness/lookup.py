"""Read the short texts that name a problem or an agent."""

import ast
import copy
import importlib.util
import re
import sys
import traceback
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.naming import is_description, plain, setting_names
from ptme_gym.core.sharing import shareable
from ptme_gym.envs import SETS
from ptme_gym.harness.registry import AGENTS, default_name, make_agent
from ptme_gym.harness.set_up import OnArrival, with_set_up
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.foreign import EnvLike, as_problem, make_env
from ptme_gym.problem.problem import Problem

_home: ContextVar[Path | None] = ContextVar("home", default=None)


@dataclass(frozen=True)
class Contender:
    """An agent as it enters a study: its name there, what makes it, and its settings."""

    name: str
    source: Any
    settings: dict[str, Any] = field(default_factory=dict)
    #: How its settings were found, if by tuning: the numbers of trials and seeds, and the budget.
    tuning: dict[str, int] | None = None
    #: The name of the agent whose trial it is, if it is one.
    trial_of: str | None = None

    @property
    def definition(self) -> tuple[Any, dict[str, Any]]:
        """What to take its fingerprint of: all that its stored settings do not show."""
        hidden = {
            name: one
            for name, one in self.settings.items()
            if shareable(plain(one)) != plain(one) or is_description(plain(one))
        }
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


def find_problems(envs: Any, known: Collection[str] = ()) -> list[Problem]:
    """Problems from one of what ``find_problem`` takes, a list or dict of them, or a set's name.

    Environments that share an id are named with their arguments, as are those ``known`` that way.
    """
    found: list[tuple[Problem, str]] = []
    if isinstance(envs, Mapping):
        found = [(_named(find_problem(env), str(name)), str(name)) for name, env in envs.items()]
    else:
        for env in envs if isinstance(envs, list | tuple) else [envs]:
            for member in SETS.get(env, [env]) if isinstance(env, str) else [env]:
                found.append((problem := find_problem(member), _full_name(problem, member)))
    names = [problem.name for problem, _ in found]
    problems = [
        _named(problem, full) if names.count(problem.name) > 1 or full in known else problem
        for problem, full in found
    ]
    names = [problem.name for problem in problems]
    require_distinct("problem", names, "Name them: pass a dict of problems, or give each a name=.")
    return problems


def find_problem(env: EnvLike) -> Problem:
    """A problem from a Problem, an environment, or its text form.

    That is an id, ``module:Id-v0`` or ``file.py:name``. An id may end with ``:key=value,...``.
    """
    if not isinstance(env, str):
        return as_problem(env)
    head, arguments = _split(env)
    if head in SETS:
        raise UsageError(f"{head} is a set of problems. Name one: {', '.join(SETS[head])}.")
    if head.endswith(".py"):
        raise UsageError(f"Name the problem in that file too, as in {head}:problem.")
    file, _, name = head.rpartition(":")
    if not file.endswith(".py"):
        return _registered(head, arguments)
    module = _load_file(Path(file))
    if re.search(r"-v\d+$", name):  # the file registers this id
        problem = _registered(name, arguments)
    elif arguments:
        raise UsageError(f"Only a registered id takes arguments, and {name} is none.")
    else:
        problem = as_problem(_attribute(module, name, file))
        if not problem.has_given_name:
            problem = _named(problem, f"{Path(file).name}:{name}")
    # Its first lines may connect to a simulator, which a copy of its functions would lack.
    return with_set_up(problem, OnArrival(_load_file, Path(str(module.__file__))))


def _registered(env_id: str, arguments: dict[str, Any]) -> Problem:
    if not arguments:
        return as_problem(env_id)
    try:
        problem = as_problem(make_env(env_id, **arguments))
    except TypeError as error:
        cause = str(error).partition(" was raised")[0]
        raise UsageError(f"{env_id} refuses its arguments: {cause}.") from None
    return _named(problem, _with_arguments(problem.name, arguments))


def _full_name(problem: Problem, env: Any) -> str:
    """A problem's name, with what it was made with."""
    arguments = dict(getattr(getattr(env, "spec", None), "kwargs", {}))
    if isinstance(env, Problem) and isinstance(number := getattr(env, "instance", None), int):
        arguments["instance"] = number
    for name in ("problem", "render_mode"):
        arguments.pop(name, None)
    return _with_arguments(problem.name, arguments)


def _with_arguments(name: str, arguments: dict[str, Any]) -> str:
    shown = sorted(shareable(plain(arguments)).items())
    return f"{name}:{','.join(f'{key}={value}' for key, value in shown)}" if shown else name


def _named(problem: Problem, name: str) -> Problem:
    twin = copy.copy(problem)
    twin.name = name
    return twin


def _split(text: str) -> tuple[str, dict[str, Any]]:
    """What stands before ``:key=value,...``, and those settings."""
    if not (match := re.search(r":\s*(?=\w+\s*=)", text)):
        return text, {}
    return text[: match.start()], _parse(text[match.end() :])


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
        head, written = _split(agent)
        label, _, source = head.rpartition("=")
        fallback, agent, settings = label or agent, _find_agent(source), written | settings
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
