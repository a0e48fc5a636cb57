"""Direct estimates and their errors, in the forms in which tables publish them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.reading import Table
from fhbayes.reading.cells import (
    CENSUS_CONTROLLED,
    CENSUS_UNAVAILABLE,
    Numerals,
    as_text,
    split_pairs,
    without_brackets,
)

if TYPE_CHECKING:
    from fhbayes.data.variances import VarianceRecipe

ERROR_KINDS = {
    "variance": "sampling variance",
    "se": "standard error",
    "moe": "margin of error",
    "cv_percent": "coefficient of variation",
    "lower": "confidence limit",
}
"""The keywords that name a column of errors. `lower` stands for both limits."""


class Published(NamedTuple):
    """The estimates, and their variances or else their standard errors; NaN where there is none.

    `given` has the numbers of the column of errors, and `controlled` marks the estimates that a
    US Census code declares free of sampling error.
    """

    direct: Array
    errors: Array
    given: Array
    controlled: Array


def read_estimates(table: Table, response: str, recipe: VarianceRecipe) -> Published:
    """Read the direct estimates, and whichever kind of error the `recipe` names."""
    column, kind, given = recipe.column, recipe.kind, np.full(len(table), np.nan)
    upper = given
    if column is not None:
        table, lows, highs = _apart(table, response, column, recipe.upper)
        in_percent = kind == "cv_percent" or (recipe.percent and kind != "variance")
        given = _as_shown(lows, column, lows.coded_numbers(column), in_percent)
        if recipe.upper is not None:
            upper = _as_shown(highs, recipe.upper, highs.coded_numbers(recipe.upper), in_percent)
        table = _without_marginless(table, response, lows, column, given)
    direct = _as_shown(table, response, table.numbers(response), recipe.percent)
    if np.isnan(direct).all():
        raise DataError(f"Column {response!r} is empty: no area has a direct estimate.")
    if recipe.percent:
        _check_percentages(table, response, direct, recipe)
    controlled = given == CENSUS_CONTROLLED
    errors = np.where(np.isnan(direct), np.nan, np.where(controlled, 0.0, given))
    if kind == "lower":
        lower, upper = np.where(controlled, direct, [errors, upper])
        errors = _from_limits(table, direct, lower, upper, recipe)
    elif (negative := errors < 0).any():
        raise DataError(
            f"Column {column!r} has a negative {ERROR_KINDS[str(kind)]} for "
            f"{table.where(negative)}. Correct it. If it is a code for 'not available', empty the "
            "estimate, or give the code as missing (--missing on a command)."
        )
    elif recipe.moe_level is not None:
        errors = errors / ndtri((1 + recipe.moe_level) / 2)
    elif kind == "cv_percent":
        _doubt_fractions(table, str(column), errors)
        errors = np.abs(direct) * errors / 100
    if kind not in (None, "lower", "cv_percent"):
        table.doubt_codes(str(column), np.where(errors > 0, given, np.nan))
    return Published(direct, errors, given, controlled)


def _apart(table: Table, response: str, column: str, upper: str | None) -> tuple[Table, ...]:
    """Return a table each for the estimates, the errors and any upper limits, as bare numbers."""
    cells = table.raw(column)
    shared = [
        table.position(name) == table.position(response) for name in (column, upper or column)
    ]
    if upper is not None and all(shared) and (parts := split_pairs(cells, "interval")):
        ends = split_pairs(parts[1], "limits") or (parts[1], parts[1])
        return tuple(table.with_column(column, part) for part in (parts[0], *ends))
    if any(shared):
        if upper is not None or (parts := split_pairs(cells, "error")) is None:
            raise DataError(f"Column {response!r} cannot be both the response and its error.")
        return table.with_column(column, parts[0]), table.with_column(column, parts[1]), table
    if upper is not None and table.position(upper) == table.position(column):
        if (parts := split_pairs(cells, "limits")) is None:
            raise DataError(
                f"Column {column!r} is given as both limits, but has no pairs such as '20.7-24.9'. "
                "Give the two columns of limits, or give a half-width as moe."
            )
        return table, table.with_column(column, parts[0]), table.with_column(column, parts[1])
    bare = table
    for name in (column,) if upper is None else (column, upper):
        if (inner := without_brackets(cells := table.raw(name))) is not cells:
            bare = bare.with_column(name, inner)
    return table, bare, bare


def _as_shown(table: Table, column: str, values: Array, in_percent: bool) -> Array:
    """Where percentages are asked for, take a workbook's 0.125 for the 12.5% that it shows."""
    return np.where(table.shown_in_percent(column), 100 * values, values) if in_percent else values


