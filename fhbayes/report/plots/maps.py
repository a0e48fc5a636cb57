"""A choropleth map, from the polygons of a GeoJSON file (RFC 7946)."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.path import Path

from fhbayes.arrays import Array
from fhbayes.comparison import Sensitivity
from fhbayes.data.relations import one_period
from fhbayes.errors import DataError, period_name
from fhbayes.publishing.table import RELIABILITY, publication_table
from fhbayes.reading.geojson import match_areas, read_features, rings
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.selection import RESULTS, Result, plot_of

_CENTRES = {"shift": 0.0, "length_ratio": 1.0}
_RATINGS = ("#a6cee3", style.ORANGE, style.WINE)
"""From reliable to unreliable; each is darker than the last, for print in grey."""
_LONGEST_LABEL = 80


@plot_of(*RESULTS)
def plot_map(
    result: Result,
    *,
    ax: Axes | None = None,
    geojson: Any = None,
    key: str | None = None,
    column: str = "estimate",
    method: str | None = None,
    time: object = None,
    limits: tuple[float, float] | None = None,
    cv_limits: tuple[float, float] = (0.166, 0.333),
    suppress: bool = False,
    label: str | None = None,
) -> Axes:
    """Colour each area's polygon by a column of the results; areas without a value are grey.

    Longitude and latitude are drawn true to scale at the middle latitude, and projected
    coordinates as they are.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    geojson : path, text, mapping or GeoDataFrame
        A FeatureCollection of polygons.
    key : str, optional
        The property that holds the areas' ids. By default, the one that names the most areas.
    column : str
        A column of `Fit.areas`; or of `Sensitivity.areas`, whose sensitive areas are outlined.
        "reliability" shows the flags of `publication_table`.
    method : str, optional
        The label of the fit. By default the first model, or the table of the analysis.
    time : optional
        The period of a panel. By default the last.
    limits : (float, float), optional
        The ends of the scale of colours, so that several maps can share one.
    cv_limits, suppress : optional
        As in `publication_table`. With `suppress`, an unreliable area's figures are not shown.
    label : str, optional
        The text beside the scale of colours.
    """
    if geojson is None:
        raise DataError("A map needs a GeoJSON file of the areas' outlines. Give it as geojson.")
    if (rated := column == "reliability") or suppress:
        method = selection.reported_fit(result)[0] if method is None else method
    name, table = _table(result, method)
    if rated or suppress:
        fit = selection.lead_fit(result, method)[1]
        flags = publication_table(fit, cv_limits=cv_limits).table["reliability"]
        table = table.assign(reliability=flags.cat.codes.where(flags != "no estimate"))
        table = table if rated else _suppressed(table, column, flags == "unreliable")
    rows, time = one_period(result.data, time)
    if time is not None:
        table, name = table[rows].droplevel(1), f"{name}, {style.plain(period_name(time))}"
        label = label and f"{label}, {period_name(time)}"
    numeric = table.select_dtypes(["number", "bool"])
    if column not in numeric:
        raise DataError(f"There is no column {column!r}. Choose from: {', '.join(numeric)}.")
    features = read_features(geojson)
    positions = match_areas(features, table.index, key)
    outlines = [rings(feature["geometry"]) for feature in features]
    aspect = _frame(outlines, positions >= 0)
    paths = list(map(_path, outlines))

    corners = np.concatenate([paths[i].vertices for i in np.flatnonzero(positions >= 0)])
    width, height = np.ptp(corners, axis=0) * (1, aspect)
    ax = style.prepare_axes(ax, (8.0, float(np.clip(6.9 * height / (width or 1), 2.5, 6.5))))
    values = np.append(numeric[column].to_numpy(float), np.nan)[positions]
    many = len(paths) > style.MANY_POINTS
    colours, norm = _colours(values, _CENTRES.get(column))
    norm = norm if limits is None else Normalize(*limits)
    if rated:
        colours, norm = ListedColormap(_RATINGS).with_extremes(bad="none"), Normalize(-0.5, 2.5)
    shapes = PathCollection(paths, cmap=colours, norm=norm, ec="white", lw=0.05 if many else 0.5)
    shapes.set(array=np.ma.masked_invalid(values), transform=ax.transData)
    shapes.set_rasterized(many or sum(len(path) for path in paths) > 20_000)
    ax.add_collection(shapes, autolim=False)
    if "sensitive" in table:
        flagged = np.append(table["sensitive"], False)[positions]
        edges = PathCollection([p for p, on in zip(paths, flagged, strict=True) if on], fc="none")
        edges.set(ec=style.VERMILION, lw=0.5 if many else 1.4, transform=ax.transData)
        ax.add_collection(edges, autolim=False).set_rasterized(shapes.get_rasterized())
    if (blank := ~np.isfinite(values)).any():  # They go below, as one may be the whole country.
        rest = PathCollection([p for p, on in zip(paths, blank, strict=True) if on], fc=style.FAINT)
        rest.set(ec="white", lw=shapes.get_linewidth(), transform=ax.transData, zorder=0.5)
        ax.add_collection(rest, autolim=False).set_rasterized(shapes.get_rasterized())
    ax.update_datalim(corners)
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect(aspect)
    ax.set_axis_off()
    if rated:
        drawn = table["reliability"].iloc[np.unique(positions[positions >= 0])]
        keys = [
            Patch(fc=colour, label=f"{word} ({np.sum(drawn == code):,})")
            for code, (word, colour) in enumerate(zip(RELIABILITY, _RATINGS, strict=False))
        ]
        style.legend(
            ax,
            handles=keys,
            title=style.plain(label or name, _LONGEST_LABEL),
            title_fontsize=style.FONT_SIZE,
            alignment="left",
        )
        return ax
    beyond = (values < norm.vmin).any() + 2 * (values > norm.vmax).any()
    extend = ("neither", "min", "max", "both")[beyond * (limits is not None)]
    bar = ax.figure.colorbar(shapes, ax=ax, shrink=0.6, aspect=25, pad=0.02, extend=extend)
    usual = f"{column.replace('_', ' ')} ({name})"
    bar.set_label(
        textwrap.fill(style.plain(label, _LONGEST_LABEL), 32) if label else usual,
        size=style.FONT_SIZE,
    )
    bar.ax.tick_params(labelsize=style.SMALL_FONT_SIZE, color=style.GREY)
    bar.ax.spines["outline"].set_visible(False)
    return ax


def _table(result: Result, method: str | None) -> tuple[str, pd.DataFrame]:
    if isinstance(result, Sensitivity) and method is None and result.family_pairs:
        return "sensitive areas outlined", result.areas
    label, fit = selection.lead_fit(result, method)
    if isinstance(result, Sensitivity) and result.family_pairs:
        name = f"{selection.legend_label(label, fit)}; sensitive areas outlined"
        return name, fit.areas.assign(sensitive=result.areas["sensitive"])
    return selection.legend_label(label, fit), fit.areas


def _suppressed(table: pd.DataFrame, column: str, unreliable: pd.Series) -> pd.DataFrame:
    return table.assign(**{column: table[column].mask(unreliable)}) if column in table else table


def _path(outline: list[Array]) -> Path:
    closed = (Path(np.vstack([ring, ring[0]]), closed=True) for ring in outline)
    return Path.make_compound_path(*closed)


def _frame(outlines: list[list[Array]], matched: Array) -> float:
    """Return the aspect of the map; in degrees, also rejoin land that the date line cuts."""
    x, y = np.concatenate([ring for i in np.flatnonzero(matched) for ring in outlines[i]]).T
    if np.abs(x).max() > 180.001 or np.abs(y).max() > 90.001:
        return 1.0
    if np.ptp(x % 360) < np.ptp(x) - 90:
        for east in (ring[:, 0] for outline in outlines for ring in outline):
            # A ring moves whole, or one that Greenwich cuts would be stretched round the world.
            if np.ptp(east % 360) <= np.ptp(east) + 1e-9 and np.ptp(east % 360) < 180:
                east %= 360
    return 1 / np.cos(np.radians(min(abs(np.median(y)), 80)))


def _colours(values: Array, centre: float | None) -> tuple[Any, Normalize]:
    """Return a sequential scale, or one that diverges from the value that means no change."""
    finite = values[np.isfinite(values)]
    colours = colormaps["viridis" if centre is None else "PuOr_r"].with_extremes(bad="none")
    if centre is None:
        return colours, Normalize(finite.min(), finite.max()) if finite.size else Normalize(0, 1)
    reach = np.abs(finite - centre).max(initial=1e-3)
    return colours, Normalize(centre - reach, centre + reach)
