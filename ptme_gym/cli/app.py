"""The parser that the commands join. Each imports what it needs, so that ``--help`` is quick."""

from cyclopts import App, Parameter

from ptme_gym.core.version import __version__

app = App(
    name="ptme",
    help="Parametric-task optimisation: train policies and compare methods.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)
