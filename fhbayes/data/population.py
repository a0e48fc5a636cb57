"""What is known of the population: its areas, their sizes and the covariates' means."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.data.census import Census
from fhbayes.data.ids import distinct_areas, find_areas, match_areas
from fhbayes.data.model_matrix import ModelFormula, ModelMatrix
from fhbayes.data.survey_design import read_weights
from fhbayes.data.unit_design import Grouping, varies_within
from fhbayes.data.unit_options import CENSUS_OPTIONS, TARGET_OPTIONS
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.limits import MAX_CELLS, check_limit, check_model_size
from fhbayes.reading import Table

_TELLING_RECORDS = 20
"""Fewer records than this may lie far from their population's means by chance."""

NARROW_CELLS = 2**25
_ROUNDING = 1e-5
"""A larger census may have each value rounded, by this many of its column's standard deviations."""

_CHUNK_CELLS = 2**22
_STAND_INS = 1000
"""For how many units a record stands in an area that the population table lacks."""


class Patterns(NamedTuple):
    """The population's model matrix: its distinct rows, and each unit's row and area."""

    X: Array
    pattern: Array
    area: Array

    @classmethod
    def of(cls, census: Census) -> Patterns:
        """Reduce the model matrix of a census."""
        pattern, first = distinct_rows(*census.X.T)
        if census.counts is None:
            return cls(census.X[first], pattern, census.area)
        what = "A logistic model lists the units, and the counts add up to {}"
        check_limit(
            int(census.sizes.sum()), MAX_CELLS // 5, what, "Give the areas' means and size."
        )
        return cls(
            census.X[first], pattern.repeat(census.counts), census.area.repeat(census.counts)
        )


def distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of some columns as they come; also return where each first does."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        own, values = pd.factorize(column + 0)  # Adding 0 turns -0.0 into 0.0.
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Population(NamedTuple):
    """The areas, the records' places in them, the sizes, and the model matrix's means.

    A population that lists or counts its units also has a `census`, which may exclude the records.
    """

    ids: pd.Index
    grouping: Grouping
    N: Array
    means: Array
    census: Census | None = None

    def units(self, matrix: ModelMatrix, *, centred: bool) -> Census | None:
        """Return the units' covariates, if they are known; `centred` as the sample's are."""
        if (census := self.census) is None or not centred:
            return census
        return replace(census, X=_split(census.X, self.means[census.area], _varies(matrix, self)))


