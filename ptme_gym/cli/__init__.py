"""The ``ptme`` command."""

import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ptme_gym.core.console import any_encoding
from ptme_gym.core.errors import FitnessError, Terminated, UsageError

# Written out, because loading the parser to list the commands would double the wait.
OVERVIEW = """\
Usage: ptme COMMAND [--help] ...

Parametric-task optimisation: train policies and compare methods.

Commands:
  compare   Compare agents over several seeds, and write a report.
  train     Train one agent, and write its policy and a report.
  verify    Run a policy or its table where it may break a limit.
  solve     Print the solutions for a CSV file of tasks.
  ask       Print evaluations for you to run, as CSV.
  tell      Add the results in a CSV file to an agent.
  export    Write a policy as C, ONNX, a lookup table or for SB3.
  render    Write a GIF of a policy.
  report    Write the report of a study or of an agent file.
  paper     Run the study of the PT-ME paper.
  list      List the built-in problems and agents.

ptme --version prints the version."""
# The commands that have a folder to go on from.
_RESUMING = ("compare", "paper", "train")


def run() -> int:
    """``main`` as a whole process."""
    gc.set_threshold(50_000)  # importing torch and scipy spends seconds in collections otherwise
    sys.stdout = _outliving_its_reader(sys.stdout)
    sys.stderr = _outliving_its_reader(sys.stderr)
    code = main()
    gc.freeze()  # and so does exiting
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. A user's mistake gets a message, not a traceback."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments in ([], ["--help"], ["-h"]):
        print(OVERVIEW)
        return 0
    from ptme_gym.cli.commands import app

    if os.getcwd() not in sys.path:  # as with `python -m`, so that module:name finds local modules
        sys.path.append(os.getcwd())
    with any_encoding(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        return _guarded(app, arguments)


class _Pipe(io.FileIO):
    """An output that drops what is written once its reader, such as ``head``, has had enough."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' word for it
                raise
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
            return len(data)


def _outliving_its_reader(stream: Any) -> Any:
    """A standard stream on which a closed pipe is no error, so the command finishes its work."""
    if stream is None or stream.isatty():
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    by_line = stream.line_buffering or stream.write_through
    return io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=by_line)


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    print(f"ptme: warning: {message}", file=sys.stderr)


def _guarded(app: Any, arguments: Sequence[str]) -> int:
    from cyclopts import CycloptsError

    try:
        return int(app(arguments, exit_on_error=False, result_action="return_value") or 0)
    except CycloptsError:  # it has printed the message
        return 2
    except (UsageError, FitnessError, OSError) as error:
        print(f"ptme: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except (KeyboardInterrupt, Terminated) as stop:
        way_on = " The same command again resumes." if arguments[0] in _RESUMING else ""
        print(f"ptme: stopped.{way_on}", file=sys.stderr)
        return 130 if isinstance(stop, KeyboardInterrupt) else 143
