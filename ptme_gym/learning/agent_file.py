"""The layout of an agent file. No other module knows it."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from ptme_gym.core.checks import Array
from ptme_gym.core.files import PathLike, damage_reported, read_arrays, write_arrays
from ptme_gym.learning.learner import Trace
from ptme_gym.policy.network import Policy
from ptme_gym.spaces.gym_spaces import Spaces


@dataclass(frozen=True)
class AgentFile:
    """What an agent file holds. docs/file-formats.md describes each part."""

    class_name: str
    name: str
    seed: int
    settings: dict[str, Any]
    on_error: str
    problem_name: str
    minimize: bool
    spaces: Spaces
    #: What ``store_start`` gave.
    start: dict[str, Any] | None
    #: Tasks, solutions and fitness, in own units.
    evaluations: tuple[Array, Array, Array]
    policy: Policy | None
    trace: Trace
    rng: Any
    search: dict[str, Any]

    def write(self, path: PathLike) -> None:
        """Write it atomically."""
        tasks, solutions, fitness = self.evaluations
        content = {
            "class": self.class_name,
            "name": self.name,
            "seed": self.seed,
            "settings": self.settings,
            "on_error": self.on_error,
            "problem": {
                "name": self.problem_name,
                "minimize": self.minimize,
                "spaces": self.spaces.to_json(),
                "start": self.start,
            },
            "evaluations": {"tasks": tasks, "solutions": solutions, "fitness": fitness},
            "policy": self.policy and asdict(self.policy),
            "trace": asdict(self.trace),
            "rng": self.rng,
            "search": self.search,
        }
        write_arrays(path, "agent", content)

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """The inverse of ``write``, for any released format."""
        content = read_arrays(path, "agent")
        with damage_reported(path, "agent"):
            problem, rows = content["problem"], content["evaluations"]
            return cls(
                class_name=content["class"],
                name=content["name"],
                seed=content["seed"],
                settings=content["settings"],
                on_error=content["on_error"],
                problem_name=problem["name"],
                minimize=problem["minimize"],
                spaces=Spaces.from_json(problem["spaces"]),
                start=problem.get("start"),  # format 1 has none
                evaluations=(rows["tasks"], rows["solutions"], rows["fitness"]),
                policy=content["policy"] and Policy(**content["policy"]),
                trace=Trace(**content["trace"]),
                rng=content["rng"],
                search=content["search"],
            )
