"""Everything about unit-level data but the response, and the statistics that are sufficient.

The nested error model splits into independent parts: the m area means, with variances
σ_α² + σ_e²/n_i; a few within-area contrasts that carry the slopes, with variance σ_e²; and a
sum of squares that is σ_e²·χ². After one pass over the units, no fit sees them again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fhbayes.arrays import Array, read_only
from fhbayes.data.design import RANK_TOLERANCE, Basis
from fhbayes.errors import DataError


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which area each unit is in. Units lie along the last axis of the arrays it takes.

    Attributes
    ----------
    area : (n_units,) array of int
        The position of each unit's area.
    counts : (n_areas,) array of int
        The number of units in each area, which may be 0.

    Examples
    --------
    >>> Grouping.of(np.array([2, 0, 2]), 3).means(np.array([1.0, 5.0, 3.0]))
    array([5., 0., 2.])
    """

    area: Array
    counts: Array
    _order: Array
    _starts: Array

    @classmethod
    def of(cls, area: Array, n_areas: int) -> Grouping:
        """Group units by the positions of their areas."""
        counts = np.bincount(area, minlength=n_areas)
        starts = (np.cumsum(counts) - counts)[counts > 0]
        order = np.argsort(area.astype(np.min_scalar_type(n_areas)), kind="stable")
        return cls(read_only(area, np.intp), read_only(counts, np.intp), order, starts)

    def sums(self, values: Array) -> Array:
        """Add up each area's values; an area without units gets 0."""
        return self._spread(
            np.add.reduceat(values.take(self._order, axis=-1), self._starts, axis=-1)
        )

    def means(self, values: Array) -> Array:
        """Average each area's values; an area without units gets 0.

        The mean of equal values is that value exactly.
        """
        first = self._spread(values[..., self._order[self._starts]])
        return first + self.sums(values - first.take(self.area, axis=-1)) / np.maximum(
            self.counts, 1
        )

    def deviations(self, values: Array) -> Array:
        """Take its area's mean off each value."""
        return values - self.means(values).take(self.area, axis=-1)

    def members(self) -> list[Array]:
        """Return the positions of each area's units."""
        return np.split(self._order, np.cumsum(self.counts)[:-1])

    def _spread(self, filled: Array) -> Array:
        result = np.zeros((*filled.shape[:-1], len(self.counts)))
        result[..., self.counts > 0] = filled
        return result


NO_SPREAD = (
    "The covariates fit the response exactly within areas, so the error variance is 0. Check "
    "that the response is each unit's own value, and that no covariate is made from it."
)
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Statistics:
    """The sufficient statistics of a batch of responses, once a regression is taken off.

    Attributes
    ----------
    start : (n_rows, p) array
        The coefficients that were taken off, in the design's basis.
    means : (n_rows, m) array
        What is left of the means of the sampled areas.
    contrasts : (n_rows, p_within) array
        What is left along `UnitDesign.within`.
    squares : (n_rows,) array
        The within-area sum of squares that no slope explains; 0 if it is mere rounding.
    """

    start: Array
    means: Array
    contrasts: Array
    squares: Array

    def __getitem__(self, rows: slice | Array) -> Statistics:
        return Statistics(
            self.start[rows], self.means[rows], self.contrasts[rows], self.squares[rows]
        )


