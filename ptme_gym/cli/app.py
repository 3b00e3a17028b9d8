"""The parser that the commands join. Each imports what it needs, so that ``--help`` is quick."""

from typing import Any, get_args

from cyclopts import App, ArgumentCollection, Parameter

from ptme_gym.core.errors import UsageError
from ptme_gym.core.version import __version__
from ptme_gym.tables.numbers import MARKS, readings


def _require_whole_numbers(app: App, commands: Any, arguments: ArgumentCollection) -> None:
    """Refuse what the parser would round to a whole number: 2.6, or 30.000 for 30."""
    for argument in arguments:
        for token in argument.tokens if _takes_int(argument.hint) else ():
            numbers = readings(token.value.replace("_", "").strip(), MARKS)
            if len(numbers) > 1 or not all(number.is_integer() for number in numbers):
                raise UsageError(
                    f"{argument.name} takes a whole number, got {token.value}. Write it without "
                    "a point or a comma."
                )


def _takes_int(hint: Any) -> bool:
    return hint is int or any(map(_takes_int, get_args(hint)))


app = App(
    name="ptme",
    help="Parametric-task optimisation: train policies and compare methods.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    config=_require_whole_numbers,
    suppress_keyboard_interrupt=False,
)
