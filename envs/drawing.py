"""What the problems draw with."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array

BLUE, RED = "#0072B2", "#D55E00"


def new_figure(title: str) -> Figure:
    """A 480x320 figure that needs no display."""
    figure = Figure(figsize=(6, 4), dpi=80)
    figure.suptitle(title)
    return figure


def pixels(figure: Figure) -> Array:
    """The figure as an RGB array."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class Window:
    """Shows frames on the screen, for ``render_mode="human"``."""

    def __init__(self, title: str) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        self._figure = pyplot.figure(clear=True)
        self._figure.suptitle(title, parse_math=False)
        self._axes = self._figure.add_axes((0, 0, 1, 0.92))
        self._axes.set_axis_off()
        self._image: Any = None

    def play(self, frames: list[Array], fps: float) -> None:
        for frame in frames:
            self._image = self._image or self._axes.imshow(frame)
            self._image.set_data(frame)
            self._pyplot.pause(1 / fps)

    def close(self) -> None:
        self._pyplot.close(self._figure)
