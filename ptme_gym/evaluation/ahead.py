"""Evaluations that ended before an earlier one of their batch, and wait for their turn."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.ids import NO_ID, new_ids
from ptme_gym.evaluation.request import Piece
from ptme_gym.evaluation.rows import Rows


class Ahead(dict[int, Piece]):
    """Pieces by the row of the record at which they belong.

    The record keeps a batch's order, so that a seed fixes it. These are stored beside it, and a
    resumed run takes them in place of new calls.
    """

    def add(self, piece: Piece) -> None:
        """Keep a piece, unless it is empty."""
        if len(piece.tasks):
            self[piece.place] = piece

    def gaps(self, first: int, count: int) -> Iterator[tuple[int, int]]:
        """The ranges of a batch's rows that it lacks. The batch belongs at row ``first``."""
        start = 0
        for place in sorted(place for place in self if place < first + count):
            yield start, place - first
            start = place - first + len(self[place].tasks)
        yield start, max(start, count)

    def take_strays(self, first: int, tasks: Array, solutions: Array) -> list[Piece]:
        """Give up the pieces that are not this batch's, because the method took another path."""

        def is_stray(piece: Piece) -> bool:
            start = piece.place - first
            shared = piece.part(0, max(0, len(tasks) - start))
            rows = slice(start, start + len(shared.tasks))
            is_same = np.array_equal(shared.tasks, tasks[rows])
            return start < 0 or not (is_same and np.array_equal(shared.solutions, solutions[rows]))

        return [self.pop(piece.place) for piece in list(self.values()) if is_stray(piece)]

    def shift(self, count: int) -> None:
        """Make way for so many rows from elsewhere."""
        pieces = list(self.values())
        self.clear()
        for piece in pieces:
            self.add(piece._replace(place=piece.place + count))

    def rows(self) -> list[Rows]:
        """Its evaluations, in order. From here on they have ids."""
        for piece in self.values():
            ids = piece.results.all_ids()
            piece.results.ids = np.where(ids == NO_ID, new_ids(len(ids)), ids)
        return [Rows.learnt(*self[place][1:]) for place in sorted(self)]

    def stored(self) -> dict[str, Any] | None:
        """As arrays and JSON values."""
        if not self:
            return None
        places = [place + np.arange(len(self[place].tasks)) for place in sorted(self)]
        return Rows.joined(self.rows()).stored() | {"places": np.concatenate(places)}

    @classmethod
    def restored(cls, stored: dict[str, Any] | None) -> "Ahead":
        """The inverse of ``stored``."""
        ahead = cls()
        if stored:
            rows = Rows.restored(stored)
            whole = Piece(0, rows.tasks, rows.solutions, rows.results)
            for row, place in enumerate(stored["places"].tolist()):
                ahead.add(whole.part(row, row + 1)._replace(place=place))
        return ahead
