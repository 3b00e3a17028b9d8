"""Keep the finished runs of tests, so that a stop does not lose what they cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.files import damage_reported, read_arrays, write_arrays
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.ids import ids_from
from ptme_gym.evaluation.noise import TESTS, Seeds
from ptme_gym.evaluation.options import EvaluationOptions
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.rows import Rows
from ptme_gym.learning.checkpoints import Checkpoints
from ptme_gym.problem.problem import Problem

#: Why a run that a stop cut short, or came before, has no result.
STOPPED = "did not end before the stop"
_KIND = "tests"


class KeepingEvaluator(Evaluator[Problem]):
    """Knows a test's run by a *key*: a hash of its task, its solution and its seed."""

    def __init__(self, problem: Problem, options: EvaluationOptions) -> None:
        super().__init__(problem, options)
        #: The keys and the results of all runs that have ended.
        self._ended = [(np.empty(0, np.int64), Outcomes(np.empty(0)))]
        self._checkpoints = Checkpoints(None, 0.0)
        self._is_stopped = False
        self._recall()

    @contextmanager
    def kept_in(self, path: Path, seconds: float) -> Iterator[int]:
        """Go on from a file, and give the number of its runs. It stays only if the context fails.

        The caller answers for its being of this fitness. It is written as an agent file is.
        """
        if path.exists():
            stored = read_arrays(path, _KIND)
            with damage_reported(path, _KIND):
                self._ended.append((stored["keys"], Rows.restored(stored).results))
                self._recall()
        self._checkpoints = Checkpoints(partial(self._write, path), seconds)
        try:
            yield len(self._places)
        except BaseException:
            self._checkpoints.try_writing()
            raise
        path.unlink(missing_ok=True)

    def stop(self) -> None:
        """Call the fitness no more. From now on, a run that has not ended fails as ``STOPPED``."""
        self._is_stopped = True
        self._recall()

    def results(self, solutions: Array, tasks: Array, seeds: Seeds) -> Outcomes:
        if seeds.run != TESTS:
            return super().results(solutions, tasks, seeds)
        keys = ids_from(np.column_stack([tasks, solutions, np.full(len(tasks), seeds.first)]))
        places = np.array([self._places.get(key, -1) for key in keys.tolist()], int)
        is_new = places < 0
        if self._is_stopped:
            new = [Outcomes.failed(int(is_new.sum()), STOPPED)]
        else:
            new = self._run(solutions, tasks, seeds, keys, is_new)
        found = Outcomes.joined([self._recalled[places[~is_new]], *new])
        return found[np.argsort(np.r_[np.flatnonzero(~is_new), np.flatnonzero(is_new)])]

    def _run(
        self, solutions: Array, tasks: Array, seeds: Seeds, keys: Array, is_new: Array
    ) -> list[Outcomes]:
        """The results of the new rows, in order."""
        request, first = self.request(), len(self._ended)
        for start, stop in np.flatnonzero(np.diff(np.r_[0, is_new, 0])).reshape(-1, 2).tolist():
            request.add(solutions[start:stop], tasks[start:stop], seeds.after(start))

        def keep() -> None:
            while (count := len(self._ended) - first) < len(request.finished):
                piece = request.finished[count]
                own = keys[piece.place - seeds.first :][: len(piece.tasks)]
                self._ended.append((own, piece.results))
                self._checkpoints.is_behind |= request.is_costly

        try:
            while request.n_open or request.error:
                request.collect()
                keep()
                if self._checkpoints.is_due:
                    self._checkpoints.try_writing()
        finally:
            request.close()
            keep()
        return [piece.results for piece in sorted(request.finished, key=lambda one: one.place)]

    def _all(self) -> tuple[Array, Outcomes]:
        keys, results = zip(*self._ended, strict=True)
        return np.concatenate(keys), Outcomes.joined(results)

    def _recall(self) -> None:
        """Have the runs so far stand in for any that are asked for again."""
        keys, self._recalled = self._all()
        self._places = dict(zip(keys.tolist(), range(len(self._recalled)), strict=True))

    def _write(self, path: Path) -> None:
        keys, results = self._all()
        if len(keys):
            unused = np.empty((len(keys), 0))
            rows = Rows.learnt(unused, unused, results)
            write_arrays(path, _KIND, rows.stored() | {"keys": keys})
