"""How far the methods move the direct estimates, and the weights that move them."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fhbayes.data.ids import shown_ids
from fhbayes.errors import DataError
from fhbayes.model import sampling_of
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import LONGEST_ID, fit_legend, label_slots, log_axis, name_points
from fhbayes.report.plots.selection import RESULTS, Labels, Result, plot_of

_NAMED = 3


@plot_of(*RESULTS)
def plot_shrinkage(result: Result, *, ax: Axes | None = None, methods: Labels = None) -> Axes:
    """Draw a line for each sampled area, from its direct estimate through the model estimates.

    The three areas that move furthest are named.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw. By default, each whose estimates differ somewhere from
        those before it by 0.2 standard errors.
    """
    fits = selection.model_fits(result, methods)
    if methods is None:
        fits = selection.distinct_estimates(fits, by=0.2)
    data = selection.first(fits).data
    paths = np.column_stack([data.direct, *(fit.estimate for fit in fits.values())])[data.sampled]
    moved = np.nan_to_num(np.abs(paths[:, 1:] - paths[:, :1])).max(axis=1)
    furthest = np.argsort(-moved, kind="stable")[:_NAMED]
    stops = np.arange(paths.shape[1])

    ax = style.prepare_axes(ax)
    many = len(paths) > style.MANY_POINTS
    lines = np.stack(np.broadcast_arrays(stops, paths), axis=-1)
    alpha = float(np.clip(4 / np.sqrt(len(paths)), 0.04, 0.7))
    thin = {"lw": 0.4 if many else 0.8, "alpha": alpha, "rasterized": many}
    ax.add_collection(LineCollection(list(lines), color=style.BLUE, **thin))
    if not many:
        ax.plot(*lines.reshape(-1, 2).T, "o", color=style.BLUE, ms=2.4, mew=0, alpha=alpha)
    ax.plot(stops, paths[furthest].T, "o-", color=style.VERMILION, lw=1.2, ms=3.2, mew=0)
    named = shown_ids(data)[data.sampled][furthest]
    room = 0.09 + 0.028 * min(max(len(str(area)) for area in named), LONGEST_ID)
    ax.set_xlim(-room * stops[-1], 1.08 * stops[-1])
    name_points(ax, np.zeros(len(named)), paths[furthest, 0], named, left=True)
    label_slots(ax, ["direct", *(selection.legend_label(*item) for item in fits.items())])
    ax.set_ylabel(selection.response_name(data))
    return ax


@plot_of(*RESULTS)
def plot_weights(result: Result, *, ax: Axes | None = None, methods: Labels = None) -> Axes:
    """Draw B_i, the weight of the regression estimate, against the sampling variance D_i.

    For unit-level data the horizontal axis is the sample size. Areas with D_i = 0 have B_i = 0
    and no place on the logarithmic axis; its label counts them.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw. By default, those whose estimates differ.
    """
    fits = selection.model_fits(result, methods)
    fits = {label: fit for label, fit in fits.items() if np.isfinite(fit.shrinkage).any()}
    if not fits:
        raise DataError("None of these fits has shrinkage weights. Add one such as 'reml'.")
    if methods is None:
        fits = selection.distinct_estimates(fits)
    data = selection.first(fits).data
    x, _, name = sampling_of(data.model_scale).precision()
    name += selection.scale_note(data)
    name += f" ({n_exact:,} at 0 not shown)" if (n_exact := np.sum(x == 0)) else ""
    shown = np.flatnonzero(x > 0)
    shown = shown[np.argsort(x[shown], kind="stable")]

    ax = style.prepare_axes(ax)
    looks = style.looks(selection.choose_fits(result))
    for label, fit in fits.items():
        look, weights = looks[label]._asdict(), fit.shrinkage[shown]
        ax.plot(x[shown], weights, **look, **style.dots(len(shown)))
        # Weights that depend on more than x scatter, and get no line.
        if len(set(np.sign(np.diff(weights).round(12))) - {0}) < 2:
            ax.plot(x[shown], weights, color=looks[label].color, lw=0.7, alpha=0.7)
        ax.plot([], [], ls="", ms=4.5, label=selection.legend_label(label, fit), **look)
    log_axis(ax, "x")
    ax.set(xlabel=name, ylabel="Weight of the regression, Bᵢ", ylim=(-0.03, 1.03))
    fit_legend(ax)
    return ax
