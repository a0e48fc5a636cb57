"""The estimates of a panel over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.ids import shown_ids
from fhbayes.data.relations import relations_of
from fhbayes.errors import DataError, period_name
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import LONGEST_ID, fit_legend
from fhbayes.report.plots.selection import RESULTS, Labels, Result, plot_of
from fhbayes.results import Fit

_SHOWN, _MOST_SHOWN = 5, 12


@plot_of(*RESULTS)
def plot_series(
    result: Result,
    *,
    ax: Axes | None = None,
    methods: Labels = None,
    areas: Any = None,
    label: str | None = None,
) -> Axes:
    """Draw the series of some areas of a panel side by side, over their direct estimates.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw. By default the first model, and the one that the verdict
        recommends; if that has no structure in time, also the first that has.
    areas : list, optional
        The ids of up to 12 areas. By default five, from the most precisely surveyed to the least.
    label : str, optional
        The name of what is estimated, for the vertical axis.
    """
    data = result.data
    area, period = relations_of(data).area, relations_of(data).period
    if area is None or period is None:
        raise DataError("A plot of series needs a panel. Name the column of periods as time.")
    names, fits = data.ids.get_level_values(0).unique(), _fits(result, methods)
    shown = _by_precision(data, area) if areas is None else selection.area_positions(names, areas)
    if len(shown) > _MOST_SHOWN:
        raise DataError(f"One plot holds {_MOST_SHOWN} series at most. Name fewer areas.")

    ax = style.prepare_axes(ax, (float(np.clip(1.0 + 1.9 * len(shown), 5.0, 11.0)), 3.9))
    direct, last = selection.direct_fit(selection.first(fits)), int(period.max())
    looks, width = style.looks(selection.choose_fits(result)), 1.3 * last + 1
    for slot, own in enumerate(shown):
        rows = np.flatnonzero(area == own)
        rows = rows[np.argsort(period[rows])]
        x, first = slot * width + period[rows], slot == 0
        ax.vlines(x, direct.lower[rows], direct.upper[rows], color=style.GREY, lw=0.6)
        points: dict[str, Any] = {"color": style.GREY, "ms": 3.5, "mew": 0}
        ax.plot(x, direct.estimate[rows], "o", label="direct" if first else None, **points)
        for method, fit in fits.items():
            colour = looks[method].color
            ax.fill_between(x, fit.lower[rows], fit.upper[rows], color=colour, alpha=0.18, lw=0)
            name = selection.legend_label(method, fit) if first else None
            marker = looks[method].marker if len(rows) == 1 else ""
            ax.plot(x, fit.estimate[rows], color=colour, lw=1.4, marker=marker, label=name)
        if not first:
            ax.axvline(slot * width - (width - last) / 2, color=style.FAINT, lw=1)
    ax.set_xlim(-(width - last) / 2, len(shown) * width - (width - last) / 2)
    named = shown_ids(data).get_level_values(0)
    titles = [style.plain(named[np.argmax(area == own)], LONGEST_ID) for own in shown]
    _label_slots(ax, data, period, width * np.arange(len(shown)), titles)
    response = selection.response_name(data) if label is None else style.plain(label, 40)
    ax.set_ylabel(f"{response}, with {100 * direct.level:g}% interval")
    fit_legend(ax)
    return ax


def _fits(result: Result, methods: Labels) -> dict[str, Fit]:
    fits = selection.model_fits(result, methods)
    if methods is not None:
        return fits
    in_time = [k for k, x in fits.items() if "period" in getattr(x.model.structure, "needs", ())]
    advised = selection.reported_fit(result)[0]
    labels = [next(iter(fits)), advised, *in_time[: advised not in in_time]]
    return {label: fits[label] for label in labels}


def _by_precision(data: Data, area: Array) -> Array:
    order = np.argsort(-np.bincount(area, np.nan_to_num(1 / np.maximum(data.direct_se, 1e-150))))
    return order[np.linspace(0, len(order) - 1, min(_SHOWN, len(order))).round().astype(int)]


def _label_slots(ax: Axes, data: Data, period: Array, starts: Array, titles: list[str]) -> None:
    """Write the first and the last period under each slot, or more if it is alone; and its name."""
    steps, rows = np.unique(period, return_index=True)
    ticks = np.unique(np.linspace(0, len(steps) - 1, 2 if len(starts) > 1 else 6).round())
    steps, rows = steps[ticks.astype(int)], rows[ticks.astype(int)]
    labels = [style.plain(period_name(each)) for each in data.ids.get_level_values(1)[rows]]
    turned = max(map(len, labels)) * len(starts) > 30
    ax.set_xticks(np.add.outer(starts, steps).ravel(), labels * len(starts), rotation=90 * turned)
    for start, title in zip(starts, titles, strict=True):
        ax.annotate(
            title,
            (start + steps[-1] / 2, 1),
            xycoords=ax.get_xaxis_transform(),
            ha="center",
            va="top",
            fontsize=style.FONT_SIZE,
        )
    ax.margins(y=0.1)
