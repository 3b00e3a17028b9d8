"""The layout of an agent file."""

import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from ptme_gym.core.files import PathLike, damage_reported, read_arrays, write_arrays
from ptme_gym.core.naming import plain
from ptme_gym.evaluation.ahead import Ahead
from ptme_gym.evaluation.ids import ids_from
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.ledger import Ledger
from ptme_gym.policy.kinds import Policy, restore_policy, store_policy
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.rounding import too_far


@dataclass
class Identity:
    """What an agent is: all that it takes, with a problem, to make it anew."""

    #: Its class, or the nearest of ours that it derives from.
    class_name: str
    name: str
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    #: The qualified name of the user's own agent or search class, if it has one.
    own_class: str | None = None


@dataclass
class Trace:
    """What the loop and the monitor remember of a run."""

    #: Time spent learning, without tests, logs and checkpoints.
    seconds: float = 0.0
    #: The number of evaluations at the last look, and how many of them had failed.
    logged: int = 0
    n_failed: int = 0
    #: One entry for each test of the policy.
    curve: list[dict[str, float]] = field(default_factory=list)
    #: The fitness values that score 0 and 1, once a sample has set them.
    scale: list[float] | None = None

    def tested_up_to(self, spent: int) -> int:
        """The count after which tests are still to come. One may be due where the run stands."""
        return spent - 1 if self.logged < spent else spent


@dataclass(frozen=True)
class AgentFile:
    """What an agent file holds. docs/file-formats.md describes each part."""

    identity: Identity
    on_error: str
    #: What ``store_problem`` gave.
    problem: dict[str, Any]
    rows: Rows
    policy: Policy | None
    trace: Trace
    rng: Any
    search: dict[str, Any]
    ahead: Ahead
    ledger: Ledger

    def write(self, path: PathLike) -> None:
        """Write it atomically."""
        content = {
            "class": self.identity.class_name,
            "own_class": self.identity.own_class,
            "name": self.identity.name,
            "seed": self.identity.seed,
            "settings": plain(self.identity.settings),
            "on_error": self.on_error,
            "problem": self.problem,
            "evaluations": self.rows.stored(),
            "ahead": self.ahead.stored(),
            "ledger": self.ledger.stored(),
            "policy": self.policy and store_policy(self.policy),
            "trace": asdict(self.trace),
            "rng": self.rng,
            "search": self.search,
        }
        write_arrays(path, "agent", content)

    def require_whole(self, spaces: Spaces) -> None:
        """Raise some error if the evaluations or the policy do not fit the problem's boxes."""
        count, boxes = len(self.rows.results.fitness.ravel()), (spaces.task, spaces.solution)
        for box, rows in zip(boxes, (self.rows.tasks, self.rows.solutions), strict=True):
            # A step-by-step agent has no policy and no solutions.
            absent = box is spaces.solution and self.policy is None and np.isnan(rows).all()
            if rows.shape != (count, len(box)) or (too_far(box, rows).any() and not absent):
                raise ValueError(f"its {box.kind}s do not fit their bounds")
        if self.policy is not None:
            solutions = self.policy(np.full((1, spaces.task.dim), 0.5))
            if solutions.shape != (1, spaces.solution.dim):
                raise ValueError("its policy does not fit its bounds")

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """The inverse of ``write``, for any released format."""
        content = read_arrays(path, "agent")
        with damage_reported(path, "agent"):
            who = ("class", "name", "seed", "settings")
            rows = _rows_in(content)
            return cls(
                identity=Identity(*(content[key] for key in who), content.get("own_class")),  # type: ignore[call-arg]
                on_error=content["on_error"],
                problem=content["problem"],
                rows=rows,
                policy=None if content["policy"] is None else restore_policy(content["policy"]),
                trace=Trace(**content["trace"]),
                rng=content["rng"],
                search=content["search"],
                ahead=Ahead.restored(content.get("ahead")),
                ledger=_ledger_in(content, rows),
            )


def _rows_in(content: dict[str, Any]) -> Rows:
    """A file's evaluations. Formats 1 to 3 say only of the whole file where they came from.

    Their ids follow from their values, so that all who open such a file agree on them.
    """
    stored = content["evaluations"]
    if "ids" not in stored:
        fitness, has_learnt = stored["fitness"], content["trace"]["seconds"] > 0
        has_asked = has_learnt or content["search"].get("has_asked", True)
        stored = {
            "outputs": (),
            "ids": ids_from(np.column_stack([stored["tasks"], stored["solutions"], fitness])),
            "plates": np.full(len(fitness), 0 if has_learnt else 1, np.int32),
            "asked": np.full(len(fitness), bool(has_asked)),
            "reasons": [""],
            "reason_codes": np.zeros(np.isnan(fitness).sum(), int),
        } | stored
    return Rows.restored(stored)


def _ledger_in(content: dict[str, Any], rows: Rows) -> Ledger:
    """Agents from files of formats 1 to 3 count as copies only if those held the same."""
    if "ledger" in content:
        return Ledger.restored(content["ledger"])
    what = [content[key] for key in ("class", "name", "seed", "settings")]
    what += [content["problem"].get(key) for key in ("spaces", "outputs", "minimize")]
    return Ledger(zlib.crc32(repr(what).encode() + rows.ids.tobytes()))


def begins_with(rows: Rows, first: Rows) -> bool:
    """Whether some evaluations begin with the values of others."""
    ours = rows[: len(first)]
    pairs = [(ours.points, first.points), (ours.results.fitness, first.results.fitness)]
    pairs += [(ours.results.output(name), one) for name, one in first.results.outputs.items()]
    return not len(first) or all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