@contextmanager
def blaming_population() -> Iterator[None]:
    """Say of bad input inside the block which of the two tables has it."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In the population table: {error}") from None


def describe_population(
    table: Table | None,
    options: Mapping[str, Any],
    sample: Table,
    model: ModelFormula,
    matrix: ModelMatrix,
) -> Population:
    """Take the population in whichever of its forms it comes; check the sample against it."""
    size = options["size"]
    if table is None:
        population = _from_sample(sample, size, matrix)
    elif size is None:
        population = _from_units(table, options, sample, model, matrix)
    else:
        with blaming_population():
            ids, N = _sized_areas(table, size)
        grouping = Grouping.of(match_areas(sample, ids), len(ids))
        with blaming_population():
            means = tabulated_means(model, matrix, sample, grouping, table)
        population = Population(ids, grouping, N, means)
    _check_sizes(population, size)
    if table is None or not _doubt_units(population, matrix):
        _doubt_enumerated_areas(population, matrix)
    return population


def centre(matrix: ModelMatrix, population: Population) -> tuple[Array, Array, tuple[str, ...]]:
    """Split each column that varies within areas into its population mean and the rest.

    Returns the model matrix, its population means and the names: Lyu & Welsh (2022), section 2.
    """
    means, varies = population.means, _varies(matrix, population)
    names = [
        f"{name} (between)" if v else name for name, v in zip(matrix.names, varies, strict=True)
    ]
    names += [f"{matrix.names[j]} (within)" for j in np.flatnonzero(varies)]
    return (
        _split(matrix.X, means[population.grouping.area], varies),
        np.hstack([means, np.zeros((len(means), varies.sum()))]),
        tuple(names),
    )


def _varies(matrix: ModelMatrix, population: Population) -> Array:
    return varies_within(matrix.X, population.grouping.deviations(matrix.X.T).T)


def _split(X: Array, means: Array, varies: Array) -> Array:
    return np.hstack([np.where(varies, means, X), (X - means)[:, varies]])


def _from_sample(sample: Table, size: str | None, matrix: ModelMatrix) -> Population:
    codes, ids = distinct_areas(sample)
    grouping = Grouping.of(codes, len(ids))
    N = np.full(len(ids), np.inf)
    if size is not None:
        sizes = sample.complete_numbers(size)
        if (uneven := grouping.deviations(sizes) != 0).any():
            raise DataError(
                f"Column {size!r} has more than one value in {sample.where(uneven)}. It must "
                "hold the number of units in the area's population, the same in all its records."
            )
        N = grouping.means(sizes)
    return Population(ids, grouping, N, grouping.means(matrix.X.T).T)


def _sized_areas(table: Table, size: str) -> tuple[pd.Index, Array]:
    codes, ids = distinct_areas(table)
    if len(ids) < len(table):
        repeated = table.where(np.bincount(codes)[codes] > 1)
        raise DataError(
            f"Column {table.key!r} has duplicate ids: {repeated}. With size, each area needs one "
            "row. For a table with one row a unit, leave size out."
        )
    return ids, table.complete_numbers(size)


def _from_units(
    table: Table,
    options: Mapping[str, Any],
    sample: Table,
    model: ModelFormula,
    matrix: ModelMatrix,
) -> Population:
    """Read a population with one row a unit, or with one row for each count of like units."""
    excludes, counts = options.get("population_excludes_sample"), None
    with blaming_population():
        codes, ids = distinct_areas(table)
        if "counts" in options:
            counts = _read_counts(table, options["counts"])
        elif len(ids) == len(table):
            raise DataError(
                "Each area has one row, so these seem to be the covariates' means. Name the column "
                "with the areas' numbers of units, as in size='N' (--size on a command)."
            )
    if counts is None and options.keys() & (TARGET_OPTIONS | CENSUS_OPTIONS):
        _doubt_counts(table, model)
    listed = len(ids)
    ids = ids.append(_unlisted(sample, ids)) if excludes else ids
    grouping = Grouping.of(area := match_areas(sample, ids), len(ids))
    check_model_size(len(table), len(matrix.names))
    with blaming_population():
        X = _unit_matrix(table, model, matrix, narrow=bool(options.keys() & TARGET_OPTIONS))
    census = Census(X, codes, counts, len(ids))
    if not excludes:
        return Population(ids, grouping, census.sizes.astype(float), census.means(), census)
    if (unlisted := area >= listed).any():
        w = read_weights(sample, options["weights"]) if "weights" in options else np.ones(len(area))
        counts = np.ceil(_STAND_INS * w / grouping.means(w)[area]).astype(int)
        census = census.with_rows(matrix.X[unlisted], area[unlisted], counts[unlisted], len(ids))
    N, means = census.sizes + grouping.counts, census.means()
    means += (grouping.means(matrix.X.T).T - means) * (grouping.counts / np.maximum(N, 1))[:, None]
    return Population(
        ids, grouping, np.where(np.arange(len(ids)) < listed, N, np.inf), means, census
    )


def _unit_matrix(table: Table, model: ModelFormula, like: ModelMatrix, *, narrow: bool) -> Array:
    """Build the model matrix in chunks. If `narrow`, a large one may have single precision."""
    shape, allowed = (len(table), len(like.names)), _ROUNDING * like.X.std(axis=0)
    X = np.empty(shape, np.float32 if narrow and shape[0] * shape[1] > NARROW_CELLS else float)
    for rows in chunks(*shape, _CHUNK_CELLS):
        part = table if len(X[rows]) == len(X) else replace(table, cells=table.cells.iloc[rows])
        with np.errstate(over="ignore"):
            X[rows] = values = model.model_matrix(part, like=like).X
        if X.dtype != float and (np.abs(X[rows] - values) > allowed).any():
            return _unit_matrix(table, model, like, narrow=False)
    return X


def _doubt_counts(table: Table, model: ModelFormula) -> None:
    used = {name.lower() for name in model.columns}
    for name in ("count", "counts", "freq", "frequency"):
        if table.has(name) and name not in used:
            warn(
                f"The population table has a column {name!r}, but each of its rows is taken as one "
                f"unit. If the column counts units, give counts={name!r} (--counts on a command).",
                DataWarning,
            )


def _read_counts(table: Table, column: str) -> Array:
    counts = table.complete_numbers(column)
    if (bad := (counts < 0) | (counts % 1 != 0) | (counts > 1e12)).any():
        raise DataError(
            f"Column {column!r} has {counts[bad][0]:g} for {table.where(bad)}. A count is the "
            "whole number of units that have the row's covariates: round it, or correct it."
        )
    return counts.astype(np.int64)


def _unlisted(sample: Table, ids: pd.Index) -> pd.Index:
    """Return the sampled areas that the population lacks, and warn of them."""
    _, sampled, positions = find_areas(sample, ids)
    # With no area in common, the ids are spelled differently, which `match_areas` will say.
    lacking = sampled[(positions < 0) & (positions >= 0).any()]
    if len(lacking):
        warn(
            f"The population table lacks {name_areas(lacking)} of the sample. Their records help "
            "to fit the model, and stand in for their population's covariates. They come last in "
            "the results, and their MSEs are too small. If that is a slip, spell the ids alike.",
            DataWarning,
        )
    return lacking


def _check_sizes(population: Population, size: str | None) -> None:
    ids, n, N = population.ids, population.grouping.counts, population.N
    source = "the population table" if size is None else f"column {size!r}"
    if (excess := n > N).any():
        first = np.argmax(excess)
        raise DataError(
            f"The sample is larger than the population in {name_areas(ids[excess])}: "
            f"{n[first]:,} records, but {N[first]:,.10g} units by {source}. Correct the size, "
            "which counts the sampled units too, or remove repeated records."
        )
    if (empty := N < 1).any():
        raise DataError(
            f"By {source}, there is no unit in {name_areas(ids[empty])}. Correct the size, or "
            "delete the row."
        )


def _doubt_units(population: Population, matrix: ModelMatrix) -> bool:
    """Warn if the sample cannot have come from the population, and tell whether that is so."""
    grouping = population.grouping
    sampled = grouping.counts > 0
    for j, name in enumerate(matrix.names):
        x, means = np.ascontiguousarray(matrix.X[:, j]), population.means[:, j]
        if np.ptp(x) == 0:
            continue
        if population.census is None:
            known, odd = means[sampled], _far_above_means(x, means[grouping.area])
        else:
            known = population.census.X[:, j]
            odd = _out_of_range(x, known)
        gap = np.median((means - grouping.means(x))[sampled])
        if odd or (len(x) >= _TELLING_RECORDS and abs(gap) > 4 * x.std()):
            what = "its means in the sampled areas run" if population.census is None else "it runs"
            warn(
                f"The covariate {name!r} runs from {x.min():.4g} to {x.max():.4g} in the sample, "
                f"but in the population table {what} from {known.min():.4g} to {known.max():.4g}. "
                "The estimates are biased unless both tables measure it alike. Check its units, "
                "such as percentages against fractions, or totals against means.",
                DataWarning,
            )
            return True
    return False


def _out_of_range(x: Array, census: Array) -> bool:
    """Tell whether many records lie well outside the census. A zero is the same in any unit."""
    low, high = census.min(), census.max()
    outside = np.abs(x - (low + high) / 2) > 0.6 * (high - low)
    return bool(outside.sum() >= max(5, np.count_nonzero(x) / 4))


def _far_above_means(x: Array, means: Array) -> bool:
    """Tell whether nearly all records dwarf their areas' means.

    A design may favour large units or a rare group, but it seldom leaves out all the small ones.
    """
    positive = x > 0
    if len(x) < _TELLING_RECORDS or x.min() < 0 or (x[positive] == 1).all():
        return False
    factor = 5 if positive.mean() > 0.5 else 30
    return bool(x.mean() > factor * means.mean() and (x <= means)[positive].mean() < 0.1)


def _doubt_enumerated_areas(population: Population, matrix: ModelMatrix) -> None:
    whole = population.grouping.counts == population.N
    if not whole.any():
        return
    gap = np.abs(population.grouping.means(matrix.X.T).T - population.means)
    odd = whole[:, None] & (gap > 0.05 * matrix.X.std(axis=0))
    if odd.any():
        warn(
            f"Every unit is sampled in {name_areas(population.ids[odd.any(axis=1)])}, yet the "
            f"population mean of {matrix.names[np.argmax(odd.any(axis=0))]!r} is not that of the "
            "records. The area's mean is taken from the records; check its size and means.",
            DataWarning,
        )


def tabulated_means(
    model: ModelFormula, matrix: ModelMatrix, sample: Table, grouping: Grouping, table: Table
) -> Array:
    """Return the mean of each column of `matrix` in each area of `table`, (n_areas, p).

    A column is looked up by its name. Failing that, it is worked out from the covariates' means,
    but only if that is right: the mean of log(x) is not the logarithm of the mean of x.
    """
    means = np.full((len(table), len(matrix.names)), np.nan)
    means[:, matrix.terms.get("1", [])] = 1.0
    for j in np.flatnonzero(np.isnan(means[0])):
        spellings = [name for name in _spellings(matrix.names[j], matrix) if table.has(name)]
        if spellings:
            means[:, j] = _read_means(table, spellings[0])
    if (open_columns := np.isnan(means[0])).any():
        derived, right = _derive(model, matrix, sample, grouping, table)
        if (missing := open_columns & ~right).any():
            raise _missing_mean(matrix.names[np.argmax(missing)], model, matrix, table)
        means[:, open_columns] = derived[:, open_columns]
    return means


def _read_means(table: Table, column: str) -> Array:
    values = table.numbers(column)
    if (missing := np.isnan(values)).any():
        raise DataError(
            f"Column {column!r} has no mean for {table.where(missing)}. Fill "
            "it in, or remove the covariate from the formula."
        )
    return values


def _spellings(name: str, matrix: ModelMatrix) -> list[str]:
    """List the names under which a column's mean may stand: `kind_B` does for `C(kind)[T.B]`."""
    for column in matrix.categories:
        for start in (f"C({column})[", f"{column}["):
            if name.startswith(start) and name.count("]") == 1 and name.endswith("]"):
                return [f"{column}_{name[len(start) : -1].removeprefix('T.')}", name]
    return [name]


