"""A population that lists or counts its units, and a check of the records against it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fhbayes.arrays import Array, chunks
from fhbayes.data.survey_design import SurveyDesign
from fhbayes.data.unit_design import Grouping, UnitDesign
from fhbayes.errors import DataWarning, warn
from fhbayes.reading import Table

_FALSE_ALARM = 0.001
_LEAST_DISTANCE = 0.05
"""A large survey can show a smaller gap between two distribution functions, but it is harmless."""


@dataclass(frozen=True, eq=False)
class Census:
    """The units whose response is to be predicted.

    Attributes
    ----------
    X : (n_rows, p) array
        In a large census, of single precision.
    area : (n_rows,) array of int
    counts : (n_rows,) array of int, or None if each row is one unit
    """

    X: Array
    area: Array
    counts: Array | None
    n_areas: int

    @cached_property
    def rows(self) -> Grouping:
        """The rows by area."""
        return Grouping.of(self.area, self.n_areas)

    @cached_property
    def sizes(self) -> Array:
        """The number of units in each area."""
        return np.bincount(self.area, self.counts, self.n_areas).astype(np.int64)

    def means(self) -> Array:
        """Return the areas' means of `X`, one column at a time to bound the memory."""
        means = np.array([self.rows.means(x.astype(float)) for x in self.X.T])
        for x, mean in zip(self.X.T, means, strict=True) if self.counts is not None else ():
            mean += self.rows.sums((x - mean[self.area]) * self.counts) / np.maximum(self.sizes, 1)
        return means.T

    def times(self, beta: Array) -> Array:
        """Return `X @ beta`, without a copy of all of `X` in double precision."""
        n, p = self.X.shape
        return np.concatenate([self.X[rows] @ beta for rows in chunks(n, p, 2**20)])

    def by_area(self) -> Iterator[tuple[Array, Array]]:
        """Yield each area's rows of `X`, with their counts."""
        for rows in self.rows.members():
            yield (
                self.X[rows].astype(float, copy=False),
                np.ones(len(rows), int) if self.counts is None else self.counts[rows],
            )

    def with_rows(self, X: Array, area: Array, counts: Array, n_areas: int) -> Census:
        """Return this census with further rows."""
        own = np.ones(len(self.X), int) if self.counts is None else self.counts
        return Census(
            np.vstack([self.X, X], dtype=self.X.dtype),
            np.append(self.area, area),
            np.append(own, counts),
            n_areas,
        )

    def compare(
        self, design: UnitDesign, survey: SurveyDesign | None, records: Table
    ) -> pd.DataFrame:
        """Test whether each covariate has the same distribution in the records as here.

        A record is set against the census of its own area, so the allocation of the sample plays
        no part. `distance` is the largest gap between the distribution functions at nine cuts.
        """
        area, cluster = design.grouping.area, None if survey is None else survey.cluster
        w = np.ones(len(area)) if survey is None else survey.weights
        w = w * (np.isfinite(design.N) & (self.sizes > 0))[area]
        w, rows, amounts = w / (w.sum() or 1.0), {}, {}
        if cluster is None:
            cluster = np.arange(len(area))
        for name, x, known in self._covariates(design, records):
            some = np.append(known[:: len(known) // 10_000 + 1], x)
            cuts = np.unique(np.quantile(some, np.linspace(0.1, 0.9, 9), method="lower"))
            cell = self.area * (len(cuts) + 1) + np.searchsorted(cuts, known)
            cells = np.bincount(cell, self.counts, self.n_areas * (len(cuts) + 1))
            below = cells.reshape(self.n_areas, -1).cumsum(axis=1)[area, :-1]
            shares = below / np.maximum(self.sizes, 1)[area, None]
            gaps = w[:, None] * ((x[:, None] <= cuts) - shares)
            gap = gaps.sum(axis=0)
            spread = [
                np.sum(np.bincount(cluster, each) ** 2) for each in (gaps - np.outer(w, gap)).T
            ]
            variance = np.maximum(spread, w**2 @ (shares * (1 - shares))) + 1e-20
            p_value = min(2 * len(cuts) * ndtr(-np.max(np.abs(gap) / np.sqrt(variance))), 1.0)
            totals = np.bincount(self.area, known * (1 if self.counts is None else self.counts))
            means = (
                np.append(totals, np.zeros(self.n_areas))[area] / np.maximum(self.sizes, 1)[area]
            )
            absent = np.ptp(known) == 0 and np.ptp(x[w > 0] if w.any() else 0) > 0
            if not absent and (rescaled := _rescaled(x, known, means, w, cluster)) < 1:
                p_value, amounts[name] = min(p_value, rescaled), rescaled
            rows[name] = w @ x, w @ means, np.abs(gap).max(), 0.0 if absent else p_value
        columns = ["sample_mean", "population_mean", "distance", "p_value"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns, float).rename_axis(
            "covariate"
        )
        clear = (table["p_value"] * len(table) < _FALSE_ALARM) & (
            table["distance"] > _LEAST_DISTANCE
        )
        clear |= table.index.isin([k for k, p in amounts.items() if p * len(table) < _FALSE_ALARM])
        return table.assign(differs=clear | (table["p_value"] == 0) & (table["distance"] > 0))

    def _covariates(self, design: UnitDesign, records: Table) -> Iterator[tuple[str, Array, Array]]:
        """Yield the columns that vary, and the reference level of each factor of three or more."""
        factors: dict[str, list[int]] = {}
        for j, name in enumerate(design.names):
            if np.ptp(design.X[:, j]):
                yield name, design.X[:, j].astype(self.X.dtype), np.ascontiguousarray(self.X[:, j])
            if name.count("[T.") == 1 and ":" not in name.partition("[T.")[0] and name[-1] == "]":
                factors.setdefault(name.partition("[T.")[0], []).append(j)
        for name, columns in factors.items():
            if len(columns) > 1:
                others = np.isin(range(design.p), columns)
                x, known = 1 - design.X @ others, 1 - self.times(others)
                column = name.removeprefix("C(").split(",")[0].removesuffix(")").strip("`")
                level = records.raw(column).iloc[np.argmax(x)] if records.has(column) else "other"
                yield f"{name}[{level}]", x, known


def _rescaled(x: Array, known: Array, means: Array, w: Array, cluster: Array) -> float:
    """Test the mean of an amount that is over twice as large in one table; otherwise return 1.

    An amount that few units have, such as rent, can be in other units and still move no decile.
    """
    low, high = sorted([w @ x, w @ means])
    if x.min() != 0 or x.max() == 1 or not high > 2 * low:
        return 1.0
    gaps = w * (x - means)
    own = np.sum(np.bincount(cluster, gaps - w * gaps.sum()) ** 2)
    variance = max(own, w @ w * known.var(dtype=float))
    return float(2 * ndtr((low - high) / np.sqrt(variance + 1e-300)))


def doubt_covariates(table: pd.DataFrame, survey: SurveyDesign | None) -> None:
    """Warn of the covariates that differ by `Census.compare`."""
    if (differing := table[table["differs"]].sort_values("distance", ascending=False)).empty:
        return
    listed = "; ".join(
        f"{name!r} has the mean {row['sample_mean']:.4g} in the sample and "
        f"{row['population_mean']:.4g} in the population, and the distribution functions are up to "
        f"{row['distance']:.2f} apart"
        for name, row in differing.head(3).iterrows()
    )
    weights = (
        "" if survey and survey.columns.weights else " If the design explains it, give weights."
    )
    warn(
        f"The sample and the population differ in {len(differing)} covariate(s): {listed}. The "
        "estimates are biased unless both tables define and code a covariate alike, with the same "
        f"categories. Check that, or remove it from the formula.{weights}",
        DataWarning,
    )
