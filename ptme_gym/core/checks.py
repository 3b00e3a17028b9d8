"""Checks on users' input, and the product's limits."""

import math
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptme_gym.core.errors import UsageError

Array = NDArray[Any]

#: The dtype kinds that hold real numbers.
REAL_KINDS = "fiub"

MAX_TASK_DIM = 100
MAX_SOLUTION_DIM = 2_000
MAX_LABELS = 100
MAX_OUTPUTS = 10_000
MAX_BUDGET = 100_000_000
MAX_TEST_TASKS = 10_000_000
MAX_EVALUATION_BYTES = 8 * 2**30
MAX_FILE_BYTES = 32 * 2**30


def check_int(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as an int in ``low..high``. A whole float such as 1e5 counts."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < low:
        raise UsageError(f"{name} must be a whole number of at least {low}, got {value!r}.")
    if high is not None and value > high:
        raise UsageError(f"{name} is {int(value):,}, above the limit of {high:,}: lower it.")
    return int(value)


def check_float(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Return ``value`` as a finite float in ``low..high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise UsageError(f"{name} must be a number {span}, got {value!r}.")


def check_bool(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False; the text "false" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise UsageError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if value not in choices:
        raise UsageError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}.")
    return str(value)


def check_budget(budget: Any, task_dim: int, solution_dim: int, spent: int = 0) -> int:
    """Return ``budget`` as an int, if so many more evaluations can be kept."""
    count = check_int("budget", budget, 1, MAX_BUDGET)
    fits = min(MAX_BUDGET, MAX_EVALUATION_BYTES // (8 * (task_dim + solution_dim + 1)))
    if spent + count > fits:
        raise UsageError(
            f"Every evaluation is kept, and the limit for this problem's dimensions is {fits:,} "
            f"({MAX_EVALUATION_BYTES / 2**30:g} GiB at most); this would make {spent + count:,}. "
            "Lower the budget."
        )
    return count


def plain_numbers(values: Any) -> Array:
    """What a user calls numbers, as an array: tensors detached, and missing entries as NaN.

    Anything else comes back with a dtype that is not numeric.
    """
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in REAL_KINDS:
        return np.ma.filled(values.astype(np.float64), np.nan)
    if hasattr(values, "detach"):  # whatever its gradient, device and precision
        return np.asarray(values.detach().tolist())
    if isinstance(values, list | tuple) and not all(type(one) in (float, int) for one in values):
        values = _widened([plain_numbers(np.nan if _is_missing(one) else one) for one in values])
    array = np.asarray(values)
    if array.dtype == object:
        entries = [np.nan if array.ndim and _is_missing(one) else one for one in array.flat]
        if all(isinstance(one, Real | Decimal) for one in entries):
            return np.array(entries, np.float64).reshape(array.shape)
    return array


def _widened(rows: list[Array]) -> list[Array]:
    """Among vectors, a lone NaN stands for a whole vector that is missing."""
    shape = next((row.shape for row in rows if row.ndim), None)
    if shape is None:
        return rows
    return [np.full(shape, np.nan) if _is_lone_nan(row) else row for row in rows]


def _is_lone_nan(value: Array) -> bool:
    return value.ndim == 0 and value.dtype.kind == "f" and bool(np.isnan(value))


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"  # the second is pandas.NA


def as_floats(name: str, values: Any) -> Array:
    """Return ``values`` as a float64 array."""
    try:
        array = plain_numbers(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"{array.dtype} values are not real numbers")
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}.") from None
