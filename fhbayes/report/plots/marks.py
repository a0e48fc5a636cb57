"""Marks and axes that several plots draw in the same way."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.special import ndtri

from fhbayes.arrays import Array
from fhbayes.report import style
from fhbayes.report.plots import selection

LONGEST_ID = 22
"""Longer ids are cut short."""

_MOST_LABELS = 80
_OFFSETS = np.array(
    [
        (side * reach * np.cos(angle), reach * np.sin(angle))
        for reach in (11, 20, 32, 48)
        for angle in np.radians([0, 35, -35, 70, -70])
        for side in (1, -1)
    ]
)
"""Where a point's name may start, in points from it."""


def side_by_side(
    ax: Axes | None,
    ids: pd.Index,
    intervals: Mapping[str, tuple[Array, Array, Array]],
    result: selection.Result,
) -> Axes:
    """Draw the (point, lower, upper) of some fits of `result`, in one slot an area."""
    n_areas, n_methods = len(ids), len(intervals)
    width = float(np.clip(1.2 + n_areas * (0.12 + 0.07 * n_methods), 6.0, 11.0))
    labels = [style.plain(area, LONGEST_ID) for area in ids]
    ax = style.prepare_axes(ax, (width, 4.2 + 0.05 * max(map(len, labels))))
    fits = selection.choose_fits(result)
    looks = style.looks(dict.fromkeys([*fits, *intervals]))
    names = {k: selection.legend_label(k, fits[k]) if k in fits else k for k in intervals}
    room = _width_in_points(ax)
    step = min(0.8 / n_methods, 0.24)
    gap = step * room / n_areas
    slots = np.arange(n_areas)
    crowded = n_areas > _MOST_LABELS
    for j, (label, (point, lower, upper)) in enumerate(intervals.items()):
        look = looks[label]
        x = slots + step * (j - (n_methods - 1) / 2)
        thickness = float(np.clip(0.42 * gap, 0.3, 1.4))
        ax.vlines(x, lower, upper, color=look.color, lw=thickness, rasterized=crowded)
        size = float(np.clip(1.35 * gap, 1.2, 5.0))
        ax.plot(x, point, ls="", ms=size, mew=0, rasterized=crowded, **look._asdict())
        ax.plot([], [], lw=1.2, ms=5, mew=0, label=names[label], **look._asdict())
    if crowded:
        ax.set_xticks([])
    else:
        bands = [[(x - 0.5, 0), (x + 0.5, 0), (x + 0.5, 1), (x - 0.5, 1)] for x in slots[1::2]]
        shading = PolyCollection(bands, fc=style.WASH, transform=ax.get_xaxis_transform(), zorder=0)
        ax.add_collection(shading, autolim=False)
        label_slots(ax, labels)
    ax.set_xlim(-0.5, n_areas - 0.5)
    fit_legend(ax)
    return ax


def slots_label(n_shown: int, n_areas: int) -> str:
    """Start the label of an axis of areas, which says so if it shows only some."""
    return f"{n_shown:,} of {n_areas:,} areas" if n_shown < n_areas else "Areas"


def fit_legend(ax: Axes) -> None:
    """Put the legend above the axes, in as few rows as their width allows."""
    widths = [28 + 4.5 * len(label) for label in ax.get_legend_handles_labels()[1]]
    columns = len(widths)
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) > _width_in_points(ax):
        columns -= 1
    rows = -(-len(widths) // columns)
    style.legend(ax, columns=-(-len(widths) // rows))


def label_slots(ax: Axes, names: list[str]) -> None:
    """Put `names` under x = 0, 1, ...; turn them where they would run into each other."""
    needed = 0.6 * style.SMALL_FONT_SIZE * max(map(len, names)) + 2
    turned: dict[str, Any] = {"rotation": 55, "ha": "right", "rotation_mode": "anchor"}
    options = turned if needed > _width_in_points(ax) / len(names) else {}
    ax.set_xticks(np.arange(len(names)), names, **options)
    ax.tick_params(axis="x", length=0)


def name_points(ax: Axes, x: Array, y: Array, ids: Iterable[Any], *, left: bool = False) -> None:
    """Write ids near their points, in the order given, each tied to its own by a line.

    A name goes where it covers no other name, if possible none of these points, and the fewest of
    the others; with no room, it is left out.
    """
    ax.autoscale_view()
    size = np.array([_width_in_points(ax), 72 * ax.bbox.height / ax.figure.dpi])
    place = (ax.transScale + ax.transLimits).transform
    dots = [np.asarray(line.get_xydata()) for line in ax.lines if line.get_marker() != "None"]
    points = np.column_stack([x, y])
    drawn, taken = size * place(np.vstack([points, *dots])), np.empty((0, 2))
    offsets = _OFFSETS[_OFFSETS[:, 0] < 0] if left else _OFFSETS
    for area, point, spot in zip(ids, points, drawn, strict=False):
        text = style.plain(area, LONGEST_ID)
        half = style.SMALL_FONT_SIZE * np.array([0.3 * len(text), 0.6])
        centres = spot + offsets + np.sign(offsets) * [half[0], 0]
        lines = spot + offsets[:, None] * np.linspace(0.3, 1, 12)[:, None]
        inside = ((centres >= half) & (centres + half <= size)).all(axis=1)
        free = ~(abs(centres[:, None] - taken) < half + 1).all(axis=2).any(axis=1)
        if not (np.isfinite(spot).all() and free.any()):
            continue
        under = (abs(centres[:, None] - drawn) < half + 3).all(axis=2)
        covered, hides = under.sum(axis=1), under[:, : len(points)].any(axis=1)
        crosses = (abs(lines[:, :, None] - taken) < 2).all(axis=3).any(axis=(1, 2))
        cost = 100 * ~inside + 5 * crosses + 3 * np.log1p(covered) + np.hypot(*offsets.T) / 25
        best = np.where(free, cost + 20 * hides, np.inf).argmin()
        box = np.mgrid[-half[0] : half[0] : 3, -half[1] : half[1] : 4j].reshape(2, -1).T
        taken = np.vstack([taken, centres[best] + box, lines[best]])
        to_left = offsets[best, 0] < 0
        tie = {"arrowstyle": "-", "lw": 0.5, "color": style.INK, "shrinkA": 0, "shrinkB": 1.5}
        ax.annotate(
            text,
            tuple(point),
            xytext=tuple(offsets[best]),
            textcoords="offset points",
            ha="right" if to_left else "left",
            va="center",
            fontsize=style.SMALL_FONT_SIZE,
            color=style.INK,
            bbox={"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.4},
            arrowprops=tie | {"relpos": (float(to_left), 0.5)},
        )


def normal_scores(count: int) -> Array:
    """Return Blom's approximation to the expected order statistics of a normal sample."""
    return ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with a few plain numbers however narrow or wide its range."""
    ax.set(**{f"{which}scale": "log"})
    ax.autoscale_view()
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 8:
        # Even steps crowd at the high end, where long numbers would touch.
        n_steps = 7 if low > 0.01 and high < 1000 else 4
        axis.set_major_locator(ticker.MaxNLocator(n_steps, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _width_in_points(ax: Axes) -> float:
    # A layout engine will widen new axes from 78% of the figure to about 93%.
    stretch = 1.15 if ax.figure.get_layout_engine() else 1  # type: ignore[union-attr]
    return stretch * 72 * ax.bbox.width / ax.figure.dpi
