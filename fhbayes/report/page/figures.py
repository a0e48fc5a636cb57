"""The report's figures: which plots, their captions, and their images."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import matplotlib.figure
import matplotlib.style
import numpy as np

from fhbayes.comparison.sensitivities.verdict import listing
from fhbayes.data.ids import shown_ids
from fhbayes.errors import DataError
from fhbayes.report import style
from fhbayes.report.plots.intervals import MOST_AREAS, interval_choice
from fhbayes.report.plots.marks import LONGEST_ID, slots_label
from fhbayes.report.plots.selection import Result, model_fits, plot, same_results
from fhbayes.studies import Audit

# Text stays text, which is faster to write than outlines and can be edited. The salt makes the
# same figure the same bytes.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "fhbayes", "savefig.dpi": 200}
_WIDE_INCHES = 5.9
_ROW_INTERVALS = 220

PLOTS = {
    "intervals": (
        "Intervals side by side",
        "Each band is an area, and each line one method's interval around its estimate.",
    ),
    "series": (
        "Series",
        "Each panel is an area, from the most precisely surveyed to the least. The points are the "
        "direct estimates, and each band is one method's interval around its line.",
    ),
    "sensitivity": (
        "What a change of family does",
        "Each point is an area under one family, measured against the same method with normal "
        "effects. Inside the shaded box a change is within the limits, and inside the dashed one "
        "it may be Monte Carlo noise alone.",
    ),
    "sampling": (
        "What treating the sampling variances as known does",
        "Each point is an area, measured against the same method when it allows for the sampling. "
        "An interval that shrinks here is too short, and no more precise.",
    ),
    "structure": (
        "What related effects change",
        "Each point is an area under related effects, measured against the same method with "
        "independent effects.",
    ),
    "lengths": (
        "Lengths of the intervals",
        "Each point is an area. Shorter is better only if the interval still covers, which an "
        "audit tests.",
    ),
    "shrinkage": (
        "From direct to model estimate",
        "Each line is an area; those that move furthest are marked. A method whose estimates "
        "nearly repeat those of another is left out.",
    ),
    "weights": (
        "How much each area borrows",
        "At 0 an area keeps its direct estimate, and at 1 it takes the regression's. Under "
        "heavy tails an outlying area borrows less.",
    ),
    "likelihood": (
        "What the data say about the effect variance A",
        "Likelihoods and posterior densities, each scaled to a peak of 1. The marks below are "
        "the methods' estimates.",
    ),
    "effects": (
        "Fitted distributions of the area effects",
        "A Bayesian fit allows for the uncertainty about variance and shape, which "
        "widens its tails. Related effects, the horseshoe and point masses are not drawn.",
    ),
    "ranks": (
        "Ranks",
        "The intervals come from joint draws of all areas. Where two overlap widely, the order "
        "of the areas is not settled.",
    ),
}
AREA_PLOTS = {
    "qq": (
        "Normal quantile plot",
        "Heavy tails bend both ends away from the line, and skew bends them the same way.",
    ),
}
UNIT_PLOTS = {
    "unit_effects": ("Area effects", "The predicted effects against normal quantiles."),
    "unit_errors": ("Errors of the units", "The residuals within areas against normal quantiles."),
    "unit_transform": (
        "Which transform the records favour",
        "The likelihood of each power under normal errors. A transform far below the peak can "
        "bias an indicator.",
    ),
    "unit_risk": (
        "Areas at risk",
        "An area with an extreme effect and few units is covered less often than the level says.",
    ),
}
AUDIT_PLOTS = {
    "coverage": ("Coverage against length", "The best method covers with the shortest interval."),
    "groups": (
        "Coverage by group of areas",
        "A method can cover on average and still fail the noisiest areas.",
    ),
    "effect": (
        "Coverage by size of the true effect",
        "Shrinkage covers ordinary areas more often than the level says, and extreme ones less "
        "often. This is the scenario in which coverage falls furthest.",
    ),
}
MAP = ("Map", "The colour is the estimate under {}; grey areas have none.")
_ONCE = ("intervals", "lengths")
"""These plots draw every method, so the report leaves out those that repeat another."""
_AREAS_ACROSS = ("intervals", "ranks")


@dataclass(frozen=True)
class Figure:
    """A plot as the template shows it; `address` holds the SVG image, and `size` is in inches.

    `axes` are the strips at its left edge that stay in view while the rest scrolls on a narrow
    screen: the space above each, its width and the space below it, in percent.
    """

    name: str
    title: str
    caption: str
    address: str
    size: tuple[float, float]
    axes: tuple[tuple[float, float, float], ...] = ()

    @property
    def wide(self) -> bool:
        """Whether it needs the whole width of the page."""
        return self.size[0] > _WIDE_INCHES

    def named(self, name: str) -> Figure:
        """Return it under another name, where a page has several of one kind."""
        return replace(self, name=name)


def draw(result: Result | Audit, kind: str, words: tuple[str, str], **options: Any) -> Figure:
    """Draw one plot in matplotlib's default style, whatever the user's is."""
    image, (title, caption) = io.BytesIO(), words
    with (
        matplotlib.style.context(["default", _SVG]),
        style.for_browser(),
        warnings.catch_warnings(),
    ):
        # The browser finds a font for any script; matplotlib only measures the text.
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        if kind in _ONCE and not isinstance(result, Audit):
            fits = interval_choice(result)[0] if kind == "intervals" else model_fits(result)
            groups = same_results(fits)
            options["methods"] = list(groups)
            caption = " ".join([caption, *repeats(groups)])
        if kind == "intervals" and not isinstance(result, Audit):
            figure = _intervals(result, **options)
            if len(result.data.ids) > MOST_AREAS:
                caption += " These are the areas where the methods disagree most, and some others."
        elif kind in ("sampling", "structure"):
            figure = plot(result, "sensitivity", varied=kind).figure
        else:
            figure = plot(result, kind, **options).figure
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    size = tuple(figure.get_size_inches().round(2).tolist())
    boxes = [100 * ax.get_position().extents for ax in figure.axes if kind in _AREAS_ACROSS]
    axes = tuple((99 - top, left + 0.1, bottom - 1) for left, bottom, _, top in boxes)
    return Figure(kind, title, caption, address, size, axes)


def repeats(groups: Mapping[str, list[str]]) -> list[str]:
    """Say which methods are not shown, since they repeat another."""
    return [
        f"The results of {listing(labels[1:])} are the same as those of {first}."
        for first, labels in groups.items()
        if len(labels) > 1
    ]


def draw_all(result: Result | Audit, plots: Mapping[str, tuple[str, str]]) -> list[Figure]:
    """Draw those of `plots` for which the result has the fits."""
    figures = []
    for kind, words in plots.items():
        with suppress(DataError):
            figures.append(draw(result, kind, words))
    return figures


def _intervals(result: Result, methods: list[str]) -> Any:
    """Draw the intervals, in two rows where one would crowd them."""
    fits, shown = interval_choice(result, methods)
    if len(fits) * len(shown) <= _ROW_INTERVALS:
        return plot(result, "intervals", methods=methods).figure
    ids = result.data.ids
    height = 6.0 + 0.1 * min(
        max(len(str(area)) for area in shown_ids(result.data)[shown]), LONGEST_ID
    )
    figure = matplotlib.figure.Figure((11.0, height), layout="constrained")
    upper, lower = figure.subplots(2)
    for ax, half in zip((upper, lower), np.array_split(shown, 2), strict=True):
        plot(result, "intervals", ax=ax, areas=ids[half], methods=methods).set_xlabel("")
    lower.legend_ = None
    lower.set_xlabel(f"{slots_label(len(shown), len(ids))}, in order of the estimate")
    return figure
