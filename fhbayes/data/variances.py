"""From a table's column of errors to sampling variances, smoothed if asked."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import expit

from fhbayes.arrays import Array
from fhbayes.data.design import NEGLIGIBLE_RULE, negligible
from fhbayes.data.error_columns import ERROR_KINDS, read_estimates
from fhbayes.data.transforms import IDENTITY, TRANSFORMS, Transform
from fhbayes.errors import DataError, DataWarning, check_level, warn
from fhbayes.reading import Table

SMOOTHERS = ("gvf", "binomial")
COUNTS = ("binomial", "poisson")


def variance_function(D: Array, n: Array) -> Array:
    """Fit the generalized variance function D = a·n^b, and return its value for every area.

    b is the least squares slope of log D on log n over the areas with D > 0. The factor a makes
    their smoothed variances add up to their direct ones, which undoes the bias of the logarithm.

    Examples
    --------
    >>> variance_function(np.array([0.5, 0.25, 0.1, 0.0]), np.array([2.0, 4, 10, 5]))
    array([0.5 , 0.25, 0.1 , 0.2 ])
    """
    used = D > 0
    if used.sum() < 3:
        raise DataError(
            f"smooth='gvf' needs at least 3 areas with a positive variance; there are {used.sum()}."
            " For proportions, smooth='binomial' needs none."
        )
    log_n = np.log(n) - np.log(n[used]).mean()
    varies = np.ptp(n[used]) > 0
    slope = log_n[used] @ np.log(D[used]) / (log_n[used] @ log_n[used]) if varies else 0.0
    shape = np.exp(slope * log_n)
    return shape * (D[used].sum() / shape[used].sum())


def synthetic_means(p: Array, n: Array, Q: Array, *, rates: bool = False) -> Array:
    """Fit a logistic regression of proportions `p` with sizes `n` on the columns of `Q`.

    With `rates` it is a Poisson regression, and `n` the exposures. Each area gains one trial, or
    half an event, at the overall mean, so that the fit stays inside its range even for a category
    in which every value is 0.
    """
    overall = np.average(p, weights=n)
    if not 0 < overall < (np.inf if rates else 1):
        kind = "rate" if rates else "proportion"
        raise DataError(f"Every {kind} is {overall:g}, so no variance can be worked out.")
    added, inverse = (0.5 / overall, np.exp) if rates else (1.0, expit)
    trials, successes = n + added, n * p + overall * added
    coefficients = Q.sum(axis=0) * (np.log(overall) if rates else 0.0)
    for _ in range(100):
        fitted = inverse(Q @ coefficients)
        information = (Q.T * (trials * fitted * (1 if rates else 1 - fitted))) @ Q
        step = np.linalg.solve(information, Q.T @ (successes - trials * fitted))
        largest = np.abs(Q @ step).max()
        coefficients += step / max(1.0, largest / 2)
        if largest < 1e-10:
            return inverse(Q @ coefficients)
    raise DataError(
        "The regression that smooths the variances did not converge. Remove covariates."
    )


@dataclass(frozen=True)
class VarianceRecipe:
    """Which columns give the sampling variances, and how. The fields are those of `AreaData`."""

    variance: str | None = None
    se: str | None = None
    moe: str | None = None
    moe_level: float | None = None
    n: str | None = None
    transform: str | None = None
    smooth: str | None = None
    df: str | float | None = None
    sampling: str | None = None
    size: str | None = None
    lower: str | None = None
    upper: str | None = None
    ci_level: float | None = None
    cv_percent: str | None = None
    percent: bool = False

    def __post_init__(self) -> None:
        for name, choices in (
            ("transform", tuple(TRANSFORMS)),
            ("smooth", SMOOTHERS),
            ("sampling", COUNTS),
        ):
            if (choice := getattr(self, name)) not in (None, *choices):
                raise DataError(f"{name} must be one of {', '.join(choices)}; got {choice!r}.")
        if self.smooth is not None and self.n is None:
            raise DataError(f"smooth={self.smooth!r} needs n, the column of sample sizes.")
        if self.sampling is not None:
            if self.n is None:
                what = (
                    "(effective) numbers of trials" if self.sampling == "binomial" else "exposures"
                )
                raise DataError(f"sampling={self.sampling!r} needs n, the column of {what}.")
            if clash := [k for k in ("transform", "smooth", "df") if getattr(self, k) is not None]:
                raise DataError(
                    f"sampling={self.sampling!r} has a scale and variances of its own. Leave out "
                    f"{clash[0]}."
                )
        if self.df is not None and (self.smooth is not None or self.from_sizes):
            raise DataError(
                "df is for the variances as the survey estimated them, and methods then smooth "
                "those themselves. Leave out df, or else smooth (or n with the arcsin transform)."
            )
        if len({self.lower is None, self.upper is None, self.ci_level is None}) > 1:
            raise DataError(
                "lower, upper and ci_level (--lower, --upper and --ci-level) go together: the two "
                "columns of confidence limits, and their level, such as 0.95."
            )
        given = [kind for kind in ERROR_KINDS if getattr(self, kind) is not None]
        if len(given) > 1 or not (given or self.from_sizes):
            raise DataError(
                "Give exactly one of variance, se and moe, or else cv_percent, or lower with "
                "upper: the sampling variances, standard errors, margins of error, coefficients of "
                "variation or confidence limits of the direct estimates. Records with one row a "
                "unit are for fb.UnitData (--unit-level on a command)."
            )
        if not isinstance(self.percent, bool | np.bool_):
            raise DataError(f"percent must be True or False; got {self.percent!r}.")
        if (self.moe is None) != (self.moe_level is None):
            raise DataError(
                "moe and moe_level (--moe and --moe-level) go together: a margin of error needs "
                "its confidence level, which is 0.9 for US Census data."
            )
        for name in ("moe_level", "ci_level"):
            if getattr(self, name) is not None:
                check_level(getattr(self, name), name)

    @property
    def kind(self) -> str | None:
        """Which of the `ERROR_KINDS` is given."""
        return next((kind for kind in ERROR_KINDS if getattr(self, kind) is not None), None)

    @property
    def column(self) -> str | None:
        """The column of errors."""
        return None if self.kind is None else getattr(self, self.kind)

    @property
    def whole(self) -> float:
        """A share of all, in the unit of the data."""
        return 100.0 if self.percent else 1.0

    @property
    def scale(self) -> Transform | None:
        """The map from the original scale to the model's, if they differ."""
        if self.transform is None:
            return IDENTITY.in_percent() if self.percent and self.sampling else None
        transform = TRANSFORMS[self.transform]
        return transform.in_percent() if self.percent and self.transform != "log" else transform

    @property
    def from_sizes(self) -> bool:
        """Whether the variances follow from effective sample sizes alone."""
        arcsin = self.transform == "arcsin" and self.n is not None and self.smooth is None
        return arcsin or self.smooth == "binomial" or self.sampling is not None