@dataclass(frozen=True, eq=False)
class UnitDesign:
    """Covariates, areas and sizes, decomposed once and shared by every refit.

    Coefficients b are those of an orthonormal basis of the columns of `X`, turned so that the
    within-area cross-products are diagonal.

    Attributes
    ----------
    X : (n_units, p) array
        The model matrix of the sampled units.
    X_sample, X_population : (n_areas, p) arrays
        Its means in the sample (zeros where there is none) and in the population.
    names : tuple of str
    grouping : Grouping
    N : (n_areas,) array
        The population sizes; infinite where they are not known.
    to_beta : (p, p) array
        ``to_beta @ b`` gives the coefficients of `X`.
    Q_sample, Q_population : (n_areas, p) arrays
        The same means in the basis.
    within : (n_units, p_within) array
        Orthonormal columns that span the covariates' deviations from their sample means.
    within_scale : (p_within,) array
        Contrast j has the expectation ``within_scale[j] * b[j]``.
    within_to_beta : (p, p_within) array
        Turns the contrasts into the slopes of a regression with fixed area effects.
    within_estimable : (p,) array of bool
        Which of those slopes the area effects do not absorb.
    """

    X: Array
    X_sample: Array
    X_population: Array
    names: tuple[str, ...]
    grouping: Grouping
    N: Array
    to_beta: Array
    Q_sample: Array
    Q_population: Array
    within: Array
    within_scale: Array
    within_to_beta: Array
    within_estimable: Array
    _basis: Basis
    _turn: Array

    @classmethod
    def of(
        cls, X: Array, X_population: Array, names: Sequence[str], grouping: Grouping, N: Array
    ) -> UnitDesign:
        """Build a design from finite arrays; refuse one that cannot tell the variances apart."""
        n_units, p = X.shape
        m = int(np.count_nonzero(grouping.counts))
        _check_counts(n_units, m, p)
        basis = Basis.of(X, names)
        X_sample = grouping.means(X.T).T
        directions, root, inverse_root = _within_directions(
            X, X - X_sample.take(grouping.area, axis=0)
        )
        p_within = directions.shape[1]
        _check_degrees_of_freedom(n_units, m, p, p_within)
        left, scale, right = np.linalg.svd(root @ basis.to_beta)
        Q_sample, Q_population = np.split(basis.project(np.vstack([X_sample, X_population])), 2)
        return cls(
            X=read_only(X),
            X_sample=read_only(X_sample),
            X_population=read_only(X_population),
            names=tuple(names),
            grouping=grouping,
            N=read_only(N),
            to_beta=read_only(basis.to_beta @ right.T),
            Q_sample=read_only(Q_sample @ right.T * (grouping.counts > 0)[:, None]),
            Q_population=read_only(Q_population @ right.T),
            within=read_only(directions @ left),
            within_scale=read_only(scale),
            within_to_beta=read_only(inverse_root @ left),
            within_estimable=np.einsum("jk,kj->j", inverse_root, root) > 1 - 1e-8,
            _basis=basis,
            _turn=right.T,
        )

    @property
    def n(self) -> Array:
        """The sample size of each area."""
        return self.grouping.counts

    @cached_property
    def sampled(self) -> Array:
        """Whether each area has a sample."""
        return read_only(self.n > 0, bool)

    @cached_property
    def k(self) -> Array:
        """The share of each area that is not sampled, 1 − n_i/N_i."""
        return read_only(1 - self.n / self.N)

    @cached_property
    def m(self) -> int:
        """The number of sampled areas."""
        return int(np.count_nonzero(self.n))

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return self.X.shape[1]

    @property
    def p_within(self) -> int:
        """The number of coefficients that can be estimated within areas."""
        return len(self.within_scale)

    @property
    def df_within(self) -> int:
        """The degrees of freedom of the within-area residuals."""
        return len(self.X) - self.m - self.p_within

    @property
    def df_between(self) -> int:
        """The degrees of freedom that the area means have left."""
        return self.m - self.p + self.p_within

    @cached_property
    def within_gap(self) -> Array:
        """What turns the contrasts into (x̄_i − x̄_is)'β, at the within-area slopes."""
        return (self.X_population - self.X_sample) @ self.within_to_beta * self.sampled[:, None]

    def turn_to(self, other: UnitDesign) -> Array:
        """Return what takes rows in this basis to that of the same `X` under another grouping."""
        return self._turn.T @ other._turn

    def raw_contrasts(self, statistics: Statistics) -> Array:
        """Return the contrasts of the responses themselves, (n_rows, p_within)."""
        return statistics.contrasts + statistics.start[:, : self.p_within] * self.within_scale

    def mean_residuals(self, statistics: Statistics, b: Array) -> Array:
        """Return ȳ_is − x̄_is'β, (n_rows, n_areas), at start + `b`; 0 where there is no sample."""
        residuals = -b @ self.Q_sample.T
        residuals[:, self.sampled] += statistics.means
        return residuals

    def kernel_arrays(
        self, statistics: Statistics
    ) -> tuple[Array, Array, Array, Array, Array, Array]:
        """Return the first arguments of the kernels, in one layout so that they compile once."""
        plain = partial(np.require, dtype=float, requirements=["C", "W"])
        return (
            plain(self.Q_sample[self.sampled].T),
            1 / self.n[self.sampled],
            plain(self.within_scale),
            plain(statistics.means),
            plain(statistics.contrasts),
            plain(statistics.squares),
        )

    def summarise(self, y: Array) -> Statistics:
        """Reduce responses, (n_rows, n_units), to their sufficient statistics."""
        start, residuals = self._basis.least_squares(y)
        means = self.grouping.means(residuals)
        residuals -= means.take(self.grouping.area, axis=1)
        contrasts = residuals @ self.within
        residuals -= contrasts @ self.within.T
        squares = _squares(residuals.T)
        squares[squares <= _ROUNDING**2 * _squares(y.T)] = 0.0
        return Statistics(start @ self._turn, means[:, self.sampled], contrasts, squares)


