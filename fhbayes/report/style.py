"""The look that all plots share. Nothing here touches matplotlib's global settings.

The colours are those of Okabe & Ito (2008), which readers with any common colour deficiency can
tell apart, with three of Paul Tol's. Each method also has its own marker, for print in grey.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import chain, cycle
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar, cast

from fhbayes.errors import area_name
from fhbayes.report.fonts import add_fonts, without_glyph_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#222222"
GREY = "#8a8a8a"
FAINT = "#e4e4e4"
WASH = "#f3f3f3"
BLUE = "#0072b2"
SKY = "#56b4e9"
GREEN = "#009e73"
ORANGE = "#e69f00"
VERMILION = "#d55e00"
PINK = "#cc79a7"
INDIGO = "#332288"
WINE = "#882255"
OLIVE = "#999933"

FONT_SIZE = 9
SMALL_FONT_SIZE = 8
PANEL = (5.0, 3.7)
"""The size of an ordinary plot, in inches."""
MANY_POINTS = 400
"""Beyond this many points, a plot makes them small and translucent, and rasterises them."""

_detached: ContextVar[bool] = ContextVar("detached", default=False)
_drawing: ContextVar[bool] = ContextVar("drawing", default=False)
"""Whether a plot is part of a larger drawing, which sees to the fonts."""
P = ParamSpec("P")
T = TypeVar("T")


class Look(NamedTuple):
    """How one method is drawn; ``ax.plot(x, y, **look._asdict())`` works."""

    color: str
    marker: str


# Cool colours for the EBLUPs and warm ones for the posteriors.
_PRESET_LOOKS = {
    "direct": Look(GREY, "h"),
    "reml": Look(BLUE, "o"),
    "aml": Look(SKY, "^"),
    "mix": Look(GREEN, "v"),
    "pt": Look(INDIGO, "P"),
    "pb": Look(INK, "X"),
    "pb-t": Look(WINE, "<"),
    "pb-skew": Look(OLIVE, ">"),
    "sam-lw": Look(SKY, "^"),
    "clp-lw": Look(GREEN, "v"),
    "clp-pr": Look(INDIGO, "P"),
    "fixed-composite": Look(WINE, "<"),
    "fixed-synthetic": Look(OLIVE, ">"),
    "bayes-normal": Look(ORANGE, "s"),
    "bayes-t": Look(VERMILION, "D"),
    "bayes-skew": Look(PINK, "p"),
}
_COLOURS = (BLUE, GREEN, INK, SKY, INDIGO, WINE, OLIVE, ORANGE, VERMILION, PINK, GREY)
_MARKERS = "o^vPX<>hd*sDp8H."


def looks(labels: Iterable[str]) -> dict[str, Look]:
    """Give each label a look. A preset has the same in every plot; others get unused colours."""
    labels = list(labels)
    # Presets of the two levels share colours, so the first to appear keeps its own.
    owners = {_PRESET_LOOKS[k].color: k for k in reversed(labels) if k in _PRESET_LOOKS}
    spare = chain((colour for colour in _COLOURS if colour not in owners), cycle(_COLOURS))
    taken = {_PRESET_LOOKS[label].marker for label in owners.values()}
    markers = chain((marker for marker in _MARKERS if marker not in taken), cycle(_MARKERS))
    return {
        label: _PRESET_LOOKS[label]
        if label in owners.values()
        else Look(next(spare), next(markers))
        for label in labels
    }


def plain(text: object, most: int = 40) -> str:
    r"""Keep a user's text from being read as mathematics or hidden from a legend; cut it short.

    Examples
    --------
    >>> print(plain("$5 to $10"))
    \$5 to \$10
    """
    shown = "".join(letter if letter.isprintable() else " " for letter in area_name(text))
    if len(shown) > most:
        shown = shown[: most - 1] + "…"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def prepare_axes(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    """Return `ax` in the common style, or new axes on a pyplot figure of `size` inches."""
    from matplotlib.ticker import ScalarFormatter

    from fhbayes.report.print_figure import PrintFigure

    if ax is None and _detached.get():
        ax = PrintFigure(figsize=size, layout="constrained").add_subplot()
    elif ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(
            figsize=size, layout="constrained", FigureClass=PrintFigure
        ).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelsize=SMALL_FONT_SIZE)
    ax.xaxis.label.set_fontsize(FONT_SIZE)
    ax.yaxis.label.set_fontsize(FONT_SIZE)
    ax.xaxis.get_offset_text().set_fontsize(SMALL_FONT_SIZE)
    if isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):
        # A factor such as 1e6 would stand above the axis, under the legend.
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.set_axisbelow(True)
    return ax


@contextmanager
def detached() -> Iterator[None]:
    """Keep the figures that plots make in the block from pyplot, which would show and hold them."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def with_fonts(draw: Callable[P, T]) -> Callable[P, T]:
    """Make a function that returns axes or a figure show text in any script."""

    @wraps(draw)
    def drawn(*arguments: P.args, **options: P.kwargs) -> T:
        token = _drawing.set(True)
        try:
            with without_glyph_warnings():
                drawing = draw(*arguments, **options)
        finally:
            _drawing.reset(token)
        if not _drawing.get():
            add_fonts(cast("Axes", drawing))
        return drawing

    return drawn


@contextmanager
def for_browser() -> Iterator[None]:
    """Draw the plots in the block apart from pyplot, and leave their fonts to a browser."""
    token = _drawing.set(True)
    try:
        with detached():
            yield
    finally:
        _drawing.reset(token)


def legend(ax: Axes, columns: int = 3, **options: Any) -> None:
    """Put the legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=SMALL_FONT_SIZE,
        handlelength=1.6,
        handletextpad=0.5,
        columnspacing=1.3,
        borderpad=0,
        borderaxespad=0.5,
        **options,
    )


def dots(n_points: int) -> dict[str, Any]:
    """Return the options of ``ax.plot`` for a scatter that stays readable with `n_points`."""
    if n_points > MANY_POINTS:
        return {"ls": "", "ms": 2.2, "mew": 0, "alpha": 0.45, "rasterized": True}
    return {"ls": "", "ms": 4.5, "mew": 0, "alpha": 0.85}
