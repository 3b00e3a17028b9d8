"""The budgets and dimensions that PT-BO takes on."""

from ptme_gym.core.errors import UsageError

#: A Gaussian process costs the cube of the evaluations in time, and their square in memory.
MAX_BUDGET = 5_000
#: The bowl has a parameter for each pair of solution values.
MAX_SOLUTION_DIM = 30
#: Beyond this, a few thousand tasks are too far apart to learn from one another.
MAX_TASK_DIM = 10
#: Up to here PT-BO is the agent to recommend. Beyond, PT-ES catches up in far less time.
BEST_BUDGET = 2_000


def suits(budget: int, task_dim: int, solution_dim: int) -> bool:
    """Whether to recommend PT-BO over PT-ES."""
    return budget <= BEST_BUDGET and task_dim <= MAX_TASK_DIM and solution_dim <= MAX_SOLUTION_DIM


def check_dimensions(task_dim: int, solution_dim: int) -> None:
    """Refuse a problem that is too wide."""
    sides = (("task", task_dim, MAX_TASK_DIM), ("solution", solution_dim, MAX_SOLUTION_DIM))
    for side, dim, most in sides:
        if dim > most:
            raise UsageError(
                f"ptbo takes at most {most} {side} values that vary, and this problem has {dim} "
                "(a Choice counts once for each label). Use ptes, or fix some by equal bounds."
            )


def check_total(total: int) -> None:
    """Refuse a run that is too long."""
    if total > MAX_BUDGET:
        raise UsageError(
            f"ptbo takes at most {MAX_BUDGET:,} evaluations in all, and this would make {total:,}. "
            "For more, use ptes: it goes on from a ptbo agent with Problem(..., start=agent.solve)."
        )
