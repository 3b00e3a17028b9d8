"""The parts of a page that holds everything inside it. All text that they take is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import write_bytes
from ptme_gym.plots.picture import Picture
from ptme_gym.plots.style import drawing

_DOTS_PER_INCH = 160
#: CSS pixels for an inch of a figure: as a rule, and at least. Below that it scrolls sideways.
_WIDE, _NARROW = 110, 56
#: In rem: a little under the page's width, to leave room for the gaps, and a readable panel's.
_ROW_WIDTH, _MIN_PANEL_WIDTH = 60, 12

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 68rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.25rem; margin: 0 0 .6rem }
h2 { font-size: 1.2rem; margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1.05rem; margin: 2rem 0 .5rem }
a { color: #005a8d }
.verdict, .notice { background: #f3f6f9; border-left: 4px solid #0072B2; padding: .1rem .8rem;
                    margin: .6rem 0 }
.notice { background: #fdf3ee; border-color: #D55E00 }
.verdict p, .notice p { margin: .4rem 0 }
.verdict p:first-child { font-weight: 600 }
.row { display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: flex-start }
.row > * { flex: 1 1 26rem; min-width: 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .2rem .9rem .2rem 0; text-align: left; border-bottom: 1px solid #e3e3e3;
         overflow-wrap: normal }
td { white-space: nowrap } th { vertical-align: bottom }
figure { margin: .8rem 0 1.5rem } img { max-width: 100% }
figcaption, small { color: #555; font-size: .875rem }
summary { cursor: pointer; margin: .5rem 0 }
pre { white-space: pre-wrap; background: #fdf3ee; padding: .5rem }
@media (max-width: 30rem) { body { font-size: 14px; padding: 0 .7rem } h1 { font-size: 1.05rem } }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, from its title and the HTML of its parts."""
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,">\n'
        f"<style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>"
    )
    return "\n".join([head, *parts, "</body></html>"])


def paragraph(text: str) -> str:
    """Plain text."""
    return f"<p>{escape(text)}</p>"


def small(text: str) -> str:
    """Plain text of less weight."""
    return f"<p><small>{escape(text)}</small></p>"


def panel(kind: str, texts: Iterable[str]) -> str:
    """Paragraphs that stand out, as a "verdict" or as a "notice"."""
    return f'<div class="{kind}">{"".join(map(paragraph, texts))}</div>'


def side_by_side(*parts: str) -> str:
    """The HTML of some parts in a row, or one below the other on a narrow screen."""
    return f'<div class="row">{"".join(f"<div>{part}</div>" for part in parts if part)}</div>'


def table(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """A table whose first row is its header, or nothing if there are no rows."""
    if not rows:
        return ""
    body = _row("th", rows[0]) + "".join(_row("td", row) for row in rows[1:])
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f'<div class="scroll"><table>{title}{body}</table></div>'


def folded(summary: str, parts: Iterable[str]) -> str:
    """The HTML of some parts, hidden until their summary is clicked."""
    return f"<details><summary>{escape(summary)}</summary>{''.join(parts)}</details>"


def figures(pictures: Mapping[str, Picture], folder: Path) -> list[str]:
    """Each picture as one image. It is also written to the folder, as .pdf and .png."""
    return [
        f"<figure>{_image(picture, picture.caption, folder / name)}"
        f"<figcaption>{escape(picture.caption)}</figcaption></figure>"
        for name, picture in pictures.items()
    ]


def flowing(picture: Picture) -> str:
    """The panels as separate images: in the picture's columns, or in fewer on a narrow screen."""
    inches = picture.panel_inches
    images = "".join(_image(Picture([one], "", inches), str(one)) for one in picture.panels)
    width = max(_MIN_PANEL_WIDTH, _ROW_WIDTH // picture.columns)
    columns = f"repeat(auto-fill, minmax(min(100%, {width}rem), 1fr))"
    style = f"display: grid; gap: 1rem; grid-template-columns: {columns}"
    return f'{paragraph(picture.caption)}<div style="{style}">{images}</div>'


def _image(picture: Picture, description: str, path: Path | None = None) -> str:
    figure = picture.figure()
    for kind in ("pdf", "png") if path else ("png",):
        content = io.BytesIO()
        with drawing():
            figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
        if path:
            _write_copy(path.with_name(f"{path.name}.{kind}"), content.getvalue())
        figure.set_layout_engine("none")  # laying it out is half the time; once will do
    png, inches = base64.b64encode(content.getvalue()).decode(), figure.get_figwidth()
    return (
        f'<div class="scroll"><img width="{inches * _WIDE:.0f}" '
        f'style="min-width: {inches * _NARROW:.0f}px" alt="{escape(description)}" '
        f'src="data:image/png;base64,{png}"></div>'
    )


def _write_copy(path: Path, content: bytes) -> None:
    """A figure's file may be open in a viewer, and that must not cost the page."""
    try:
        write_bytes(path, content)
    except (OSError, UsageError) as error:
        warnings.warn(
            f"{path} could not be written, and may be out of date ({error}).", stacklevel=1
        )


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