def _derive(
    model: ModelFormula, matrix: ModelMatrix, sample: Table, grouping: Grouping, table: Table
) -> tuple[Array, Array]:
    """Evaluate the formula at the population's means; say where that works for the sample's."""
    sampled = grouping.counts > 0
    averaged = pd.DataFrame(index=table.ids[sampled])
    for column in model.covariates:
        if column in matrix.categories:
            values = matrix.categories[column]
            usable = not grouping.deviations(pd.factorize(values)[0].astype(float)).any()
            typical = values.groupby(grouping.area).first().array
        else:
            usable, typical = True, grouping.means(sample.numbers(column))[sampled]
        if usable and table.has(column):
            averaged[column] = typical
        else:  # A constant stands in, and the terms that use it then fail the comparison below.
            averaged[column] = typical[0]
            name = table.raw(column).name if table.has(column) else column
            table = replace(table, cells=table.cells.assign(**{str(name): typical[0]}))
    error = (
        model.model_matrix(Table(averaged), like=matrix).X - grouping.means(matrix.X.T).T[sampled]
    )
    size = 1e-9 * np.ptp(matrix.X, axis=0) + 1e-13 * np.abs(matrix.X).max(axis=0)
    return model.model_matrix(table, like=matrix).X, (np.abs(error) <= size).all(axis=0)


def _missing_mean(name: str, model: ModelFormula, matrix: ModelMatrix, table: Table) -> DataError:
    spelling = _spellings(name, matrix)[0]
    if name in model.covariates:
        what = f"the mean of the covariate {name!r}"
    elif spelling != name:
        what = f"the share of the category {name!r}"
    else:
        what = f"the mean of the term {name!r}, which does not follow from the columns it has"
    columns = ", ".join(repr(str(column)) for column in table.cells.columns[:30])
    return DataError(
        f"There is no column with {what}. Add one named {spelling!r}, or give a "
        f"population with one row a unit and no size. The columns are {columns}."
    )
