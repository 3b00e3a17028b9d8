"""A picture as separate panels, which a figure sets in a grid and a page lets flow."""

import io
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ptme_gym.plots.style import drawing, fitted

#: A panel's width and height in inches. Three fit on a page, and one on a phone.
PANEL_INCHES = (3.3, 2.6)
# A figure of one panel is drawn larger, to leave room for its caption.
_MIN_WIDTH_INCHES = 5.5
_LINE_INCHES = 0.16
_CHARACTERS_PER_INCH = 14
_NOTEBOOK_DPI = 110


@dataclass(frozen=True)
class Panel:
    """``draw`` fills one pair of axes, and ``title`` says in words what they then show."""

    title: str
    draw: Callable[[Axes], None]

    def figure(self, inches: tuple[float, float] = PANEL_INCHES) -> Figure:
        """This panel alone."""
        with drawing():
            figure = Figure(figsize=inches, layout="constrained")
            self.draw(figure.add_subplot())
        return figure


class ShowableFigure(Figure):
    """A figure that pyplot does not hold on to, yet that shows in a notebook or by ``show()``."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        with drawing():
            self.savefig(content, format="png", dpi=_NOTEBOOK_DPI)
        return content.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as ``pyplot.show`` does."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()


@dataclass(frozen=True)
class Picture:
    """Panels in reading order, and a caption that says how to read them."""

    panels: list[Panel]
    columns: int
    caption: str

    def figure(self, title: str) -> Figure:
        """All the panels in a grid, between the title and the caption."""
        columns = min(self.columns, len(self.panels))
        rows = math.ceil(len(self.panels) / columns)
        width = max(_MIN_WIDTH_INCHES, columns * PANEL_INCHES[0])
        characters = int(width * _CHARACTERS_PER_INCH)
        printable = "".join(one if one.isprintable() else " " for one in self.caption)
        caption = textwrap.wrap(printable, characters)
        height = rows * PANEL_INCHES[1] + (len(caption) + 2) * _LINE_INCHES
        with drawing():
            figure = ShowableFigure(figsize=(width, height), layout="constrained")
            figure.suptitle(fitted(title, characters))
            figure.supxlabel("\n".join(caption), fontsize="small", color="0.3")
            for place, panel in enumerate(self.panels, 1):
                panel.draw(figure.add_subplot(rows, columns, place))
        return figure
