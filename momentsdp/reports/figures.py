"""What all pictures share. They need no display, and leave Matplotlib's global state alone."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from momentsdp.backends.native import ignored_warnings
from momentsdp.errors import OptionError, quote
from momentsdp.textio.atomic import PathLike, replacing, require_writable
from momentsdp.textio.text import printable

PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
PLAN_COLOUR, WEIGHT_COLOUR, DATA_COLOUR = "#c2410c", "#2563eb", "#9ca3af"


class NotebookFigure(Figure):
    """Shows itself in Jupyter even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(title: str, subtitle: str, width: float, height: float) -> Figure:
    figure = NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")
    name = textwrap.shorten(printable(title), 90, placeholder=" ...")
    figure.suptitle("\n".join(filter(None, [name, subtitle])), fontsize=11, parse_math=False, usetex=False)
    return figure


def name_ticks(axis: Any, places: Any, texts: Sequence[str], most: int) -> None:
    """Users' labels, which are never read as mathematics. Long ones along the bottom are slanted."""
    chosen = range(0, len(texts), -(-len(texts) // most))
    shown = [texts[at] if len(texts[at]) <= 25 else texts[at][:22] + "..." for at in chosen]
    slant = {"rotation": 25, "ha": "right"} if axis.axis_name == "x" and sum(map(len, shown)) > 60 else {}
    axis.set_ticks([places[at] for at in chosen], shown, parse_math=False, usetex=False, **slant)


def picture_format(path: PathLike) -> str:
    """Also checks that the file can be written, so that a long run does not end in that error."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in PICTURE_FORMATS:
        raise OptionError(f"cannot draw {quote(path)}: end its name in one of .{', .'.join(PICTURE_FORMATS)}")
    require_writable(path)
    return suffix


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        suffix = picture_format(path)
        with replacing(path) as stream, ignored_warnings(UserWarning, beginning="Glyph "):
            figure.savefig(stream, format=suffix)
    return figure
