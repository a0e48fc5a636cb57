"""Which plots a result has, which fits and areas they show, and what they call them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from fhbayes import report
from fhbayes.arrays import Array
from fhbayes.comparison import Comparison, Sensitivity, analysis_of
from fhbayes.comparison import fit as fit_method
from fhbayes.comparison.presets import method_label
from fhbayes.comparison.sensitivities.verdict import recommended
from fhbayes.data import Data
from fhbayes.data.ids import id_text
from fhbayes.errors import DataError, area_name, name_areas
from fhbayes.report import style
from fhbayes.results import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Plot = TypeVar("Plot", bound=Callable[..., Any])

_TIE = 1e-6
"""Results that differ by fewer standard errors than this are the same."""

_result_types: dict[str, tuple[type, ...]] = {}


def plot_of(*result_types: type) -> Callable[[Plot], Plot]:
    """Offer a function ``plot_<kind>(result, *, ax=None, ...)`` to results of these types."""

    def offer(function: Plot) -> Plot:
        _result_types[function.__name__] = result_types
        first = next(iter(signature(function).parameters))

        @wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            result = arguments[0] if arguments else options.get(first)
            if not isinstance(result, result_types):
                kinds = " or ".join(kind.__name__ for kind in result_types)
                raise DataError(
                    f"{function.__name__} draws a {kinds}, not {type(result).__name__}."
                )
            return style.with_fonts(function)(*arguments, **options)

        return cast(Plot, checked)

    return offer


def plot(result: object, kind: str, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw one kind of plot of a result, on `ax` or on a new figure, and return the axes."""
    name = "plot_" + str(kind).replace("-", "_")
    if not _draws(name, result):
        offered = [n.removeprefix("plot_") for n in dir(report) if _draws(n, result)]
        raise DataError(
            f"A {type(result).__name__} has no plot of the kind {kind!r}. "
            f"Choose from: {', '.join(offered)}."
        )
    return getattr(report, name)(result, ax=ax, **options)


def _draws(name: str, result: object) -> bool:
    # Looking the name up imports its module, whose decorators fill `_result_types`.
    known = name.startswith("plot_") and hasattr(report, name)
    return known and isinstance(result, _result_types.get(name, ()))


Result: TypeAlias = Fit | Comparison | Sensitivity
Labels: TypeAlias = str | Iterable[str] | None

RESULTS = (Fit, Comparison, Sensitivity)


def choose_fits(result: Result, methods: Labels = None) -> dict[str, Fit]:
    """Return the fits with the labels `methods`, or all of them."""
    if isinstance(result, Fit):
        fits = {"model" if result.method is None else method_label(result.method): result}
    else:
        fits = dict(result.fits)
    if methods is None:
        return fits
    labels = [methods] if isinstance(methods, str) else list(methods)
    unknown = [label for label in labels if label not in fits]
    if unknown or not labels:
        problem = f"There is no fit {unknown[0]!r}" if labels else "No method was given"
        raise DataError(f"{problem}. Choose from: {', '.join(fits)}.")
    return {label: fits[label] for label in labels}


def model_fits(result: Result, methods: Labels = None) -> dict[str, Fit]:
    """Return the fits named; by default those that converged and differ from the direct one."""
    fits = choose_fits(result, methods)
    if methods is not None:
        return fits
    modelled = {label: fit for label, fit in fits.items() if not is_direct(fit)}
    return {label: fit for label, fit in modelled.items() if fit.converged} or modelled or fits


def distinct_estimates(fits: dict[str, Fit], by: float = 0.0) -> dict[str, Fit]:
    """Leave out a fit whose estimates are all within `by` standard errors of an earlier one's."""
    kept: dict[str, Fit] = {}
    for label, fit in fits.items():
        if all(
            (abs(fit.estimate - other.estimate) > by * other.se).any() for other in kept.values()
        ):
            kept[label] = fit
    return kept


def same_results(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Group the fits whose estimates, errors and intervals agree, under the first of each group."""
    groups: dict[str, list[str]] = {}
    for label, fit in fits.items():
        twins = (other for other in groups if _agree(fit, fits[other]))
        groups.setdefault(next(twins, label), []).append(label)
    return groups


def _agree(one: Fit, other: Fit) -> bool:
    a, b = (np.array([x.estimate, x.se, x.lower, x.upper]) for x in (one, other))
    with np.errstate(invalid="ignore"):
        close = (a == b) | (abs(a - b) <= _TIE * one.se) | (np.isnan(a) & np.isnan(b))
    return one.converged == other.converged and bool(close.all())


def reported_fit(result: Result) -> tuple[str, Fit]:
    """Return the label and the fit that the verdict recommends, or else the `lead_fit`."""
    return lead_fit(result, None if isinstance(result, Fit) else recommended(analysis_of(result)))


def is_direct(fit: Fit) -> bool:
    """Tell whether a fit returns the direct estimates as they are."""
    return np.array_equal(fit.estimate, fit.data.direct, equal_nan=True)


def direct_fit(fit: Fit) -> Fit:
    """Return the direct estimates of the data behind `fit`, with intervals at its level."""
    return fit_method(fit.data, "direct", level=fit.level, rng=0)


def first(fits: dict[str, Fit]) -> Fit:
    """Return the first of `fits`."""
    return next(iter(fits.values()))


def legend_label(label: str, fit: Fit) -> str:
    """Name a fit in a plot, and say so if it did not converge."""
    return style.plain(label) + ("" if fit.converged else " (not converged)")


def area_positions(ids: pd.Index, areas: Any) -> Array:
    """Return the positions of the ids `areas`, which match as text."""
    wanted = id_text(pd.Index([areas] if np.isscalar(areas) else list(areas)))
    positions = id_text(ids).get_indexer(wanted)
    if ids.nlevels > 1 and (positions < 0).any():  # In a panel, an area stands for all its rows.
        own = id_text(ids.get_level_values(0))
        if wanted.isin(own).all():
            return np.concatenate([np.flatnonzero(own == area) for area in wanted])
    if (positions < 0).any() or not len(wanted):
        problem = f"The data lack {name_areas(wanted[positions < 0])}" if len(wanted) else "No area"
        raise DataError(f"{problem}. Use the ids of the data, such as {area_name(ids[0])!r}.")
    return positions


def response_name(data: Data) -> str:
    """Return the left side of the formula, and any indicator of it, to label an axis."""
    name = data.formula.partition("~")[0].strip().strip("`")
    indicator = getattr(data, "indicator", None)
    if indicator is not None and indicator.kind != "mean":
        name = f"{indicator.name} of {name}"
    return style.plain(name)


def scale_note(data: Data) -> str:
    """Return what an axis on the model's scale must add to its label, if anything."""
    return f", {data.transform} scale" if data.transform else ""


def lead_fit(result: Result, method: str | None = None) -> tuple[str, Fit]:
    """Return the label and the fit where one stands for all: the first with a positive variance."""
    fits = model_fits(result, method)
    positive = (item for item in fits.items() if getattr(item[1], "effect_variance", 0) > 0)
    return next(positive, next(iter(fits.items())))
