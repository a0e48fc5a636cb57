"""How the rows of area-level data are related: by region, over time, and as neighbours."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fhbayes.arrays import Array, read_only
from fhbayes.data.ids import in_period
from fhbayes.data.neighbours import read_neighbours
from fhbayes.data.periods import period_steps
from fhbayes.errors import DataError
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text


@dataclass(frozen=True, eq=False)
class Relations:
    """The region, the period and the neighbours of each row, as far as the data give them.

    Attributes
    ----------
    area : (n_rows,) array of int
        The position of each row's area among the distinct areas, in the order in which they come.
    period : (n_rows,) array of int
        In a panel, the steps from the first period.
    region : (n_rows,) array of int
        The position of each row's region, in the order in which the regions come.
    neighbours : (n_areas, n_areas) sparse array
        The weight of each neighbour, in the rows, as it was given. The diagonal is 0.
    error_correlation : tuple of float
        Of an area's sampling errors, at the lags 1, 2, ...; empty if they are independent.
    keywords : mapping
        The keywords of `AreaData` that gave all this, as Python code.
    """

    area: Array | None = None
    period: Array | None = None
    region: Array | None = None
    neighbours: Any = None
    error_correlation: tuple[float, ...] = ()
    keywords: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: Table,
        region: str | None = None,
        error_correlation: float | Sequence[float] | None = None,
        neighbours: Any = None,
    ) -> Relations:
        """Read and check what the keywords of `AreaData` name."""
        lags = _lags(error_correlation, table.time)
        if region is None and table.time is None and neighbours is None:
            return UNRELATED
        area, ids = table.ids.get_level_values(0).factorize()
        given = {"region": region, "time": table.time, "error_correlation": list(lags)}
        keywords = {name: repr(value) for name, value in given.items() if value}
        if neighbours is not None:
            is_file = isinstance(neighbours, str | os.PathLike) and "{" not in str(neighbours)
            keywords["neighbours"] = repr(Path(neighbours).name) if is_file else "neighbours"
        period = None if table.time is None else period_steps(table.column(table.time), table.time)
        return cls(
            read_only(area, np.intp),
            None if period is None else read_only(period, np.intp),
            None if region is None else read_only(_regions(table, region, area), np.intp),
            None if neighbours is None else read_neighbours(neighbours, ids, table.account.options),
            lags,
            keywords,
        )

    def with_independent_errors(self) -> Relations:
        """Return the same relations, but for the correlation of the sampling errors."""
        keywords = {k: code for k, code in self.keywords.items() if k != "error_correlation"}
        return replace(self, error_correlation=(), keywords=keywords)

    def pairs(self, lag: int, rows: Array) -> tuple[Array, Array]:
        """Return the positions among the marked `rows` of all pairs that are `lag` steps apart."""
        assert self.area is not None
        assert self.period is not None
        place = (self.area * (self.period.max() + lag + 1) + self.period)[rows]
        later = pd.Index(place).get_indexer(place + lag)
        return np.flatnonzero(later >= 0), later[later >= 0]

    def error_correlations(self, sampled: Array) -> Any:
        """Return the sparse correlation matrix of the sampled rows' errors."""
        matrix = sparse.eye_array(int(sampled.sum()), format="csr")
        for lag, value in enumerate(self.error_correlation, start=1):
            pairs = self.pairs(lag, sampled)
            half = sparse.csr_array((np.full(len(pairs[0]), value), pairs), matrix.shape)
            matrix = matrix + half + half.T
        return matrix.tocsr()

    def error_power(self, sampled: Array, power: float) -> Any:
        """Return a symmetric power of `error_correlations`, such as its inverse or its root."""
        if not self.error_correlation:
            return self.error_correlations(sampled)
        key = (power, sampled.tobytes())
        if key not in self._powers:
            parts = []
            for rows, values, axes in self._spectra(sampled):
                block, size = axes * values**power @ axes.T, rows.shape[1]
                ends = np.repeat(rows, size, axis=1).ravel(), np.tile(rows, size).ravel()
                parts.append((np.tile(block.ravel(), len(rows)), *ends))
            entries, i, j = map(np.concatenate, zip(*parts, strict=True))
            self._powers[key] = sparse.csr_array((entries, (i, j)))
        return self._powers[key]

    def correlate(self, z: Array, sampled: Array) -> Array:
        """Give rows of independent errors of the sampled rows their correlation."""
        return z @ self.error_power(sampled, 0.5) if self.error_correlation else z

    def sum_variances(self, weights: Array, D: Array, sampled: Array) -> Array:
        """Return the variance of each row of `weights` times errors with the variances `D`."""
        if not self.error_correlation:
            return weights**2 @ D
        return (self.correlate((weights * np.sqrt(D))[:, sampled], sampled) ** 2).sum(axis=1)

    def error_log_determinant(self, sampled: Array) -> float:
        """Return the log determinant of `error_correlations`."""
        if not self.error_correlation:
            return 0.0
        return sum(len(rows) * np.log(values).sum() for rows, values, _ in self._spectra(sampled))

    def check_errors(self, sampled: Array, counts: str | None) -> None:
        """Refuse a correlation of the errors that is impossible, or that has no place."""
        if not self.error_correlation:
            return
        if counts is not None:
            raise DataError(
                f"error_correlation needs normal sampling errors, and cannot go with sampling="
                f"{counts!r}. Leave one of them out; shares can be fitted with transform='arcsin'."
            )
        if min(values.min() for _, values, _ in self._spectra(sampled)) < 1e-6:
            raise DataError(
                f"No series of sampling errors this long has the correlations "
                f"{list(self.error_correlation)} at its first lags and 0 beyond. Give the "
                "correlations at further lags too: one at lag 1 alone must be below about 0.5."
            )

    def size(self, n_rows: int) -> str:
        """Give the number of areas, and of periods in a panel."""
        if self.area is None or self.period is None:
            return f"{n_rows:,} area{'s' * (n_rows != 1)}"
        areas, periods = int(self.area.max()) + 1, len(np.unique(self.period))
        gaps = f" ({n_rows:,} rows)" * (n_rows != areas * periods)
        return f"{UNRELATED.size(areas)} in {periods:,} period{'s' * (periods != 1)}{gaps}"

    def remarks(self) -> list[str]:
        """Count the regions and the neighbours."""
        remarks = [] if self.region is None else [f"{self.region.max() + 1:,} regions"]
        if self.neighbours is not None:
            n_pairs = (self.neighbours + self.neighbours.T).nnz // 2
            remarks.append(f"{n_pairs:,} pairs of neighbours")
        return remarks

    def numbers(self) -> list[Array]:
        """Return all the numbers that a fit may depend on."""
        found = [x for x in (self.area, self.period, self.region) if x is not None]
        found += [np.array(self.error_correlation)] * bool(self.error_correlation)
        return found + list(self._edges() or ())

    def to_state(self) -> dict[str, Any]:
        """Return what `from_state` needs, for storage."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"neighbours": self._edges()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Relations:
        """Rebuild stored relations."""
        edges, size = state["neighbours"], state["area"].max() + 1
        matrix = edges and sparse.csr_array((edges[2], edges[:2]), (size, size))
        return cls(**{**state, "neighbours": matrix})

    def _edges(self) -> tuple[Array, Array, Array] | None:
        if self.neighbours is None:
            return None
        edges = self.neighbours.tocoo()
        return edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data

    @cached_property
    def _powers(self) -> dict[tuple[float, bytes], Any]:
        return {}

    def _spectra(self, sampled: Array) -> list[tuple[Array, Array, Array]]:
        """Group the areas by their sampled periods: give the rows, eigenvalues and eigenvectors."""
        assert self.area is not None
        assert self.period is not None
        area, period = self.area[sampled], self.period[sampled]
        order, series = np.lexsort([period, area]), dict[bytes, list[Array]]()
        for rows in np.split(order, np.flatnonzero(np.diff(area[order])) + 1):
            series.setdefault(np.diff(period[rows]).tobytes(), []).append(rows)
        by_lag = np.concatenate([[1.0], self.error_correlation, np.zeros(period.max() + 1)])
        return [
            (np.array(rows), *np.linalg.eigh(by_lag[np.abs(times[:, None] - times)]))
            for rows in series.values()
            for times in [period[rows[0]]]
        ]


UNRELATED = Relations()


def relations_of(data: object) -> Relations:
    """Return the relations of any data; records have none."""
    return getattr(data, "relations", UNRELATED)


def as_panel(table: Table, time: str | None) -> Table:
    """Return the table with ids of area and period, if there is a column `time`."""
    if time is None:
        return table
    if table.key is None and (table.from_file or table.ids.is_unique):
        raise DataError("With time, also name the column of ids as area, to join its periods.")
    periods = table.column(time)
    table.check_complete(time, (periods.isna() | (as_text(periods) == "")).to_numpy(bool))
    return replace(table, time=time)


def _regions(table: Table, column: str, area: Array) -> Array:
    names = as_text(table.labels(column))
    table.check_complete(column, (names == "").to_numpy(bool))
    region, distinct = pd.factorize(names)
    spellings = pd.Series(distinct).str.casefold().str.split().str.join(" ")
    if (twice := spellings.duplicated(keep=False).to_numpy()).any():
        twins = np.flatnonzero(spellings == spellings[twice].iloc[0])[:2]
        raise DataError(
            f"Column {column!r} has both {distinct[twins[0]]!r} and {distinct[twins[1]]!r}: see "
            f"{table.where(region == twins[1])}. Spell them alike if they are one region."
        )
    if (moved := region != region[np.unique(area, return_index=True)[1]][area]).any():
        raise DataError(
            f"Column {column!r} changes over time for {table.where(moved)}. Give each area one "
            "region in all periods."
        )
    return region


def _lags(given: float | Sequence[float] | None, time: str | None) -> tuple[float, ...]:
    if given is None:
        return ()
    try:
        lags = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        lags = np.array([np.nan])
    if lags.ndim > 1 or not (np.abs(lags) < 1).all():
        raise DataError(
            "error_correlation must be a number between -1 and 1, or a list of them for the lags "
            f"1, 2, ...; got {given!r}."
        )
    if time is None:
        raise DataError("error_correlation is between periods. Name their column as time.")
    return tuple(np.trim_zeros(lags, "b").tolist())


def one_period(data: Any, time: object = None) -> tuple[Array, object]:
    """Mark the rows of a period, by default the last, and name it. Without periods, mark all."""
    if (periods := relations_of(data).period) is None:
        if time is not None:
            raise DataError("These data are no panel, so leave time out.")
        return np.ones(len(data.ids), bool), None
    time = data.ids[periods.argmax()][1] if time is None else time
    return in_period(data.ids, time), time
