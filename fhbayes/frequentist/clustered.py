"""The engine for survey records with effects of areas and of clusters.

All is worked out from the clusters' means and the statistics within clusters, so a fit, or a
resample, takes a time that is linear in the number of clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fhbayes.arrays import Array, chunks
from fhbayes.data import Statistics, Target, require_units
from fhbayes.effects import Family
from fhbayes.errors import DataError
from fhbayes.frequentist.effect_variance import ADJUSTED_LIKELIHOOD, likelihood_ratio_interval
from fhbayes.frequentist.engine import FLOOR, Account, Engine, Refits, Tile
from fhbayes.frequentist.nested_error import unit_diagnostics
from fhbayes.frequentist.plan import remember
from fhbayes.frequentist.unit_estimates import (
    UNIT_LIKELIHOODS,
    UnitLikelihood,
    check_estimator,
    degrees_of_freedom,
    rows_without_spread,
)
from fhbayes.frequentist.unit_parameters import error_interval, interval_name, variance_row
from fhbayes.model import Model
from fhbayes.model.clustered_units import ClusteredUnits, ClusterTarget, Nesting, row_chunks
from fhbayes.model.unit_records import linear_fit_notes
from fhbayes.progress import progress
from fhbayes.results import Batch, coefficient_rows, parameter_table

if TYPE_CHECKING:
    from fhbayes.frequentist.eblup import UnitEBLUP

_STARTS = np.array(list(product([0.3, 1.0, 2.0, 3.5], repeat=2)))
_STENCIL, _STEP = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]), 1e-4


@dataclass(frozen=True, eq=False)
class ClusterEstimates:
    """As `UnitEstimates`, but `ratios`, (n_rows, 2), has λ for the areas and κ for the clusters."""

    ratios: Array
    error_variance: Array
    b: Array
    unit_covariance: Array
    fell_back: Array

    def __getitem__(self, rows: slice) -> ClusterEstimates:
        return ClusterEstimates(*(getattr(self, field.name)[rows] for field in fields(self)))


class ClusteredEngine(Engine):
    """The twofold nested error model, without weights. Its targets are the areas alone."""

    least_pivots = 1

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) is ClusteredUnits and model.is_independent

    def __init__(self, method: UnitEBLUP, batch: Batch, weights: None = None) -> None:
        data = self.data = require_units(batch.data, "The EBLUP of the nested error model")
        self.clusters, self.design = data.clusters, data.clusters.design
        self.estimator = method.estimator
        self.target = ClusterTarget.of(data, method.target(data.design))
        check_estimator(data.design, self.estimator)
        if self.design.df_between <= data.design.df_between:
            raise DataError(
                "Too few areas have a second cluster, so the variance between clusters cannot be "
                "told from that between areas. If the clusters are the areas, leave clusters out. "
                "Otherwise fit 'bayes-normal', whose priors divide the variance between the two."
            )
        self.stream = cache(lambda row: batch.stream(row))
        sizes = data.n[data.sampled], self.design.n, self.clusters.areas.counts[data.sampled]
        self.inverse_sizes = np.array([np.median(1 / n) for n in sizes])
        statistics = self.design.summarise(batch.y)
        self.failures = rows_without_spread(statistics, "clusters")
        squares = np.where(statistics.squares > 0, statistics.squares, 1.0)
        self.statistics = replace(statistics, squares=squares)
        key = (ClusterEstimates, self.estimator)
        self.fitted = remember(batch.cache, key, lambda: self._fit(self.statistics, self.estimator))
        A, W = self.fitted.ratios.T * self.fitted.error_variance
        self.parameters = {"effect_variance": A, "cluster_variance": W}
        self.estimate = self._predict(self.statistics, self.fitted)[0]
        if (enumerated := self.target.weight == 0).any():
            self.estimate[:, enumerated] = data.design.grouping.means(batch.y)[:, enumerated]

    def _nestings(self, ratios: Array) -> Iterator[tuple[slice, Nesting]]:
        for rows in row_chunks(self.clusters, len(ratios)):
            yield rows, Nesting(self.clusters, *ratios[rows].T)

    def _scales(self, cluster_ratio: Array) -> Array:
        """Return the usual noise, (n_rows, 2), in the mean of an area and in that of a cluster."""
        return self.inverse_sizes[:2] + np.outer(cluster_ratio, [self.inverse_sizes[2], 0])

    def _ratios(self, t: Array) -> Array:
        """With each ratio as scale·sinh²t, the likelihood is smooth at 0, and needs no bounds."""
        relative = np.sinh(t) ** 2
        return relative * self._scales(relative[:, 1] * self.inverse_sizes[1])

    def _parts(
        self, statistics: Statistics, likelihood: UnitLikelihood, ratios: Array
    ) -> tuple[Array, Array]:
        """Return S and c of twice the negative log-likelihood, df·log σ_e² + S/σ_e² + c."""
        squares, rest = np.empty((2, len(ratios)))
        for rows, nesting in self._nestings(ratios):
            products, rest[rows] = nesting.products(statistics[rows])
            pivots = np.linalg.diagonal(np.linalg.cholesky(products)) ** 2
            squares[rows] = pivots[:, -1]
            rest[rows] += likelihood.restricted * np.log(pivots[:, :-1]).sum(axis=1)
            if likelihood.adjustment == "ll":
                rest[rows] -= 2 * np.log(ratios[rows, 0] + 1e-300)
            if likelihood.adjustment == "yl":
                total = np.sum(nesting.ratio * nesting.H * nesting.B, axis=1) + 1e-300
                rest[rows] -= 2 * np.log(np.arctan(total)) / self.data.design.m
        return squares, rest

    def _search(self, statistics: Statistics, likelihood: UnitLikelihood) -> Array:
        df, rows = degrees_of_freedom(self.design, likelihood), np.arange(len(statistics.squares))

        def loss(rows: Array, t: Array) -> Array:
            squares, rest = self._parts(statistics[rows], likelihood, self._ratios(t))
            return df * np.log(squares / statistics.squares[rows]) + rest

        starts = _evaluate(loss, rows, np.broadcast_to(_STARTS, (len(rows), *_STARTS.shape)))
        t = _minimise(loss, _STARTS[starts.argmin(axis=1)])
        return self._ratios(t * (np.abs(t) > _STEP))

    def _fit(self, statistics: Statistics, estimator: str) -> ClusterEstimates:
        ratios = self._search(statistics, UNIT_LIKELIHOODS[estimator])
        if (fell_back := (ratios[:, 0] == 0) & (estimator == "mix")).any():
            ratios[fell_back] = self._search(statistics[fell_back], UNIT_LIKELIHOODS["am-ll"])
        return self._solve(statistics, estimator, ratios, fell_back)

    def _solve(
        self, statistics: Statistics, estimator: str, ratios: Array, fell_back: Array
    ) -> ClusterEstimates:
        M = np.concatenate([x.products(statistics[rows])[0] for rows, x in self._nestings(ratios)])
        covariance = np.linalg.inv(M[:, :-1, :-1])
        b = (covariance @ M[:, :-1, -1:])[..., 0]
        df = (degrees_of_freedom(self.design, UNIT_LIKELIHOODS[x]) for x in ("am-ll", estimator))
        variance = (M[:, -1, -1] - np.sum(b * M[:, -1, :-1], axis=1)) / np.where(fell_back, *df)
        return ClusterEstimates(ratios, variance, b, covariance, fell_back)

    def _with_floor(self, statistics: Statistics, fitted: ClusterEstimates) -> ClusterEstimates:
        if fitted.ratios[:, 0].all():
            return fitted
        floors = FLOOR * self._scales(fitted.ratios[:, 1]) * [1, 0]
        ratios = fitted.ratios + floors * (fitted.ratios == 0)
        return self._solve(statistics, self.estimator, ratios, fitted.fell_back)

    @cached_property
    def _floored(self) -> ClusterEstimates:
        return self._with_floor(self.statistics, self.fitted)

    def _predict(self, statistics: Statistics, fitted: ClusterEstimates) -> tuple[Array, Array]:
        """Return the EBLUPs, and their MSE were all parameters known."""
        estimate = (statistics.start + fitted.b) @ self.target.Q.T
        residuals, g1 = self.design.mean_residuals(statistics, fitted.b), np.empty_like(estimate)
        for rows, nesting in self._nestings(fitted.ratios):
            weights, g1[rows] = nesting.predictor(self.target)
            estimate[rows] += nesting.areas.sums(weights * residuals[rows])
        return estimate, g1 * fitted.error_variance[:, None]

    def _mse(self, formula: Callable[..., Array], fitted: ClusterEstimates) -> Array:
        parts = [formula(x, fitted[rows]) for rows, x in self._nestings(fitted.ratios)]
        return np.concatenate(parts) * fitted.error_variance[:, None] * (self.target.weight > 0)

    def blup_mse(self, fitted: ClusterEstimates) -> Array:
        return self._mse(self._blup, fitted)

    def closed_form(self, name: str) -> Array:
        if name == "cox":
            return self._predict(self.statistics, self.fitted)[1]
        formulas = {"blup": self._blup, "lw": self._lyu_welsh, "taylor": self._taylor}
        return self._mse(formulas[name], self.fitted)

    def _blup(self, nesting: Nesting, fitted: ClusterEstimates) -> Array:
        weights, g1 = nesting.predictor(self.target)
        d = nesting.gaps(self.target, weights)
        return g1 + np.einsum("rip,rip->ri", d @ fitted.unit_covariance, d)

    def _lyu_welsh(self, nesting: Nesting, fitted: ClusterEstimates) -> Array:
        """Return g1 of the area's mean as λ grows, which without clusters is k/n."""
        whole = ClusterTarget.of(self.data, Target.area_mean(self.data.design))
        _, on_effect, variance = nesting.given_effect(whole)
        mse = variance + on_effect**2 / np.where(self.data.sampled, nesting.H, 1.0)
        return np.where(self.data.sampled, mse, self._blup(nesting, fitted))

    def _taylor(self, nesting: Nesting, fitted: ClusterEstimates) -> Array:
        """Add 2·g3, and take off the effect of the variances' bias on g1 (Datta & Lahiri 2000).

        The derivatives in the three variances are differences, at σ_e² = 1.
        """
        likelihood, sums = UNIT_LIKELIHOODS[self.estimator], nesting.areas.sums
        at, found = np.column_stack([fitted.ratios, np.ones(len(fitted.ratios))]), []
        steps = 1e-6 * (at + np.pad(self._scales(at[:, 1]), ((0, 0), (0, 1))))
        for shift in np.eye(4, 3, -1):
            A, W, E = (at + shift * steps).T
            moved = Nesting(self.clusters, A / E, W / E)
            weights, g1 = moved.predictor(self.target)
            excess = np.zeros(len(E))  # The log-likelihood less the restricted one.
            if not likelihood.restricted:
                products = moved.products(self.statistics[:1])[0][:, :-1, :-1]
                excess += np.linalg.slogdet(products / E[:, None, None])[1] / 2
            if likelihood.adjustment == "ll":
                excess += np.log(A)
            found.append((weights, g1 * E[:, None], excess[:, None]))
        d_weights, d_g1, d_excess = (
            (np.stack(x[1:], axis=1) - x[0][:, None]) / steps[..., None]
            for x in zip(*found, strict=True)
        )
        V, totals = self._inverse_information(nesting), sums(d_weights)
        g3 = sums(np.sum(V @ d_weights * d_weights, axis=1) / nesting.h)
        g3 += nesting.ratio * np.sum(V @ totals * totals, axis=1)
        correction = 2 * g3 - np.sum(V @ d_excess * d_g1, axis=1)
        return self._blup(nesting, fitted) + correction * self.data.sampled

    def _inverse_information(self, nesting: Nesting) -> Array:
        """Return that of the variances of areas, clusters and errors, at σ_e² = 1."""
        h, B, t = nesting.h[:, None], nesting.B, (nesting.ratio * nesting.B)[:, None]
        scaled = h * np.array([np.ones(self.design.m), 1 / self.design.n])
        sums, twice = nesting.areas.sums(h * scaled), np.empty((len(h), 3, 3))
        twice[:, 0, 0] = np.sum((B * nesting.H) ** 2, axis=1)
        twice[:, 0, 1:] = twice[:, 1:, 0] = np.sum(B[:, None] ** 2 * sums, axis=2)
        twice[:, 1:, 1:] = scaled * (1 - 2 * h * t[..., nesting.areas.area]) @ scaled.mT
        twice[:, 1:, 1:] += t**2 * sums @ sums.mT
        twice[:, 2, 2] += len(self.data.y) - self.design.m
        return np.linalg.inv(twice / 2)

    def pivot_scale(self) -> tuple[Array, Array]:
        return self.estimate, self._predict(self.statistics, self._floored)[1]

    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        design, target, areas, rng = self.design, self.target, self.clusters.areas, self.stream(row)
        fitted = (self._floored if floor else self.fitted)[row : row + 1]
        (A, W), variance, family = (
            fitted.ratios[0],
            fitted.error_variance[0],
            self._family(row, effects),
        )

        def tiles() -> Iterator[Tile]:
            with progress("Bootstrap", size) as advance:
                for rows in chunks(size, design.m + len(areas.counts) + design.p**2, 2**17):
                    k = rows.stop - rows.start
                    u = np.sqrt(A) * family.sample((k, len(areas.counts)), rng)
                    w = np.sqrt(W) * rng.standard_normal((k, design.m))
                    means = u[:, areas.area] + w + rng.standard_normal(w.shape) / np.sqrt(design.n)
                    statistics = Statistics(
                        np.zeros((k, design.p)),
                        means,
                        rng.standard_normal((k, design.p_within)),
                        rng.chisquare(design.df_within, k),
                    )
                    truth = target.weight * u + areas.sums(target.seen * means + target.unseen * w)
                    noise = W * self.clusters.others + target.noise
                    truth += np.sqrt(noise) * rng.standard_normal(u.shape)
                    found = self._fit(statistics, self.estimator)
                    refits.n_zeros += int(np.count_nonzero(found.ratios[:, 0] == 0))
                    found = self._with_floor(statistics, found) if floor else found
                    found = replace(found, error_variance=variance * found.error_variance)
                    refits.parameters += [] if floor else [found]
                    estimate, g1 = self._predict(statistics, found)
                    errors = (truth - estimate) * np.sqrt(variance) * (target.weight > 0)
                    yield slice(None), errors.T, g1.T
                    advance(k)

        refits = Refits(size, tiles())
        return refits

    def _family(self, row: int, effects: Family) -> Family:
        """Return `effects` with any shape that was left out estimated from the mean residuals."""
        if getattr(effects, "is_fixed", True):
            return effects
        one, sampled = slice(row, row + 1), self.data.sampled
        fitted = self._floored[one]
        nesting, variance = Nesting(self.clusters, *fitted.ratios.T), fitted.error_variance[0]
        means = nesting.split(self.design.mean_residuals(self.statistics[one], fitted.b)[None])[0]
        A, D = variance * fitted.ratios[0, 0], variance / nesting.H[0, sampled]
        return effects.estimate(means[0, 0, sampled], A, D)  # type: ignore[attr-defined]

    def report(self, level: float) -> Account:
        fitted, notes = self.fitted, linear_fit_notes(self.data)
        notes += ["cluster variance is 0"] * int(fitted.ratios[0, 1] == 0)
        squares, rest = self._parts(self.statistics, UNIT_LIKELIHOODS["ml"], fitted.ratios)
        variance = fitted.error_variance
        twice = len(self.data.y) * np.log(2 * np.pi * variance) + squares / variance + rest
        diagnostics = unit_diagnostics(
            self.estimator,
            fitted.ratios[0, 0],
            fitted.fell_back[0],
            -twice[0] / 2,
            notes,
            "clusters",
        )
        nesting = Nesting(self.clusters, *fitted.ratios.T)
        return nesting.B[0], partial(self._table, nesting, level), diagnostics

    def _table(self, nesting: Nesting, level: float) -> pd.DataFrame:
        design, fitted, variance = self.design, self.fitted, self.fitted.error_variance[0]
        beta = design.to_beta @ (self.statistics.start[0] + fitted.b[0])
        covariance = variance * design.to_beta @ fitted.unit_covariance[0] @ design.to_beta.T
        rows = coefficient_rows(design.names, beta, np.sqrt(np.diag(covariance)), level)
        se = variance * np.sqrt(np.diag(self._inverse_information(nesting)[0]))
        for j, (name, values) in enumerate(self.parameters.items()):
            ends = self._interval(j, "reml" if self.estimator == "mix" else self.estimator, level)
            if j == 0 and interval_name(self.estimator) == ADJUSTED_LIKELIHOOD:
                ends[0] = min(ends[0], self._interval(0, "reml", level)[0])
            rows[name] = variance_row(values[0], se[j], ends)
        ends = error_interval(design, self.statistics, level)
        return parameter_table(rows | {"error_variance": variance_row(variance, se[2], ends)})

    def _interval(self, j: int, estimator: str, level: float) -> Array:
        """Return the likelihood-ratio interval of variance j, with the other two profiled out."""
        likelihood, best = UNIT_LIKELIHOODS[estimator], self._fit(self.statistics, estimator)
        df, variance = degrees_of_freedom(self.design, likelihood), best.error_variance[0]
        scales = self._scales(best.ratios[:, 1])[0]
        start = [np.arcsinh(np.sqrt(best.ratios[0] / scales))[1 - j] + 0.1, 0.0]

        def heights(values: Array) -> Array:
            def loss(rows: Array, t: Array) -> Array:
                ratios, E = scales * np.sinh(t[:, :1]) ** 2, np.exp(t[:, 1])
                ratios[:, j] = values[rows] / E
                squares, rest = self._parts(self.statistics[0 * rows], likelihood, ratios)
                return df * t[:, 1] + squares / variance / E + rest

            return (
                -loss(np.arange(len(values)), _minimise(loss, np.tile(start, (len(values), 1)))) / 2
            )

        span = scales[j], scales[j] + best.ratios.sum()
        return variance * np.array(
            likelihood_ratio_interval(heights, best.ratios[0, j], span, level)
        )


