"""What a study asks of a worker. Arguments arrive packed, so lambdas reach any executor."""

import pickle
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from ptme_gym.core import scoring
from ptme_gym.core.evaluator import EvaluationOptions, Evaluator
from ptme_gym.core.loop import Paused
from ptme_gym.core.problem import FitnessBounds
from ptme_gym.harness.run import execute

#: A local run keeps its number of evaluations in this file, for the progress bar.
PROGRESS = ".progress"
_TIMING_SECONDS = 1.0


def time_fitness(packed: bytes, options: EvaluationOptions, remote: bool) -> float:
    """The seconds that a test evaluation of a random solution takes."""
    with _evaluator(packed, options, remote) as evaluator:
        scoring.try_random_solutions(evaluator, 1)  # the first call may set up a simulator
        for count in (2, 8, 32, 128):
            began = time.perf_counter()
            scoring.try_random_solutions(evaluator, count)
            if (seconds := time.perf_counter() - began) > _TIMING_SECONDS / 4:
                break
    return seconds / count


def sample_bounds(packed: bytes, options: EvaluationOptions, remote: bool) -> FitnessBounds | None:
    """The fitness values that score 0 and 1, or None if the whole sample failed."""
    with _evaluator(packed, options, remote) as evaluator:
        scoring.score_bounds(evaluator)
        return evaluator.problem._sampled_bounds


def run_here(packed: bytes, options: EvaluationOptions, folder: Path) -> str:
    """Finish a run in a folder that this process can reach. Return its error, if any."""
    problem, contender, seed, protocol = pickle.loads(packed)
    reported = time.monotonic()

    def progress(count: int) -> None:
        nonlocal reported
        if time.monotonic() - reported > 0.5:
            reported = time.monotonic()
            with suppress(OSError):
                (folder / PROGRESS).write_text(str(count))

    try:
        with closing(problem):
            execute(problem, contender, seed, protocol, options, folder, progress=progress)
    except Exception as error:
        return error_text(error)
    finally:
        (folder / PROGRESS).unlink(missing_ok=True)
    return ""


def run_remotely(
    packed: bytes, options: EvaluationOptions, files: dict[str, bytes]
) -> tuple[dict[str, bytes], int, str]:
    """Take a run's files to their next checkpoint, with no shared file system.

    Return the files that changed, the number of evaluations, and the error, if any. A worker that
    dies so loses no more than one checkpoint's worth of work.
    """
    problem, contender, seed, protocol = pickle.loads(packed)
    counts, failure = [0], ""
    with tempfile.TemporaryDirectory() as name, closing(problem), _kept_here(options) as options:
        folder = Path(name)
        for file, content in files.items():
            (folder / file).write_bytes(content)
        try:
            execute(
                problem,
                contender,
                seed,
                protocol,
                options,
                folder,
                progress=counts.append,
                pause_at_checkpoint=True,
            )
        except Paused:
            pass
        except Exception as error:
            failure = error_text(error)
        changed = {file: new for file, new in read_files(folder).items() if files.get(file) != new}
    return changed, counts[-1], failure


def read_files(folder: Path) -> dict[str, bytes]:
    """A run's files, without its lock and temporary files."""
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def error_text(error: BaseException) -> str:
    """An error as a study reports it."""
    return f"{type(error).__name__}: {error}"


@contextmanager
def _kept_here(options: EvaluationOptions) -> Iterator[EvaluationOptions]:
    """Cluster workers may not start processes, so there a thread enforces the timeout."""
    with ThreadPoolExecutor(1) as thread:
        yield options if options.timeout is None else replace(options, executor=thread)


@contextmanager
def _evaluator(packed: bytes, options: EvaluationOptions, remote: bool) -> Iterator[Evaluator]:
    with (
        closing(pickle.loads(packed)) as problem,
        _kept_here(options) if remote else nullcontext(options) as options,
        Evaluator(problem, options) as evaluator,
        evaluator.skipping_failures(),
    ):
        yield evaluator
