"""The ``ptme`` command."""

import os
import sys
from collections.abc import Sequence

from ptme_gym.core.errors import FitnessError, Terminated, UsageError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. A user's mistake gets a message, not a traceback."""
    from cyclopts import CycloptsError

    from ptme_gym.cli.commands import app

    if os.getcwd() not in sys.path:  # as with `python -m`, so that module:name finds local modules
        sys.path.append(os.getcwd())
    try:
        return int(app(arguments, exit_on_error=False, result_action="return_value") or 0)
    except CycloptsError:  # it has printed the message
        return 2
    except BrokenPipeError:  # the reader of our output, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (UsageError, FitnessError, OSError) as error:
        print(f"ptme: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except (KeyboardInterrupt, Terminated) as stop:
        print("ptme: stopped. The same command again resumes.", file=sys.stderr)
        return 130 if isinstance(stop, KeyboardInterrupt) else 143