def _says_percent(table: Table, column: str) -> bool:
    signs = as_text(table.raw(column)).str.contains("%", regex=False)
    return bool(signs.any() or table.shown_in_percent(column).any())


def _check_percentages(table: Table, response: str, direct: Array, recipe: VarianceRecipe) -> None:
    if recipe.sampling != "poisson" and (outside := (direct < 0) | (direct > 100)).any():
        raise DataError(
            f"With percent, the estimates run from 0 to 100, but column {response!r} has "
            f"{direct[outside][0]:g} for {table.where(outside)}. Correct it, give a code as "
            "missing, or leave percent out."
        )
    matters = recipe.sampling == "binomial" or recipe.smooth == "binomial"
    matters |= recipe.transform in ("logit", "arcsin")
    if matters and np.nanmax(direct) <= 1 and not _says_percent(table, response):
        warn(
            f"With percent, column {response!r} is read as no more than {np.nanmax(direct):g}%. If "
            "it holds shares from 0 to 1, leave percent out.",
            DataWarning,
        )


def _doubt_fractions(table: Table, column: str, cv: Array) -> None:
    cv = cv[cv > 0]
    if len(cv) and np.quantile(cv, 0.75) < 0.75 and not _says_percent(table, column):
        warn(
            f"Column {column!r} is read as coefficients of variation in percent, typically "
            f"{np.median(cv):.2g}%. If they are fractions, multiply them by 100.",
            DataWarning,
        )


def _from_limits(
    table: Table, direct: Array, lower: Array, upper: Array, recipe: VarianceRecipe
) -> Array:
    """Return the standard errors that confidence limits imply.

    That is their distance over 2z, on the model's scale if they are symmetric on that. A limit
    that was cut off at the end of the range says nothing, so the other one is used alone.
    """
    lower, upper = (np.where(np.isin(x, CENSUS_UNAVAILABLE), np.nan, x) for x in (lower, upper))
    slack = 1e-6 * np.abs(direct)
    if (outside := (lower > direct + slack) | (upper < direct - slack)).any():
        j = int(np.argmax(outside))
        raise DataError(
            f"The limits in columns {recipe.lower!r} and {recipe.upper!r} do not enclose the "
            f"estimate of {table.where(outside)}: they are {lower[j]:g} and {upper[j]:g} for "
            f"{direct[j]:g}. Check which is the lower one, and that all three have the same unit."
        )
    below, above = np.maximum(direct - lower, 0), np.maximum(upper - direct, 0)
    skew = _skew(below, above)
    if recipe.transform is not None and (scale := recipe.scale) is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            halves = np.abs(scale.forward(np.array([lower, upper])) - scale.forward(direct))
            halves *= np.sqrt(scale.unit_variance(direct))
        if (own := _skew(*halves)) < skew / 2:
            usable = np.isfinite(halves).all(axis=0) & (halves > 0).all(axis=0)
            (below, above), skew = np.where(usable, halves, [below, above]), own
    if skew > 0.25:
        warn(
            f"The limits in columns {recipe.lower!r} and {recipe.upper!r} lie far from evenly "
            "about the estimates, so their distance gives a poor standard error. Give the "
            "transform on whose scale they are symmetric, such as 'log' or 'logit'.",
            DataWarning,
        )
    half, top = (below + above) / 2, np.nanmax(upper, initial=0)
    if not (lower < 0).any():
        half = np.where(lower == 0, np.maximum(half, above), half)
        half = np.where((upper == top) & (top in (1, 100)), np.maximum(half, below), half)
    return half / ndtri((1 + float(recipe.ci_level or 0)) / 2)


def _skew(below: Array, above: Array) -> float:
    """Return the typical difference of the two halves of an interval, as a share of its length."""
    used = np.isfinite(below + above) & (below + above > 0)
    below, above = below[used], above[used]
    return float(abs(np.median((above - below) / (above + below)))) if used.any() else np.nan


def _without_marginless(
    table: Table, response: str, margins: Table, column: str, errors: Array
) -> Table:
    """Empty the estimates, such as "250,000+", whose margin a US Census code says is unknown."""
    coded = np.isin(errors, CENSUS_UNAVAILABLE)
    if (blank := np.isnan(errors)).any():
        coded[blank] = as_text(margins.raw(column)[blank]).isin(["**", "***"])
    if not coded.any():
        return table
    estimates = Numerals.of(table.raw(response))
    given = coded & ~estimates.missing & ~(estimates.values["."] < -1e8)
    if given.any():
        warn(
            f"Column {column!r} says that no margin of error is available for "
            f"{table.where(given)}. The estimate is not used: the area counts as unsampled.",
            DataWarning,
        )
    return table.with_column(response, table.raw(response).mask(coded))