def varies_within(X: Array, deviations: Array) -> Array:
    """Tell which columns of `X` vary within areas by more than rounding."""
    return _squares(deviations) > _ROUNDING**2 * _squares(X)


def _squares(columns: Array) -> Array:
    return np.einsum("jk,jk->k", columns, columns)


def _within_directions(X: Array, deviations: Array) -> tuple[Array, Array, Array]:
    """Factor `deviations` as U·R, with orthonormal U and R of full rank; also give R's inverse."""
    varies = varies_within(X, deviations)
    lengths = np.sqrt(_squares(deviations)[varies])
    U, singular, Vt = np.linalg.svd(deviations[:, varies] / lengths, full_matrices=False)
    rank = np.count_nonzero(singular > RANK_TOLERANCE)
    root, inverse = np.zeros((2, rank, X.shape[1]))
    root[:, varies] = singular[:rank, None] * Vt[:rank] * lengths
    inverse[:, varies] = Vt[:rank] / singular[:rank, None] / lengths
    return U[:, :rank], root, inverse.T


def _check_counts(n_units: int, m: int, p: int) -> None:
    if p == 0:
        raise DataError("The model has no coefficient. Write 'y ~ 1' for a common mean.")
    if m == n_units:
        raise DataError(
            "Every sampled area has one unit, so the variance between areas cannot be told from "
            "the variance within them. Give records with two or more units in some areas, or, if "
            "the rows are area estimates with known sampling variances, use fb.AreaData."
        )
    if n_units <= p:
        raise DataError(
            f"Too few units: {n_units}, for {p} coefficients. Add units, or remove covariates "
            "from the formula."
        )


def _check_degrees_of_freedom(n_units: int, m: int, p: int, p_within: int) -> None:
    if n_units <= m + p_within:
        raise DataError(
            f"Too few units: the {n_units} units of {m} areas leave nothing to estimate the "
            f"variance within areas, once {p_within} slope(s) are fitted. Add units, or remove "
            "covariates from the formula."
        )
    if m <= max(p - p_within, 1):
        raise DataError(
            f"Too few areas: {m} with a sample, for {p - p_within} coefficient(s) that only the "
            "area means can estimate. Add areas, or remove covariates that are constant within "
            "areas (the area's id among them) from the formula."
        )


@dataclass(frozen=True, eq=False)
class Target:
    """The quantity Q_i'b + (1 − weight_i)·r_i + weight_i·α_i + ε_i of each area.

    Here r_i is the mean residual of the area's sample, and ε_i, of variance noise_i·σ_e², is
    what the errors of the other units add.

    Attributes
    ----------
    Q : (n_areas, p) array
    weight, noise : (n_areas,) arrays
    """

    Q: Array
    weight: Array
    noise: Array

    @classmethod
    def area_mean(cls, design: UnitDesign) -> Target:
        """The mean of all units in the area: equation 2.3 of Lyu & Welsh (2022)."""
        Q = np.where((design.k == 0)[:, None], design.Q_sample, design.Q_population)
        return cls(Q, design.k, design.k / design.N)

    @classmethod
    def linear_predictor(cls, design: UnitDesign) -> Target:
        """The expectation of that mean given the area's effect, x̄_i'β + α_i."""
        return cls(design.Q_population, np.ones(len(design.n)), np.zeros(len(design.n)))

    def value(self, b: Array, residuals: Array, effects: Array) -> Array:
        """Evaluate it without ε, for coefficients (..., p) and the rest (..., n_areas)."""
        return b @ self.Q.T + (1 - self.weight) * residuals + self.weight * effects
