"""The sampling variances of covariates that are survey estimates themselves."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fhbayes.arrays import Array, read_only
from fhbayes.data.design import Design
from fhbayes.data.formula import columns_of, parse
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.reading import Table
from fhbayes.reading.cells import CENSUS_CONTROLLED


def checked_mapping(given: Any, sampling: str) -> dict[str, str]:
    """Return the keyword `covariate_variances`, or refuse it for data of this sampling model."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(x, str) for x in sum(given.items(), ()))):
        raise DataError(
            "covariate_variances must map each covariate that has a sampling error to the column "
            f"of its variance, as in {{'x': 'var_x'}}; got {given!r:.60}."
        )
    if given and sampling == "correlated":
        raise DataError(
            "No method allows for both covariate_variances and error_correlation. Leave out the "
            "one that matters less; with time alone, the errors of all rows are independent."
        )
    if given and sampling not in ("known", "estimated"):
        raise DataError(
            "covariate_variances needs normal sampling errors, and cannot go with sampling="
            f"{sampling!r}. In its place, fit shares with transform='arcsin' and n, or rates with "
            "transform='log' and their standard errors."
        )
    return dict(given)


def covariate_errors(
    given: Mapping[str, str], formula: str, table: Table, design: Design
) -> Array | None:
    """Return the error variance of each cell of the model matrix; None if all are 0.

    A covariate that the formula leaves out is passed over, so one mapping serves many formulas.
    """
    C, taken = np.zeros(design.X.shape), set()
    for covariate, column in given.items():
        table.position(column)
        if (j := _coefficient(covariate, formula, table, design)) is None:
            continue
        if j in taken:
            raise DataError(f"covariate_variances names {design.names[j]!r} twice. Keep one.")
        taken.add(j)
        C[:, j] = _variances(table, column, covariate)
        if np.median(C[:, j]) > design.X[:, j].var(ddof=1):
            warn(
                f"Most variances in column {column!r} exceed that of {covariate!r} between the "
                "areas, so the covariate would be all noise. Check that they are variances, in the "
                "covariate's squared units; if they are, remove it from the formula.",
                DataWarning,
            )
    return read_only(C) if C.any() else None


def _coefficient(covariate: str, formula: str, table: Table, design: Design) -> int | None:
    """Find the one column of the model matrix that a covariate, or a term, enters."""

    def columns(terms: Iterable[Any]) -> set[int]:
        names = (name for term in terms for f in term.factors for name, _ in columns_of(f))
        return {table.position(name) for name in names if table.has(name)}

    response, terms = parse(formula)
    if table.has(covariate) or "(" not in covariate:
        own = {table.position(covariate)}
        if own == {table.position(response.expr)}:
            raise DataError(f"covariate_variances names the response {covariate!r}. Remove it.")
        matches = [table.has(x) and {table.position(x)} == own for x in design.names]
    else:
        written = parse(f"y ~ 0 + {covariate}")[1]
        if not (own := columns(written)):
            table.position(covariate)
        matches = [[x] == [str(term) for term in written] for x in design.names]
    if not (using := [str(term) for term in terms if columns([term]) & own]):
        return None
    if len(using) > 1 or not any(matches):
        raise DataError(
            f"{covariate!r} is measured with error, so it must enter the formula once, by itself "
            f"and as a number; it is in {', '.join(using)}. For a function such as log(x), name "
            "that term in covariate_variances, with a column of its own variance (that of x over "
            "x squared)."
        )
    return matches.index(True)


def _variances(table: Table, column: str, covariate: str) -> Array:
    if table.has(covariate) and table.position(covariate) == table.position(column):
        raise DataError(f"Column {column!r} cannot be both a covariate and its variance.")
    values = np.where(table.coded_numbers(column) == CENSUS_CONTROLLED, 0.0, table.numbers(column))
    if (bad := ~((values >= 0) & (values < 1e200))).any():
        raise DataError(
            f"Column {column!r} has a missing, negative or huge variance for {table.where(bad)}. "
            f"Every area needs one, sampled or not: give 0 where {covariate!r} is exact."
        )
    return values