def _evaluate(loss: Callable[[Array, Array], Array], rows: Array, points: Array) -> Array:
    """Evaluate each row's loss at its k points, (n_rows, k, 2)."""
    return loss(np.repeat(rows, points.shape[1]), points.reshape(-1, 2)).reshape(len(rows), -1)


def _minimise(loss: Callable[[Array, Array], Array], start: Array) -> Array:
    """Minimise ``loss(rows, points)`` from each row's start, by Newton's method on differences."""
    t, rows = start.copy(), np.arange(len(start))
    for _ in range(100):
        f = _evaluate(loss, rows, t[rows, None] + _STEP * _STENCIL).T
        gradient = (f[[1, 3]] - f[[2, 4]]).T / (2 * _STEP)
        first, second, both = (f[1::2] + f[2::2] - 2 * f[0]) / _STEP**2
        cross = (both - first - second) / 2
        curvature, axes = np.linalg.eigh(np.array([[first, cross], [cross, second]]).T)
        slope = (gradient[:, None] @ axes)[:, 0]
        # Where the loss bends down, as it may at a ratio of 0, no slope is needed to leave.
        along = np.where(
            curvature > 0, slope / np.maximum(curvature, 1e-9), np.copysign(0.5, slope)
        )
        step = -(axes @ np.clip(along, -1, 1)[..., None])[..., 0]
        trying = np.arange(len(rows))
        while (trying := trying[np.abs(step[trying]).max(axis=1) > 1e-5]).size:
            trying = trying[~(loss(rows[trying], t[rows[trying]] + step[trying]) < f[0, trying])]
            step[trying] /= 3
        t[rows] += step
        if not (rows := rows[np.abs(step).max(axis=1) > 1e-5]).size:
            break
    return t
