"""What a study asks of a worker. A ``Plan`` arrives packed, so lambdas reach any executor."""

import pickle
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan, opened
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


def time_fitness(packed: bytes, remote: bool) -> float:
    """The seconds that a test evaluation of a random solution takes."""
    with _evaluator(packed, remote) as (_, evaluator):
        for count in BATCH_TIMINGS if evaluator.problem.vectorized else _SCALAR_TIMINGS:
            began = time.perf_counter()
            try_random_solutions(evaluator, count)
            seconds = time.perf_counter() - began
            if seconds > (_SET_UP_SECONDS if count == 1 else _TIMING_SECONDS):
                break
    return seconds / count


def sample_bounds(packed: bytes, remote: bool) -> FitnessBounds | None:
    """The fitness values that score 0 and 1, or None if the whole sample failed."""
    with _evaluator(packed, remote) as (options, evaluator):
        scale.score_bounds(evaluator, options.testing.sample_size)
        return scale.sampled_bounds(evaluator.problem, options.testing.sample_size)


def run_here(packed: bytes, folder: Path) -> str:
    """Finish a run in a folder that this process can reach. Return its error, if any."""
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


def run_remotely(packed: bytes, files: dict[str, bytes]) -> tuple[dict[str, bytes], int, str]:
    """Take a run's files to their next checkpoint, with no shared file system.

    Return the files that changed, the number of evaluations, and the error, if any. A worker that
    dies so loses no more than one checkpoint's worth of work.
    """
    plan: Plan = pickle.loads(packed)
    counts = [0]
    with tempfile.TemporaryDirectory() as name, _kept_here(plan) as plan:
        folder = Path(name)
        for file, content in files.items():
            (folder / file).write_bytes(content)
        failure = _execute(plan, folder, progress=counts.append, pause_at_checkpoint=True)
        changed = {file: new for file, new in read_files(folder).items() if files.get(file) != new}
    return changed, counts[-1], failure


def read_files(folder: Path) -> dict[str, bytes]:
    """A run's files, without its lock and temporary files."""
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def error_text(error: BaseException) -> str:
    """An error as a study reports it."""
    return f"{type(error).__name__}: {error}"


def _execute(plan: Plan, folder: Path, **running: Any) -> str:
    """Bring a run to its end or to a pause, without repeating anything. Return its error."""
    try:
        with suppress(Paused), closing(plan.problem), opened(plan, folder, plan.new_agent()) as run:
            if not run.is_finished:
                run.finish(run.learn(**running))
    except Exception as error:
        return error_text(error)
    return ""


@contextmanager
def _kept_here(plan: Plan) -> Iterator[Plan]:
    """Cluster workers may not start processes, so there a thread enforces the timeout."""
    with ThreadPoolExecutor(1) as thread:
        timed = replace(plan, options=replace(plan.options, executor=thread))
        yield plan if plan.options.timeout is None else timed


@contextmanager
def _evaluator(packed: bytes, remote: bool) -> Iterator[tuple[RunOptions, Evaluator[Problem]]]:
    plan: Plan = pickle.loads(packed)
    with (
        closing(plan.problem),
        _kept_here(plan) if remote else nullcontext(plan) as plan,
        Evaluator(plan.problem, plan.options) as evaluator,
        evaluator.skipping_failures(),
    ):
        yield plan.options, evaluator
