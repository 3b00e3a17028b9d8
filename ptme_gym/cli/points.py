"""A lookup table's ``--points``, as people type them."""

import re
from collections.abc import Sequence
from typing import Any

from ptme_gym.core.errors import UsageError
from ptme_gym.policy.breakpoints import Points
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.tables.numbers import MARKS, POINT, readings


def typed_points(texts: Sequence[str], box: Bounds) -> Points:
    """Each text is a number for all task values, ``NAME=number`` or ``NAME=breakpoints``."""
    given: dict[str, Any] = {}
    for text in texts:
        name, _, typed = text.rpartition("=")
        name = name if name in box.names else name.strip()
        if name in given:
            raise UsageError(f"--points is given twice for {name or 'all task values'}.")
        numbers = _numbers(text, typed.strip().strip("[]()"))
        if len(numbers) > 1 and not name:
            raise UsageError(
                f"--points {text}: give a whole number, or breakpoints after their task value's "
                f"name, as in {box.names[0]}={text}."
            )
        given[name] = numbers if len(numbers) > 1 else numbers[0]
    if "" not in given:
        return given
    count = given.pop("")
    return dict.fromkeys(box.names, count) | given if given else count


def _numbers(text: str, typed: str) -> list[float]:
    """Between semicolons, a comma may be a decimal mark. A lone 30.000 is never taken for 30."""
    cells = typed.split(";") if ";" in typed else re.split(r"\s*,\s*|\s+", typed.strip())
    marks = POINT if len(cells) > 1 and ";" not in typed else MARKS
    numbers = []
    for cell in cells:
        if len(found := readings(cell.strip().replace("_", ""), marks)) != 1:
            cause = "can be read in two ways" if found else "is not a number"
            raise UsageError(
                f"--points {text}: {cell!r} {cause}. Give a whole number, as in 17 or vin=9, or "
                "breakpoints, as in load=0.3,1,2,4."
            )
        numbers += found
    return numbers
