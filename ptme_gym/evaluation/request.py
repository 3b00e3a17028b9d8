"""Rows that are being evaluated, and their results in the order in which they end."""

from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.calls import Evaluable, failure, is_skipped
from ptme_gym.evaluation.noise import Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.timing import Timing


class Chunk(NamedTuple):
    """Consecutive rows to evaluate. A row is known by its *place* among the seeds."""

    solutions: Array
    tasks: Array
    seeds: Seeds

    def part(self, start: int, stop: int | None = None) -> "Chunk":
        """A range of its rows."""
        return Chunk(self.solutions[start:stop], self.tasks[start:stop], self.seeds.after(start))


class Piece(NamedTuple):
    """Consecutive rows that have ended, from ``place`` on."""

    place: int
    tasks: Array
    solutions: Array
    results: Outcomes

    def part(self, start: int, stop: int | None = None) -> "Piece":
        """A range of its rows."""
        rows = slice(start, stop)
        return Piece(self.place + start, self.tasks[rows], self.solutions[rows], self.results[rows])


class Request(ABC):
    """Add rows to it, ``collect``, and take what has ``finished``. In the end, ``close`` it.

    After a failure that is not skipped, no later row begins. ``collect`` raises it once all
    that were under way have ended.

    Attributes:
        n_open: How many rows have yet to end.
        is_costly: Whether the latest results took long enough to be stored at once.
    """

    def __init__(self, problem: Evaluable, timing: Timing, *, skips: bool) -> None:
        self._problem = problem
        self._timing = timing
        self.skips = skips
        self.waiting: deque[Chunk] = deque()
        self.finished: deque[Piece] = deque()
        self.n_open = 0
        self.is_costly = False
        self.error: BaseException | None = None
        self._failed_place = 0

    def add(self, solutions: Array, tasks: Array, seeds: Seeds) -> None:
        """Have these rows evaluated."""
        if len(tasks) and not self.error:
            self.waiting.append(Chunk(solutions, tasks, seeds))
            self.n_open += len(tasks)

    def collect(self) -> None:
        """Work or wait for a moment."""
        if self.error and not self.n_open:
            raise self.error
        self._advance()

    def close(self) -> None:  # noqa: B027
        """Give up all that has not ended."""

    @abstractmethod
    def _advance(self) -> None: ...

    def settle(self, chunk: Chunk, pieces: list[Outcomes], seconds: float) -> None:
        """Take the results of a chunk's first rows. The others wait again."""
        done = 0
        for results in pieces:
            rows = slice(done, done + len(results.fitness))
            piece = Piece(
                chunk.seeds.first + done, chunk.tasks[rows], chunk.solutions[rows], results
            )
            done = rows.stop
            if results.reasons is None:
                self.finished.append(piece)
            else:
                self._sift(piece)
        self.n_open -= done
        if done < len(chunk.tasks):
            self.waiting.appendleft(chunk.part(done))
        if self.error:
            for later in (one for one in self.waiting if one.seeds.first > self._failed_place):
                self.n_open -= len(later.tasks)
            self.waiting = deque(
                one for one in self.waiting if one.seeds.first < self._failed_place
            )
        if done and seconds:
            self._timing.note(done, seconds)
            self.is_costly |= self._timing.is_costly(seconds)

    def _sift(self, piece: Piece) -> None:
        """Keep all but the failures that end the run. Those are tried again when it resumes."""
        reasons, start = piece.results.all_reasons(), 0
        for row in np.flatnonzero(np.isnan(piece.results.fitness)).tolist():
            if is_skipped(reasons[row], self.skips):
                continue
            if start < row:
                self.finished.append(piece.part(start, row))
            start = row + 1
            if not self.error or piece.place + row < self._failed_place:
                self._failed_place = piece.place + row
                point = piece.solutions[row], piece.tasks[row]
                self.error = failure(self._problem, reasons[row], *point)
        if start < len(piece.tasks):
            self.finished.append(piece.part(start))
