"""What a change of family does to estimates, lengths and ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from fhbayes.comparison import Comparison, Sensitivity, analysis_of
from fhbayes.comparison.sensitivities.changes import (
    Criteria,
    beyond_noise,
    change_size,
    decision_table,
    typical_noise,
)
from fhbayes.comparison.sensitivities.result import VARIED
from fhbayes.data.ids import ids_of, shown_ids
from fhbayes.data.relations import one_period
from fhbayes.errors import DataError
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.intervals import MOST_AREAS
from fhbayes.report.plots.marks import fit_legend, log_axis, name_points, side_by_side, slots_label
from fhbayes.report.plots.selection import RESULTS, Labels, Result, plot_of
from fhbayes.results import Fit

_NAMED = 8
_FIRST_RANKS = 40


@plot_of(Comparison, Sensitivity)
def plot_sensitivity(
    result: Comparison | Sensitivity, *, ax: Axes | None = None, varied: str = "family"
) -> Axes:
    """Draw each area's shift against its length ratio; the box holds the changes within limits.

    Inside the dashed box a change may be Monte Carlo noise alone. The areas that changed most are
    named, unless noise can explain their changes.

    Parameters
    ----------
    result : Comparison or Sensitivity
    varied : {"family", "errors", "estimator", "sampling", "structure"}
        Show the changes with the family of the effects or of the records' errors, with the
        estimator of A, with treating the sampling variances as known, or with related effects.
    """
    analysis = analysis_of(result)
    if varied not in VARIED:
        raise DataError(f"varied must be one of {', '.join(map(repr, VARIED))}; got {varied!r}.")
    changes = analysis.changes[analysis.changes["varied"] == varied]
    if changes.empty:
        raise DataError(f"No two converged fits differ in the {varied} alone. Use fb.sensitivity.")

    ax = style.prepare_axes(ax)
    looks = style.looks(analysis.fits)
    for (reference, label), rows in changes.groupby(["reference", "method"], sort=False):
        look = looks[label]._asdict()
        for _, part in rows.groupby("sensitive"):  # Apart, so that the few that matter stay large.
            ax.plot(part["shift"], part["length_ratio"], **look, **style.dots(len(part)))
        name = f"{style.plain(label)} against {style.plain(reference)}"
        name = style.plain(label) if label == f"{reference} sampling=known" else name
        ax.plot([], [], ls="", ms=4.5, label=name, **look)
    wide, high = analysis.criteria.max_shift, analysis.criteria.max_length_change
    if np.isfinite([wide, high]).all():
        corner = (-wide, max(1 - high, 0))
        box = Rectangle(
            corner, 2 * wide, 1 + high - corner[1], fc=style.WASH, ec=style.GREY, lw=0.6
        )
        ax.add_patch(box).set_zorder(0)
    wide, high = typical_noise(changes, "shift"), typical_noise(changes, "length_ratio")
    if wide or high:
        x, y = wide * np.array([-1, 1, 1, -1, -1]), 1 + high * np.array([-1, -1, 1, 1, -1])
        ax.plot(x, y, color=style.INK, lw=0.7, ls=(0, (4, 3)), label="Monte Carlo noise")
    ax.axvline(0, color=style.GREY, lw=0.5, zorder=1)
    ax.axhline(1, color=style.GREY, lw=0.5, zorder=1)
    ax.margins(0.08)
    real = beyond_noise(changes, "shift") | beyond_noise(changes, "length_ratio")
    ordered = changes.assign(size=change_size(changes))[real | changes["sensitive"]]
    ordered = ordered.sort_values(["sensitive", "size"], ascending=False)
    ordered = ordered[~ids_of(ordered).duplicated()]
    named = ordered[: np.clip(ordered["sensitive"].sum(), 1, _NAMED)]
    names = shown_ids(analysis.data, ids_of(named))
    name_points(ax, named["shift"].to_numpy(), named["length_ratio"].to_numpy(), names)
    ax.set(xlabel="Shift of the estimate, in standard errors", ylabel="Ratio of interval lengths")
    fit_legend(ax)
    return ax


@plot_of(*RESULTS)
def plot_ranks(
    result: Result,
    *,
    ax: Axes | None = None,
    methods: Labels = None,
    areas: Any = None,
    top: int | None = None,
    lowest: bool | None = None,
    time: object = None,
) -> Axes:
    """Draw each area's rank with its interval, the methods side by side.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw. By default the posteriors that differ in the family, or
        else the first model.
    areas : list, optional
        The ids to draw. By default all; of more than 60, the first 40 in rank.
    top : int, optional
        Draw a line below this rank.
    lowest : bool, optional
        Give rank 1 to the lowest estimate. This and `top` default to those of the analysis.
    time : optional
        The period of a panel, unless `areas` are given. By default the last.
    """
    asked = result.criteria if isinstance(result, Sensitivity) else Criteria()
    criteria = Criteria(
        top=asked.top if top is None else top, lowest=asked.lowest if lowest is None else lowest
    )
    if methods is None and not isinstance(result, Fit):
        analysis = analysis_of(result)
        methods = analysis.ranked or None
    fits = selection.model_fits(result, methods)
    if methods is None:
        fits = dict([selection.lead_fit(result)])
    ids = selection.first(fits).data.ids
    criteria.check(ids)
    tables = {
        label: result.decision_table(label)
        if isinstance(result, Sensitivity) and criteria.lowest == asked.lowest
        else decision_table(fit, criteria)
        for label, fit in fits.items()
    }
    rank = next(iter(tables.values()))["rank"].to_numpy()
    ranked = np.flatnonzero(one_period(result.data, time)[0])
    shown = ranked if areas is None else selection.area_positions(ids, areas)
    shown = shown[np.argsort(rank[shown], kind="stable")]
    if areas is None and len(ranked) > MOST_AREAS:
        shown = shown[:_FIRST_RANKS]

    columns = ["rank", "rank_lower", "rank_upper"]
    ax = side_by_side(
        ax,
        shown_ids(result.data)[shown],
        {label: tuple(table[columns].to_numpy()[shown].T) for label, table in tables.items()},
        result,
    )
    if criteria.top is not None:
        ax.axhline(criteria.top + 0.5, color=style.INK, lw=0.7, ls=(0, (4, 3)))
    last = max(table["rank_upper"].to_numpy()[shown].max() for table in tables.values())
    if last > 2 * MOST_AREAS:
        log_axis(ax, "y")
    else:
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10], integer=True).tick_values(1, last)
        ax.set_yticks([1, *(tick for tick in ticks if 1 < tick <= last)])
    ax.invert_yaxis()
    ax.set_xlabel(f"{slots_label(len(shown), len(ranked))}, in order of rank")
    end = "lowest" if criteria.lowest else "highest"
    ax.set_ylabel(f"Rank (1 is the {end}), with {100 * selection.first(fits).level:g}% interval")
    return ax