@dataclass(frozen=True)
class Survey:
    """What the table says of each area, on the original scale; NaN where it is not sampled.

    `variance` is also NaN where it is left to be worked out from `n`. `controlled` marks the
    estimates that a US Census code declares free of sampling error. `errors` has the
    numbers of the column of errors, also where there is no estimate.
    """

    direct: Array
    variance: Array
    n: Array | None
    controlled: Array
    errors: Array
    df: Array | None = None
    N: Array | None = None

    @property
    def sampled(self) -> Array:
        return ~np.isnan(self.direct)

    @cached_property
    def has_error(self) -> Array:
        """Where the variance is positive, and by more than a rounding error."""
        return (self.variance > 0) & ~negligible(self.variance, self.direct)


def read_survey(table: Table, response: str, recipe: VarianceRecipe) -> Survey:
    """Read and check the direct estimates, their errors and the sample sizes."""
    direct, errors, given, controlled = read_estimates(table, response, recipe)
    df = None if recipe.df is None else _read_df(table, recipe.df, direct, controlled)
    missing = np.isnan(errors) & ~np.isnan(direct) & (df != 0)
    if missing.any() and recipe.smooth is None and not recipe.from_sizes:
        column = recipe.column if np.isnan(given[missing]).any() else recipe.upper
        raise DataError(
            f"Column {column!r} has no {ERROR_KINDS[str(recipe.kind)]} for {table.where(missing)}. "
            "Fill it in, empty the estimate to treat the area as unsampled, or smooth the "
            "variances."
        )
    with np.errstate(over="ignore"):
        variance = errors if recipe.kind == "variance" else errors**2
        if (huge := np.isinf(variance + direct**2)).any():
            raise DataError(f"The values of {table.where(huge)} are too large. Use a larger unit.")
    n = None if recipe.n is None else _read_sizes(table, recipe, ~np.isnan(direct))
    N = None if recipe.size is None else _read_population_sizes(table, recipe.size, direct, n)
    return Survey(direct, variance, n, controlled, given, df, N)


def _read_df(table: Table, given: str | float, direct: Array, controlled: Array) -> Array:
    if not isinstance(given, str) and (isinstance(given, bool) or not isinstance(given, Real)):
        raise DataError(f"df must be a column's name or one number; got {given!r}.")
    if isinstance(given, str) and table.has(given):
        df = table.numbers(given)
    elif less := re.fullmatch(r"(.+?) *- *(\d+)", str(given)):
        df = np.maximum(table.numbers(less[1]) - int(less[2]), 0)
    elif np.isnan(number := pd.to_numeric(given, errors="coerce")):
        df = table.numbers(str(given))
    else:
        df = np.full(len(table), float(number))
    df = np.where(controlled, np.inf, df)
    if (bad := ~np.isnan(direct) & ~(df >= 0)).any():
        raise DataError(
            f"df={given!r} is missing or negative for {table.where(bad)}. Give the area's sampled "
            "clusters less its strata, or 0 if its variance cannot be estimated."
        )
    return np.where(np.isnan(direct), 0.0, df)


