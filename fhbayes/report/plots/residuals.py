"""The residuals of the areas against what the model should have accounted for."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fhbayes.data.by_area import area_table
from fhbayes.data.ids import shown_ids
from fhbayes.errors import DataError
from fhbayes.publishing.patterns import FITTED, SIZE, VARIANCE, residual_axes
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import name_points
from fhbayes.report.plots.selection import RESULTS, Result, plot_of
from fhbayes.report.print_figure import PrintFigure
from fhbayes.results import Fit

_NAMED = 5
_MOST_PANELS = 24


@plot_of(*RESULTS)
def plot_residuals(
    result: Result, *, ax: Axes | None = None, against: str = "fitted", method: str | None = None
) -> Axes:
    """Draw the areas' standardised residuals, with their mean and spread in up to ten groups.

    If the model holds, the means lie near 0 and the bars reach from about −1 to 1.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    against : str
        "fitted" for the regression estimate; "size" for the sample size, or the sampling variance
        if the data have no sizes; a covariate; or any other column of numbers with one an area.
    method : str, optional
        The label of the fit. By default the first model.
    """
    label, fit = selection.lead_fit(result, method)
    residuals, axes, sampled = fit.model.residuals, residual_axes(fit.model), fit.data.sampled
    name = {"fitted": FITTED, "size": SIZE if SIZE in axes else VARIANCE}.get(against, against)
    x = axes[name] if name in axes else area_table(fit.data, name).numbers(name)[sampled]
    z = residuals.standardised
    shown = ~np.isnan(x + z)
    if not shown.any():
        raise DataError(f"No area has both a residual and a value of {name!r}. Choose another.")
    x, z, ids = x[shown], z[shown], shown_ids(fit.data)[sampled][shown]

    ax = style.prepare_axes(ax)
    ax.axhspan(-1, 1, color=style.WASH, lw=0)
    ax.axhline(0, color=style.GREY, lw=0.8)
    ax.plot(x, z, "o", color=style.BLUE, **style.dots(len(x)))
    cuts = np.quantile(x, np.linspace(0, 1, min(10, len(x) // 10) + 1)[1:-1])
    group = np.searchsorted(cuts, x)
    groups = [group == k for k in np.unique(group) if np.sum(group == k) > 2]
    if len(groups) > 1:
        centres, means, sds = zip(
            *((np.median(x[g]), z[g].mean(), z[g].std(ddof=1)) for g in groups), strict=True
        )
        key = "mean ± SD of neighbouring points"
        ax.errorbar(
            centres, means, sds, fmt="s-", color=style.INK, ms=3.5, lw=1, zorder=3, label=key
        )
        style.legend(ax)
    if name in (SIZE, VARIANCE) and x.max() > 20 * x.min() > 0:
        ax.set_xscale("log")
    outlying = np.flatnonzero(residuals.outlying[shown])
    named = outlying[np.argsort(-np.abs(z[outlying]))][:_NAMED]
    ax.plot(x[outlying], z[outlying], "D", color=style.VERMILION, ms=3.5, mew=0, zorder=4)
    name_points(ax, x[named], z[named], ids[named])
    text = style.plain(name)
    if name in (FITTED, SIZE, VARIANCE):
        text = name.capitalize() + selection.scale_note(fit.data) * (name != SIZE)
    ax.set(xlabel=text, ylabel=f"Standardised residual ({style.plain(label)})")
    return ax


@style.with_fonts
def residual_panels(fit: Fit) -> Figure:
    """Draw a fit's residuals against its regression estimate, the sample size and covariates."""
    first, *covariates, last = residual_axes(fit.model)
    names = [first, last, *covariates][:_MOST_PANELS]
    n_columns = min(len(names), 3)
    n_rows = -(-len(names) // n_columns)
    figure = PrintFigure(figsize=(4.6 * n_columns, 3.6 * n_rows), layout="constrained")
    for k, name in enumerate(names, start=1):
        plot_residuals(fit, ax=figure.add_subplot(n_rows, n_columns, k), against=name)
    return figure
