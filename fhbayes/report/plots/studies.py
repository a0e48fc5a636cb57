"""Plots of simulation studies, and the figures of the papers."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fhbayes.errors import DataError, check_count
from fhbayes.report import style
from fhbayes.report.plots.selection import plot_of
from fhbayes.report.print_figure import PrintFigure
from fhbayes.report.study_tables import without_thin_ranges
from fhbayes.results import normal_quantile
from fhbayes.studies import Study
from fhbayes.studies.measures import truth_as_hit
from fhbayes.studies.papers.cells import Chart
from fhbayes.studies.study import By

_BAND = normal_quantile(0.95)
"""Monte Carlo bands reach this many standard errors to each side."""
_MOST_ZIP_LINES = 1000
MOST_PANELS = 48


@plot_of(Study)
def plot_coverage(
    study: Study,
    *,
    ax: Axes | None = None,
    scenario: Any = None,
    methods: Sequence[str] | None = None,
) -> Axes:
    """Draw coverage against length, with 95% Monte Carlo bars. Best is on the line, far left.

    Each scenario gives each method a point. Where there are several, a length is shown as a
    multiple of the first method's in the same scenario, from their paired difference.

    Parameters
    ----------
    study : Study
    scenario : label, optional
        By default, all.
    methods : list of str, optional
        By default, all.
    """
    rows = _choose(study.summary(), scenario, methods).dropna(subset="coverage")
    ax = style.prepare_axes(ax)
    label = _KINDS["coverage"].label
    if rows["scenario"].nunique() > 1:
        baseline = rows["method"].iloc[0]
        first = rows[rows["method"] == baseline].set_index("scenario")["length"]
        paired = pd.concat(study.difference(name, baseline) for name in rows["method"].unique())
        gaps = rows[["scenario", "method"]].merge(paired, how="left")["length"].to_numpy()
        rows = rows.assign(length=1 + gaps / rows["scenario"].map(first))
        label += f", relative to {style.plain(baseline)}"
    _draw_coverage(ax, rows, study)
    return _finish_coverage(ax, study, label)


@plot_of(Study)
def plot_groups(
    study: Study,
    *,
    ax: Axes | None = None,
    scenario: Any = None,
    methods: Sequence[str] | None = None,
) -> Axes:
    """Draw each method's coverage by group of areas, in a 95% Monte Carlo band.

    Parameters
    ----------
    study : Study
    scenario : label, optional
        By default, the one that has the lowest coverage.
    methods : list of str, optional
        By default, all.
    """
    rows = _choose(study.summary("group"), scenario, methods)
    return _plot_scenario("groups", study, rows, _lowest(rows)["scenario"], ax)


@plot_of(Study)
def plot_effect(
    study: Study,
    *,
    ax: Axes | None = None,
    scenario: Any = None,
    methods: Sequence[str] | None = None,
) -> Axes:
    """Draw each method's coverage by the size of the true effect, with 95% Monte Carlo bars.

    Parameters
    ----------
    study : Study
    scenario : label, optional
        By default, the one with the bar whose upper end is lowest.
    methods : list of str, optional
        By default, all.
    """
    rows = _choose(study.summary("effect"), scenario, methods)
    upper = rows["coverage"] + _BAND * rows["coverage_mcse"].fillna(1.0)
    return _plot_scenario("effect", study, rows, rows.at[upper.idxmin(), "scenario"], ax)


@plot_of(Study)
def plot_zip(
    study: Study, *, ax: Axes | None = None, scenario: Any = None, method: str | None = None
) -> Axes:
    """Draw the zip plot of Morris, White and Crowther (2019) for one method.

    Intervals stand around their true value, ranked by how near they come to missing it. Those
    that miss should just fill the space above the line. Of more than 1,000 intervals, evenly
    spaced ranks are drawn. The study must have been run with ``keep_replicates=True``.

    Parameters
    ----------
    study : Study
    scenario, method : label, optional
        By default, those that have the lowest coverage.
    """
    row = _lowest(_choose(study.summary(), scenario, None if method is None else [method]))
    fits = study.replicates(row["scenario"], row["method"]).dropna(subset=["lower", "upper"])
    truth, lower, upper = fits[["truth", "lower", "upper"]].to_numpy().T
    truth = truth_as_hit(truth, lower, upper)
    lower, upper = lower - truth, upper - truth
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(np.nan_to_num(np.abs(lower + upper) / (upper - lower)), kind="stable")
    ranks = np.linspace(0, len(order) - 1, min(len(order), _MOST_ZIP_LINES)).round().astype(int)
    lower, upper, height = lower[order[ranks]], upper[order[ranks]], (ranks + 0.5) / len(order)
    missed = (lower > 0) | (upper < 0)

    ax = style.prepare_axes(ax)
    for chosen, colour, name in (
        (~missed, style.SKY, "covers"),
        (missed, style.VERMILION, "misses"),
    ):
        ax.hlines(height[chosen], lower[chosen], upper[chosen], colour, lw=0.5, label=name)
    ax.axvline(0, color=style.INK, lw=0.7)
    ax.axhline(study.level, color=style.INK, lw=0.8, ls="--", label="level")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylim=(0, 1), ylabel="Rank, by nearness to a miss")
    where = _in_scenario(study, row["scenario"])
    ax.set_xlabel(f"Interval of {style.plain(row['method'])} less the true value{where}")
    style.legend(ax)
    return ax


@style.with_fonts
def draw_panels(
    study: Study,
    kind: str = "effect",
    *,
    scenarios: Sequence[Any] | None = None,
    methods: Sequence[str] | None = None,
    n_columns: int = 3,
    math: bool = False,
) -> Figure:
    """Draw one panel for each scenario, with a common scale of coverage and one legend.

    Parameters
    ----------
    study : Study
    kind : {"effect", "groups", "coverage"}
        The plot in each panel.
    scenarios : list of labels, optional
        The panels, row by row. By default all, if there are at most 48.
    methods : list of str, optional
        By default, all.
    n_columns : int
        The panels in a row. Three fill the width of a page.
    math : bool
        Typeset ``$...$`` in the scenarios' labels as mathematics.
    """
    if not isinstance(study, Study):
        raise DataError(f"draw_panels draws a Study, not {type(study).__name__}.")
    if kind not in _KINDS:
        raise DataError(f"kind must be one of {', '.join(_KINDS)}; got {kind!r}.")
    by, draw, label = _KINDS[kind]
    rows = _choose(study.summary(by), None, methods)
    known = rows["scenario"].unique().tolist()
    labels = known if scenarios is None else _listed(scenarios, known, "scenario")
    if not 0 < len(labels) <= MOST_PANELS:
        raise DataError(
            f"A figure takes 1 to {MOST_PANELS} panels, not {len(labels):,}. Choose some with "
            "scenarios=."
        )
    n_columns = min(check_count(n_columns, "n_columns"), len(labels))
    n_rows = -(-len(labels) // n_columns)
    size = (max(0.6 + 2.2 * n_columns, style.PANEL[0]), 1.0 + 1.9 * n_rows)
    figure = PrintFigure(figsize=size, layout="constrained")
    for k, scenario in enumerate(labels):
        first = figure.axes[0] if k else None
        ax = style.prepare_axes(figure.add_subplot(n_rows, n_columns, k + 1, sharey=first))
        draw(ax, rows[rows["scenario"] == scenario], study)
        _coverage_axis(ax, study)
        ax.tick_params(labelleft=k % n_columns == 0)
        title = str(scenario) if math else textwrap.fill(style.plain(scenario, 90), 32)
        ax.set_title(title, size=style.FONT_SIZE)
    figure.supxlabel(label, size=style.FONT_SIZE)
    figure.supylabel(_coverage_label(study), size=style.FONT_SIZE)
    _common_legend(figure, "outside upper center", int(size[0] / 1.2))
    return figure


def draw_chart(chart: Chart) -> Figure:
    """Draw a figure of a reproduced paper, a panel beside another, with 95% Monte Carlo bands."""
    if not isinstance(chart, Chart):
        raise DataError(f"Expected a chart of fb.reproduce, not {type(chart).__name__}.")
    points = pd.DataFrame({"panel": "", "series": "", "mcse": np.nan} | dict(chart.points.items()))
    n_panels = points["panel"].nunique()
    n_columns = min(n_panels, 2)
    n_rows = -(-n_panels // n_columns)
    size = (1.2 + 3.8 * n_columns, 0.9 + 2.8 * n_rows)
    figure = PrintFigure(figsize=size, layout="constrained")
    looks = style.looks(points["series"].unique())
    for k, (panel, own) in enumerate(points.groupby("panel", sort=False)):
        ax = style.prepare_axes(figure.add_subplot(n_rows, n_columns, k + 1))
        for series, line in own.sort_values("x", kind="stable").groupby("series", sort=False):
            _draw_series(ax, line, chart.kind, looks[series], style.plain(series))
        if chart.reference is not None:
            ax.axhline(chart.reference, color=style.GREY, lw=0.8, ls="--")
        if chart.log_x:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
        elif pd.api.types.is_integer_dtype(own["x"]):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=chart.x_label, ylabel=chart.y_label)
        ax.set_title(style.plain(panel, 60), size=style.FONT_SIZE)
    _common_legend(figure, "outside lower center", 4 * n_columns)
    figure.suptitle(f"{chart.name}. {chart.title}", size=style.FONT_SIZE + 1)
    return figure


def _common_legend(figure: Figure, place: Any, columns: int) -> None:
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        options: dict[str, Any] = {"frameon": False, "fontsize": style.SMALL_FONT_SIZE}
        figure.legend(entries.values(), entries, loc=place, ncols=columns, **options)


def _draw_coverage(ax: Axes, rows: pd.DataFrame, study: Study) -> None:
    looks = style.looks(study.methods)
    for method, own in rows.groupby("method", sort=False):
        x, y, look = own["length"], own["coverage"], looks[method]
        ax.errorbar(x, y, _BAND * own["coverage_mcse"], ls="", color=look.color, lw=0.7, alpha=0.6)
        ax.plot(x, y, ls="", ms=5.5, label=style.plain(method), **look._asdict())


def _draw_groups(ax: Axes, rows: pd.DataFrame, study: Study) -> None:
    looks = style.looks(study.methods)
    for method, own in rows.groupby("method", sort=False):
        x, y, look = np.arange(len(own)), own["coverage"], looks[method]
        _line_with_band(ax, x, y, own["coverage_mcse"], look, style.plain(method), top=1.0)
    names = [style.plain(group).replace(" to ", "\nto ") for group in own["group"]]
    widest = max(len(line) for name in names for line in name.splitlines() or [""])
    inches = ax.bbox.width / ax.figure.dpi
    ax.set_xticks(x, names, rotation=0 if len(x) * widest <= 17 * inches else 90)
    ax.set_xlim(-0.4, len(x) - 0.6)


def _draw_effect(ax: Axes, rows: pd.DataFrame, study: Study) -> None:
    looks, methods = (
        style.looks(study.methods),
        without_thin_ranges(rows).groupby("method", sort=False),
    )
    step = min(0.06, 0.4 / len(methods))
    for k, (method, own) in enumerate(methods):
        x = np.arange(len(own)) + step * (k - (len(methods) - 1) / 2)
        y, reach, look = own["coverage"], _BAND * own["coverage_mcse"], looks[method]
        ax.vlines(x, (y - reach).clip(0), (y + reach).clip(upper=1), look.color, lw=0.8, alpha=0.7)
        ax.plot(x, y, lw=1.1, ms=4, label=style.plain(method), **look._asdict())
    ax.set_xticks(np.arange(len(own)), own["effect"])
    ax.set_xlim(-0.4, len(own) - 0.6)


class _Kind(NamedTuple):
    """A plot of coverage: the rows that it needs, how it draws them, and its x label."""

    by: By
    draw: Callable[[Axes, pd.DataFrame, Study], None]
    label: str


_KINDS = {
    "effect": _Kind("effect", _draw_effect, "Size of the true effect, in SD"),
    "groups": _Kind("group", _draw_groups, "Group of areas"),
    "coverage": _Kind(None, _draw_coverage, "Mean length"),
}


def _plot_scenario(
    kind: str, study: Study, rows: pd.DataFrame, scenario: Any, ax: Axes | None
) -> Axes:
    ax = style.prepare_axes(ax)
    _KINDS[kind].draw(ax, rows[rows["scenario"] == scenario], study)
    return _finish_coverage(ax, study, _KINDS[kind].label + _in_scenario(study, scenario))


def _draw_series(ax: Axes, line: pd.DataFrame, kind: str, look: style.Look, label: str) -> None:
    if kind == "scatter":
        ax.plot(line["x"], line["y"], label=label, **look._asdict() | style.dots(len(line)))
    else:
        look = look._replace(marker="") if kind == "curve" else look
        _line_with_band(ax, line["x"], line["y"], line["mcse"], look, label)


def _line_with_band(
    ax: Axes, x: Any, y: Any, mcse: Any, look: style.Look, label: str, top: float = np.inf
) -> None:
    ax.plot(x, y, lw=1.1, ms=4, label=label, **look._asdict())
    if len(x) == 1:
        x, y, mcse = np.add.outer(x, [-0.1, 0.1])[0], np.repeat(y, 2), np.repeat(mcse, 2)
    lower, upper = y - _BAND * mcse, np.minimum(y + _BAND * mcse, top)
    ax.fill_between(x, lower, upper, color=look.color, alpha=0.15, lw=0)


def _choose(table: pd.DataFrame, scenario: Any, methods: Sequence[str] | None) -> pd.DataFrame:
    for column, wanted in (
        ("scenario", None if scenario is None else [scenario]),
        ("method", methods),
    ):
        if wanted:
            known = table[column].unique().tolist()
            table = table[table[column].isin(_listed(wanted, known, column))]
    if table["coverage"].isna().all():
        raise DataError("There is nothing to draw: every fit failed. See the study's failures.")
    return table


def _listed(wanted: Any, known: list[Any], what: str) -> list[Any]:
    labels = [wanted] if np.isscalar(wanted) else list(wanted)
    for label in labels:
        if label not in known:
            raise DataError(f"The study has no {what} {label!r}. Choose from: {known}.")
    return labels


def _lowest(rows: pd.DataFrame) -> pd.Series:
    return rows.loc[rows["coverage"].idxmin()]


def _in_scenario(study: Study, scenario: Any) -> str:
    return f" ({style.plain(scenario)})" if len(study.scenarios) > 1 else ""


def _coverage_label(study: Study) -> str:
    return f"Coverage of {100 * study.level:g}% intervals"


def _coverage_axis(ax: Axes, study: Study) -> None:
    ax.axhline(study.level, color=style.GREY, lw=0.8, ls="--", zorder=0)
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def _finish_coverage(ax: Axes, study: Study, x_label: str) -> Axes:
    _coverage_axis(ax, study)
    ax.set(xlabel=x_label, ylabel=_coverage_label(study))
    style.legend(ax, columns=4)
    return ax
