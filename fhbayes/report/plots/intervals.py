"""The methods' intervals side by side, and the ratios of their lengths."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fhbayes.arrays import Array
from fhbayes.comparison import Sensitivity
from fhbayes.data.ids import shown_ids
from fhbayes.errors import DataError
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import log_axis, side_by_side, slots_label
from fhbayes.report.plots.selection import RESULTS, Labels, Result, plot_of
from fhbayes.results import Fit

MOST_AREAS = 60
"""Of more areas than this, `plot_intervals` shows a selection."""

_SELECTED = 36


@plot_of(*RESULTS)
def plot_intervals(
    result: Result,
    *,
    ax: Axes | None = None,
    methods: Labels = None,
    areas: Any = None,
    sort: bool = True,
    threshold: float | None = None,
) -> Axes:
    """Draw each area's estimates and intervals, the methods side by side.

    Direct intervals that would more than double the axis are cut off, and end in an arrow.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
        A single fit is drawn beside the direct estimates, and a sensitivity analysis shows the
        fits that differ in the family.
    methods : list of str, optional
        The labels of the fits to draw.
    areas : list, optional
        The ids to draw. By default all; of more than 60, the 12 where the methods disagree most
        and others spread evenly over the estimates.
    sort : bool
        Order the areas by their estimate, and not as given.
    threshold : float, optional
        Draw a line here.
    """
    if threshold is None and isinstance(result, Sensitivity):
        threshold = result.criteria.threshold
    fits, shown = interval_choice(result, methods, areas, sort)
    data = selection.first(fits).data
    ax = side_by_side(
        ax,
        shown_ids(data)[shown],
        {
            label: (fit.estimate[shown], fit.lower[shown], fit.upper[shown])
            for label, fit in fits.items()
        },
        result,
    )
    cut = _cut_direct_intervals(ax, fits, shown, threshold)
    if threshold is not None:
        ax.axhline(threshold, color=style.INK, lw=0.7, ls=(0, (4, 3)))
    count = slots_label(len(shown), len(data.ids))
    ax.set_xlabel(count + (", in order of the estimate" if sort else ""))
    level = selection.first(fits).level
    arrows = "\n(an arrow marks one that is cut off)" * cut
    ax.set_ylabel(f"{selection.response_name(data)}, with {100 * level:g}% interval{arrows}")
    return ax


def _cut_direct_intervals(
    ax: Axes, fits: dict[str, Fit], shown: Array, threshold: float | None
) -> bool:
    """Keep very long direct intervals from flattening the others; tell whether any is cut off."""
    models = [fit for fit in fits.values() if not selection.is_direct(fit)]
    ends = [end[shown] for fit in models for end in (fit.lower, fit.upper)]
    needed = np.concatenate([*ends, *(fit.estimate[shown] for fit in fits.values())])
    needed = np.append(needed, np.nan if threshold is None else threshold)
    needed = needed[np.isfinite(needed)]
    if not (models and needed.size and (span := np.ptp(needed))):
        return False
    bottom, top = ax.get_ylim()
    if top - bottom <= 2 * span:
        return False
    bottom, top = max(bottom, needed.min() - span / 5), min(top, needed.max() + span / 5)
    ax.set_ylim(bottom, top)
    for lines in [each for each in ax.collections if isinstance(each, LineCollection)]:
        points = np.vstack([np.reshape(segment, (-1, 2)) for segment in lines.get_segments()])
        x, y = points.T
        for edge, beyond, marker in ((bottom, y < bottom, "v"), (top, y > top, "^")):
            look: dict[str, Any] = {"color": lines.get_color()[0], "ms": 5.5, "mew": 0}
            if beyond.any():
                ax.plot(x[beyond], np.full(beyond.sum(), edge), marker, clip_on=False, **look)
    return True


def interval_choice(
    result: Result, methods: Labels = None, areas: Any = None, sort: bool = True
) -> tuple[dict[str, Fit], Array]:
    """Return the fits that `plot_intervals` draws, and the positions of its areas in order."""
    if methods is None and isinstance(result, Sensitivity) and result.family_pairs:
        varied = {"direct"}.union(*result.family_pairs)
        methods = [label for label in result.fits if label in varied]
    fits = selection.choose_fits(result, methods)
    if isinstance(result, Fit) and not selection.is_direct(result):
        fits = {"direct": selection.direct_fit(result)} | fits
    _, lead = selection.lead_fit(result)
    if areas is None:
        shown = _selection(result, lead)
    else:
        shown = selection.area_positions(lead.data.ids, areas)
    return fits, shown[np.argsort(lead.estimate[shown], kind="stable")] if sort else shown


def _selection(result: Result, lead: Fit) -> Array:
    """Pick the areas where the ends of the intervals vary most, then others evenly by estimate."""
    key = lead.estimate
    if len(key) <= MOST_AREAS:
        return np.arange(len(key))
    ends = np.array([(fit.lower, fit.upper) for fit in selection.model_fits(result).values()])
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.nan_to_num(np.ptp(ends, axis=0).max(axis=0) / lead.se, posinf=0)
    if isinstance(result, Sensitivity) and result.family_pairs:
        spread += spread.max() * result.areas["sensitive"].to_numpy()
    disputed = np.argsort(-spread)[: _SELECTED // 3]
    disputed = disputed[spread[disputed] > 0]
    rest = np.argsort(key, kind="stable")
    rest = rest[~np.isin(rest, disputed)]
    even = rest[np.linspace(0, len(rest) - 1, _SELECTED - len(disputed)).round().astype(int)]
    return np.union1d(disputed, even)


@plot_of(*RESULTS)
def plot_lengths(
    result: Result, *, ax: Axes | None = None, methods: Labels = None, reference: str | None = None
) -> Axes:
    """Draw the length of each area's interval over that of a reference, one row a method.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw.
    reference : str, optional
        The label of the fit to divide by. By default the direct intervals, so that areas
        without one are left out.
    """
    fits = selection.model_fits(result, methods)
    if reference is None:
        base = selection.direct_fit(selection.first(fits))
    else:
        base = selection.choose_fits(result, reference)[reference]
        fits = {label: fit for label, fit in fits.items() if label != reference} or fits
    base_length = base.upper - base.lower
    if not (usable := base_length > 0).any():
        raise DataError("No reference interval has a length. Name another fit as `reference`.")

    ax = style.prepare_axes(ax)
    # Steps of the golden ratio spread the points evenly, the same way in every row.
    jitter = (np.arange(usable.sum()) * 0.618034 % 1 - 0.5) * 0.5
    looks = style.looks(selection.choose_fits(result))
    for row, (label, fit) in enumerate(fits.items()):
        ratio = (fit.upper - fit.lower)[usable] / base_length[usable]
        dots = style.dots(len(ratio))
        ax.plot(
            ratio, row + jitter, "o", color=looks[label].color, **dots | {"ms": dots["ms"] * 0.7}
        )
        ax.plot([np.nanmedian(ratio)] * 2, [row - 0.36, row + 0.36], color=style.INK, lw=1.3)
    ax.axvline(1, color=style.GREY, lw=0.8, zorder=1)
    log_axis(ax, "x")
    ax.set_yticks(range(len(fits)), [selection.legend_label(*item) for item in fits.items()])
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(fits) - 0.4, -0.6)
    name = "the direct interval" if reference is None else style.plain(reference)
    ax.set_xlabel(f"Length over that of {name} (bar: median)")
    return ax
