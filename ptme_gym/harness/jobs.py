"""What a study asks of a worker. A ``Plan`` arrives packed, so lambdas reach any executor."""

import pickle
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ptme_gym.core.errors import FitnessError, UsageError
from ptme_gym.evaluation.calls import place_of
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness.fingerprint import Watch, differ
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan, opened
from ptme_gym.harness.run_folder import amend_run, has_evaluations, read_run
from ptme_gym.learning.loop import Paused
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores import scale
from ptme_gym.scores.test_tasks import try_random_solutions
from ptme_gym.scores.testing import TIMING_CALLS

#: A local run keeps its number of evaluations in this file, for the progress bar.
PROGRESS = ".progress"
# Ever more calls are timed until they take long enough to measure. The first may set up a
# simulator, so it counts only if it is too slow to repeat.
_SCALAR_TIMINGS = (1, 2, TIMING_CALLS - 3)
BATCH_TIMINGS = (1, 2, 8, 32, 128)
_TIMING_SECONDS, _SET_UP_SECONDS = 0.25, 20.0


def time_fitness(packed: bytes) -> float:
    """The seconds that a test evaluation of a random solution takes."""
    with _evaluator(packed) as (_, evaluator):
        for count in BATCH_TIMINGS if evaluator.problem.vectorized else _SCALAR_TIMINGS:
            began = time.perf_counter()
            try_random_solutions(evaluator, count)
            seconds = time.perf_counter() - began
            if seconds > (_SET_UP_SECONDS if count == 1 else _TIMING_SECONDS):
                break
    return seconds / count


def sample_bounds(packed: bytes) -> FitnessBounds | None:
    """The fitness values that score 0 and 1, or None if the whole sample failed."""
    with _evaluator(packed) as (options, evaluator):
        scale.score_bounds(evaluator, options.testing.sample_size)
        return scale.sampled_bounds(evaluator.problem, options.testing.sample_size)


class Report(NamedTuple):
    """How a call on a run ended."""

    #: "" if the run is finished or paused.
    error: str
    #: What the fitness and the agent's code changed in themselves.
    state: dict[str, set[str]]
    #: A remote run's files that changed, and its number of evaluations.
    files: Mapping[str, bytes] = {}
    spent: int = 0


def run_here(packed: bytes, folder: Path) -> Report:
    """Finish a run in a folder that this process can reach."""
    plan: Plan = pickle.loads(packed)
    reported = time.monotonic()

    def progress(count: int) -> None:
        nonlocal reported
        if time.monotonic() - reported > 0.5:
            reported = time.monotonic()
            with suppress(OSError):
                (folder / PROGRESS).write_text(str(count))

    try:
        return _execute(plan, folder, progress=progress)
    finally:
        (folder / PROGRESS).unlink(missing_ok=True)


def run_remotely(packed: bytes, files: dict[str, bytes]) -> Report:
    """Take a run's files to their next checkpoint, with no shared file system.

    A worker that dies so loses no more than one checkpoint's worth of work.
    """
    plan: Plan = pickle.loads(packed)
    counts = [0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, content in files.items():
            (folder / file).write_bytes(content)
        report = _execute(plan, folder, progress=counts.append, pause_at_checkpoint=True)
        changed = {file: new for file, new in read_files(folder).items() if files.get(file) != new}
    return report._replace(files=changed, spent=counts[-1])


def read_files(folder: Path) -> dict[str, bytes]:
    """A run's files, without its lock and temporary files."""
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def error_text(error: BaseException) -> str:
    """An error as a study reports it. One from an agent's own code says where."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, UsageError | FitnessError | BrokenExecutor) or not error.__traceback__:
        return text
    return f"{text} ({place_of(error)})"


def _execute(plan: Plan, folder: Path, **running: Any) -> Report:
    """Bring a run to its end or to a pause, without repeating anything."""
    watches, failure = {key: Watch(thing) for key, thing in plan.definitions.items()}, ""
    try:
        stored = read_run(folder)
        if any(differ(stored.get(k), plan.notes[k]) for k in watches) and has_evaluations(folder):
            raise UsageError("Its evaluations are of another fitness or agent: move them away.")
        # The study has checked the budget, which may be larger than the run began with.
        opening = opened(plan, folder, plan.new_agent(), may_grow=True)
        with suppress(Paused), closing(plan.problem), opening as run:
            amend_run(folder, **plan.notes)
            if not run.is_finished:
                run.finish(run.learn(**running))
    except Exception as error:
        failure = error_text(error)
    return Report(failure, {key: watch.state() for key, watch in watches.items()})


@contextmanager
def _evaluator(packed: bytes) -> Iterator[tuple[RunOptions, Evaluator[Problem]]]:
    plan: Plan = pickle.loads(packed)
    with (
        closing(plan.problem),
        Evaluator(plan.problem, plan.options) as evaluator,
        evaluator.skipping_failures(),
    ):
        yield plan.options, evaluator
