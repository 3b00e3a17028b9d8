"""Every figure is a picture of panels. A panel keeps its marks, and can be drawn anywhere."""

import io
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ptme_gym.core.checks import Array
from ptme_gym.plots.scales import Scale
from ptme_gym.plots.style import EVALUATIONS, POLICY, drawing, fitted

#: A panel's width and height in inches, with one, two, three and more in a row. Its text can be
#: read with that row across a page, and with the panel alone on a phone.
PANEL_INCHES = ((4.8, 2.9), (4.2, 2.9), (3.3, 2.6), (2.4, 2.1))
_MAX_COLUMNS = 3
# More would hide what lies under them.
_MAX_CROSSES = 150
# The room that text takes, and in a legend the sample of a line.
_LINE_INCHES, _CHARACTERS_PER_INCH, _SAMPLE_CHARACTERS = 0.18, 14, 7
_NOTEBOOK_DPI = 110


@dataclass
class Panel:
    """One pair of axes. Its methods take values in own units, and the scales place them."""

    x: Scale
    y: Scale
    #: What the colours of ``cells`` and ``dots`` stand for. It must have limits.
    colour: Scale | None = None
    title: str = ""
    #: The style of each named line.
    legend: dict[str, dict[str, Any]] = field(default_factory=dict)
    _marks: list[tuple[str, tuple[Any, ...], dict[str, Any]]] = field(default_factory=list)

    def __str__(self) -> str:
        if self.colour:
            return f"{self.title or self.colour.label} over {self.x.label} and {self.y.label}"
        return f"{self.y.label} against {self.x.label}"

    def mark(self, method: str, *arguments: Any, **style: Any) -> None:
        """Have the axes' ``method`` called, with arguments that are placed already."""
        self._marks.append((method, arguments, style))

    def line(self, x: Any, y: Any, band: Any = None, name: str = "", **style: Any) -> None:
        """A line, over a ``band`` of (low, high). Along labels, a marker and a bar for each."""
        x, style = self.x.place(x), {"color": POLICY, "ms": 4, **style}
        shade = {"color": style["color"], "alpha": 0.18}
        if not self.x.ordered:
            style |= {"ls": "", "marker": style.get("marker") or "s"}
        if band is not None and self.x.ordered:
            self.mark("fill_between", x, *self.y.place(band), lw=0, **shade)
        elif band is not None:
            self.mark("vlines", x, *self.y.place(band), lw=8, **shade)
        self.mark("plot", x, self.y.place(y), **style)
        if name:
            self.legend[name] = style

    def level(self, y: float) -> None:
        """A dashed line across the panel."""
        self.mark("axhline", float(self.y.place(y)), color="0.3", ls="--", lw=0.8)

    def dots(self, x: Array, y: Array, z: Array | None = None, **style: Any) -> None:
        """Evaluations, by default. With ``z``, one that agrees with a map blends into it."""
        colours: dict[str, Any] = {"color": EVALUATIONS}
        if self.colour and z is not None:
            colours = {"c": self.colour.place(z), **self.colour.colours()}
        rim = {} if "lw" in style else {"edgecolors": "white", "lw": 0.5}
        style = {"s": 15, "zorder": 3, "clip_on": False, **colours, **rim, **style}
        self.mark("scatter", self.x.place(x), self.y.place(y), **style)

    def crosses(self, x: Array, y: Array, colour: str) -> None:
        """The first few of some evaluations that went wrong."""
        self.dots(x[:_MAX_CROSSES], y[:_MAX_CROSSES], marker="x", s=12, lw=0.8, color=colour)

    def cells(self, z: Array) -> None:
        """``z[column, row]``, in equal cells that fill the panel. NaN is blank."""
        assert self.colour is not None
        edges = self.x.edges(z.shape[0]), self.y.edges(z.shape[1])
        colours = self.colour.colours()
        self.mark("pcolormesh", *edges, self.colour.place(z.T), rasterized=True, **colours)

    def draw(self, axes: Axes) -> None:
        for method, arguments, style in self._marks:
            getattr(axes, method)(*arguments, **style)
        self.x.apply(axes, "x")
        self.y.apply(axes, "y")
        axes.set_title(fitted(self.title), pad=9)  # clear of the marks on its edge
        if not self.colour:
            axes.grid(alpha=0.25)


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
    caption: str = ""
    #: Of each panel. By default, what suits their number.
    inches: tuple[float, float] | None = None
    #: By default, as few as need no further row: four panels make a square.
    given_columns: int = 0

    @property
    def columns(self) -> int:
        count = max(1, len(self.panels))
        return self.given_columns or math.ceil(count / math.ceil(count / _MAX_COLUMNS))

    @property
    def panel_inches(self) -> tuple[float, float]:
        return self.inches or PANEL_INCHES[min(self.columns, len(PANEL_INCHES)) - 1]

    def figure(self, title: str = "") -> Figure:
        """The panels in a grid. With a title it stands alone, and so has its caption too."""
        columns, rows = self.columns, math.ceil(len(self.panels) / self.columns)
        with drawing():
            inches = np.multiply(self.panel_inches, (columns, rows))
            figure = ShowableFigure(figsize=tuple(inches), layout="constrained")
            grid = [figure.add_subplot(rows, columns, n + 1) for n in range(len(self.panels))]
            for place, (panel, axes) in enumerate(zip(self.panels, grid, strict=True)):
                panel.draw(axes)
                if place % columns and panel.y is self.panels[place - 1].y:
                    axes.set_ylabel("")
                    axes.tick_params(labelleft=False)
            self._add_colour_bars(figure, grid)
            self._add_legend(figure)
            if title:
                self._add_words(figure, title)
        return figure

    def _add_colour_bars(self, figure: Figure, grid: list[Axes]) -> None:
        """One for each scale, beside all the panels that share it."""
        for scale in dict.fromkeys(panel.colour for panel in self.panels if panel.colour):
            users = [a for a, one in zip(grid, self.panels, strict=True) if one.colour is scale]
            label = "" if users[0].get_title() == fitted(scale.label) else fitted(scale.label)
            aspect = 16 * math.ceil(len(users) / self.columns)
            bar = figure.colorbar(
                ScalarMappable(**scale.colours()), ax=users, label=label, aspect=aspect
            )
            bar.minorticks_off()
            scale.tick(bar.ax.yaxis)

    def _add_legend(self, figure: Figure) -> None:
        styles = {name: style for panel in self.panels for name, style in panel.legend.items()}
        if not styles:
            return
        plain: dict[str, Any] = {"markevery": None}
        lines = [Line2D([], [], **style | plain) for style in styles.values()]
        names = [fitted(name) for name in styles]
        longest = max(len(line) for name in names for line in name.split("\n"))
        columns = max(1, _characters(figure) // (longest + _SAMPLE_CHARACTERS))
        _grow(figure, math.ceil(len(names) / columns))
        spacing = {"columnspacing": 1.0, "handlelength": 1.6, "handletextpad": 0.4}
        figure.legend(lines, names, loc="outside upper center", ncols=columns, **spacing)

    def _add_words(self, figure: Figure, title: str) -> None:
        printable = "".join(one if one.isprintable() else " " for one in self.caption)
        caption = textwrap.wrap(printable, _characters(figure))
        _grow(figure, len(caption) + 2)
        figure.suptitle(fitted(title, _characters(figure)))
        figure.supxlabel("\n".join(caption), fontsize="small", color="0.3")


def _characters(figure: Figure) -> int:
    return int(figure.get_figwidth() * _CHARACTERS_PER_INCH)


def _grow(figure: Figure, lines: int) -> None:
    figure.set_figheight(figure.get_figheight() + lines * _LINE_INCHES)
