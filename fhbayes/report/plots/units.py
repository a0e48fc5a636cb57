"""The diagnostic plots of the nested error model: Figures 1 and 2 of Lyu & Welsh (2022)."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from fhbayes.arrays import Array
from fhbayes.comparison import Comparison, Sensitivity
from fhbayes.data.ids import shown_ids
from fhbayes.data.unit_scale import UnitScale
from fhbayes.errors import Unavailable
from fhbayes.publishing import UnitDiagnostics, diagnose_units
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import log_axis, name_points, normal_scores
from fhbayes.report.plots.selection import plot_of
from fhbayes.results import Fit, normal_quantile

Result: TypeAlias = selection.Result | UnitDiagnostics
_RESULTS = (Fit, Comparison, Sensitivity, UnitDiagnostics)
_MOST_NAMED = 10
_MOST_ERRORS = 2000
_FAR = 2.5


@plot_of(*_RESULTS)
def plot_unit_effects(result: Result, *, ax: Axes | None = None, method: str | None = None) -> Axes:
    """Draw the predicted area effects, with their intervals, against normal quantiles.

    Parameters
    ----------
    result : Fit, Comparison, Sensitivity or UnitDiagnostics
        Of unit-level data.
    method : str, optional
        The label of the fit. By default the first with a positive effect variance.
    """
    checks = _diagnostics(result, method)
    areas = checks.areas.query("n > 0").sort_values("effect")
    x, y = normal_scores(len(areas)), areas["effect"].to_numpy()
    ax = style.prepare_axes(ax)
    if len(areas) <= style.MANY_POINTS:
        margin = normal_quantile(checks.level) * areas["effect_se"].to_numpy()
        label = f"{100 * checks.level:g}% interval"
        ax.vlines(x, y - margin, y + margin, color=style.SKY, lw=0.8, label=label)
    _quartile_line(ax, x, y)
    _draw_areas(ax, x, y, areas)
    ax.set(xlabel="Normal quantile", ylabel="Predicted area effect")
    style.legend(ax)
    return ax


@plot_of(*_RESULTS)
def plot_unit_errors(result: Result, *, ax: Axes | None = None, method: str | None = None) -> Axes:
    """Draw the records' standardised errors against normal quantiles.

    The arguments are those of `plot_unit_effects`. Of many records, the middle ones are thinned.
    The lowest and the highest error are named by their area if they lie far out.
    """
    checks = _diagnostics(result, method)
    errors = checks.errors.sort_values()
    x, y = normal_scores(len(errors)), errors.to_numpy()
    far = [end for end in (0, -1) if abs(y[end]) > _FAR]
    ax = style.prepare_axes(ax)
    _quartile_line(ax, x, y)
    if len(y) > _MOST_ERRORS:
        shown = np.searchsorted(x, np.linspace(x[0], x[-1], _MOST_ERRORS)).clip(0, len(x) - 1)
        x, y = x[np.unique(shown)], y[np.unique(shown)]
    ax.plot(x, y, "o", color=style.BLUE, **style.dots(len(y)))
    name_points(ax, x[far], y[far], [f"area {area}" for area in _named(checks, errors.index[far])])
    ax.set(xlabel="Normal quantile", ylabel="Standardised error of a record")
    return ax


@plot_of(*_RESULTS)
def plot_unit_risk(result: Result, *, ax: Axes | None = None, method: str | None = None) -> Axes:
    """Draw the standardised effects against the sample sizes, and mark the areas at risk.

    The arguments are those of `plot_unit_effects`. Records with clusters or unequal weights are
    refused, since the risk is worked out for simple random samples.
    """
    checks = _diagnostics(result, method)
    areas = checks.areas.query("n > 0")
    n_risky = areas.index.isin(checks.at_risk).sum()
    n, y = areas["n"].to_numpy(), areas["standardised_effect"].to_numpy()
    ax = style.prepare_axes(ax)
    ax.axhline(0, color=style.GREY, lw=0.8)
    ax.update_datalim(np.column_stack([n, y]))
    if n.max() > 20 * n.min():
        log_axis(ax, "x")
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _draw_areas(ax, n, y, areas)
    worst = np.argsort(areas["design_coverage"].to_numpy())[: min(n_risky, _MOST_NAMED)]
    name_points(ax, n[worst], y[worst], _named(checks, areas.index[worst]))
    ax.set(xlabel="Sample size", ylabel="Standardised area effect")
    style.legend(ax)
    return ax


@plot_of(*_RESULTS)
def plot_unit_transform(
    result: Result, *, ax: Axes | None = None, method: str | None = None
) -> Axes:
    """Draw the restricted likelihood of the Box-Cox power, at the data's shift.

    The arguments are those of `plot_unit_effects`. The data need an indicator or a transform.
    """
    checks = _diagnostics(result, method)
    if (data := checks.data) is None or data.census is None:
        raise Unavailable("This plot needs records with an indicator or a transform.")
    shift = data.shift if (data.y + data.shift).min() > 0 else "estimate"
    best = data.with_transform("box-cox", shift=shift).scale
    own = 1.0 if data.power is None else data.power
    powers = np.union1d(np.linspace(-0.5, 1.5, 41), [own, best.power or 0.0])
    heights = [UnitScale(x, best.shift).log_likelihood(data.design, data.y) for x in powers]
    heights = np.array(heights) - max(heights)
    ends = best.interval(data.design, data.y, "power", ["power"], checks.level)
    ax = style.prepare_axes(ax)
    ax.axvspan(*ends, color=style.SKY, alpha=0.3, lw=0, label=f"{100 * checks.level:g}% interval")
    ax.plot(powers, heights, color=style.BLUE)
    ax.plot(own, heights[powers == own], "D", color=style.VERMILION, label="in use")
    ax.set_xlabel("Box-Cox power (0 is the logarithm, 1 no transform)")
    ax.set_ylabel("Restricted log-likelihood, from its peak")
    style.legend(ax)
    return ax


def _diagnostics(result: Result, method: str | None) -> UnitDiagnostics:
    if isinstance(result, UnitDiagnostics):
        return result
    return diagnose_units(selection.lead_fit(result, method)[1])


def _named(checks: UnitDiagnostics, ids: pd.Index) -> pd.Index:
    return ids if checks.data is None else shown_ids(checks.data, ids)


def _quartile_line(ax: Axes, x: Array, y: Array) -> None:
    (x1, x3), (y1, y3) = np.quantile([x, y], [0.25, 0.75], axis=1).T
    ends = x[[0, -1]]
    ax.plot(ends, y1 + (ends - x1) * (y3 - y1) / (x3 - x1), color=style.GREY, lw=0.8)


def _draw_areas(ax: Axes, x: Array, y: Array, areas: pd.DataFrame) -> None:
    risky = np.asarray(areas.get("at_risk", np.zeros(len(areas), dtype=bool)))
    dots = style.dots(len(areas))
    ax.plot(x[~risky], y[~risky], "o", color=style.BLUE, label="area", **dots)
    if risky.any():
        label = "at risk of undercoverage"
        ax.plot(x[risky], y[risky], "D", color=style.VERMILION, label=label, **dots)