def _read_population_sizes(table: Table, column: str, direct: Array, n: Array | None) -> Array:
    N = table.complete_numbers(column)
    least = 0 if n is None else np.where(np.isnan(direct), 0, n)
    if (bad := (N <= 0) | (least > N * (1 + 1e-9))).any():
        raise DataError(
            f"Column {column!r} has a population size that is not positive, or is below the sample "
            f"size, for {table.where(bad)}. Correct it."
        )
    return N


def with_usable_variances(D: Array, survey: Survey, sizes: Array | None) -> tuple[Array, Array]:
    """Replace each estimated variance that is missing or 0 by the typical one for the area's size.

    A variance of 0 marks a census only if the sample is the whole population, or df is infinite.
    The second array marks the variances that are estimates on some degrees of freedom.
    """
    assert survey.df is not None
    usable = (survey.df > 0) & survey.has_error & (D > 0)
    if not usable.any():
        raise DataError(
            "No area has a positive variance on at least one degree of freedom, so the sampling "
            "variances cannot be estimated. Merge areas, or fit the records by a unit-level model."
        )
    left = 1.0 if survey.N is None or survey.n is None else np.maximum(1 - survey.n / survey.N, 0)
    shape = np.broadcast_to(left / (1.0 if sizes is None else np.fmax(sizes, 1)), D.shape)
    census = (shape == 0) | (np.isinf(survey.df) & ~usable)
    typical = shape * D[usable & ~census].sum() / (shape[usable & ~census].sum() or 1.0)
    return np.where(census, 0.0, np.where(survey.has_error & (D > 0), D, typical)), usable


def _read_sizes(table: Table, recipe: VarianceRecipe, sampled: Array) -> Array:
    n = table.numbers(str(recipe.n))
    needed = recipe.smooth is not None or recipe.from_sizes
    if (bad := sampled & (~(n > 0) if needed else n < 0)).any():
        raise DataError(
            f"Column {recipe.n!r} has no positive sample size for {table.where(bad)}. Fill it in, "
            "or empty the estimate to treat the area as unsampled."
        )
    return n


def count_variances(
    direct: Array, n: Array, Q: Array, rates: bool, where: Callable[[Array], str]
) -> Array:
    """Return the binomial or Poisson variances at the means of a regression without effects."""
    if not rates:
        _check_proportions(direct, "sampling", where)
    elif (negative := direct < 0).any():
        raise DataError(f"A Poisson rate cannot be negative: see {where(negative)}.")
    sampled, mean = ~np.isnan(direct), np.full(len(direct), np.nan)
    mean[sampled] = synthetic_means(direct[sampled], n[sampled], Q, rates=rates)
    return mean * (1 if rates else 1 - mean) / n


def _check_proportions(direct: Array, option: str, where: Callable[[Array], str]) -> None:
    if (outside := (direct < 0) | (direct > 1)).any():
        raise DataError(
            f"{option}='binomial' needs proportions from 0 to 1: see {where(outside)}. Divide "
            "percentages by 100 or give percent=True (--percent on a command); divide counts by n."
        )


def model_variances(survey: Survey, recipe: VarianceRecipe, table: Table, Q: Array) -> Array:
    """Return D on the model's scale. `Q` spans the covariates of the sampled areas."""
    sampled, direct = survey.sampled, survey.direct
    at, variance, whole = direct, survey.variance, recipe.whole
    if recipe.sampling is not None:
        assert survey.n is not None
        rates = recipe.sampling == "poisson"
        variance = whole**2 * count_variances(direct / whole, survey.n, Q, rates, table.where)
    elif recipe.smooth == "binomial":
        assert survey.n is not None
        _check_proportions(direct / whole, "smooth", table.where)
        at = np.full(len(direct), np.nan)
        at[sampled] = whole * synthetic_means(direct[sampled] / whole, survey.n[sampled], Q)
        variance = at * (whole - at) / survey.n
    with np.errstate(divide="ignore", invalid="ignore"):
        D = variance / scale.unit_variance(at) if (scale := recipe.scale) else variance
        D = np.where(np.isfinite(D), D, np.nan)
        if survey.n is not None and recipe.smooth == "gvf":
            # The logarithm of a rounding error would decide the slope.
            if (rounded := (D > 0) & ~survey.has_error).any():
                warn(
                    f"The sampling variance of {table.where(rounded)} in column {recipe.column!r} "
                    f"is of rounding size ({NEGLIGIBLE_RULE}), so it counts as 0 and is left out "
                    "of the variance function. Write 0 there to confirm this.",
                    DataWarning,
                )
                D[rounded] = 0.0
            D[sampled] = variance_function(D[sampled], survey.n[sampled])
        elif survey.n is not None and recipe.transform == "arcsin":
            D = 1 / (4 * survey.n)
    D[survey.controlled] = 0.0
    if (undefined := sampled & np.isnan(D)).any() and survey.df is None:
        raise DataError(
            f"The variance of {table.where(undefined)} cannot be carried to the "
            f"{recipe.transform} scale, as the estimate lies at the end of its range. Give n, "
            "the column of effective sample sizes, with the arcsin transform."
        )
    return D
