"""The engine for records with survey weights: the pseudo-EBLUP of You & Rao (2002).

The two variances come from the unweighted fit. An area's weighted mean has the error variance
σ_e²/ñ, where ñ is Kish's effective size, and takes the place of its sample mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.data import Statistics, UnitData
from fhbayes.effects import Family
from fhbayes.frequentist.engine import Refits, Tile
from fhbayes.frequentist.nested_error import NestedErrorEngine
from fhbayes.frequentist.unit_estimates import (
    UNIT_LIKELIHOODS,
    UnitEstimates,
    cox_mse,
    estimate_units,
    taylor_correction,
)
from fhbayes.model import Model
from fhbayes.progress import progress
from fhbayes.results import Batch

if TYPE_CHECKING:
    from fhbayes.frequentist.eblup import UnitEBLUP


class WeightedEngine(NestedErrorEngine):
    """The nested error model, where the weights differ between records."""

    weighted = True

    @staticmethod
    def takes(model: Model) -> bool:
        survey = model.data.survey if isinstance(model.data, UnitData) else None
        return NestedErrorEngine.takes(model) and survey is not None and survey.is_weighted

    def __init__(self, method: UnitEBLUP, batch: Batch, weights: None = None) -> None:
        super().__init__(method, batch)
        design, grouping, survey = self.design, self.design.grouping, self.data.survey
        assert survey is not None
        w, self.shares = survey.weights / survey.weights.mean(), survey.shares
        self.totals = np.where(design.sampled, grouping.sums(w), 1.0)
        self.n = design.sampled / np.where(design.sampled, grouping.sums(self.shares**2), 1.0)
        self.Q = design.Q_sample[grouping.area]
        self.Q[:, : design.p_within] += design.within * design.within_scale
        self.Q_means = grouping.sums(self.shares * self.Q.T).T
        deviations = self.Q - self.Q_means[grouping.area]
        self.pulls = w[:, None] * deviations
        self.within, self.within_noise = self.pulls.T @ deviations, self.pulls.T @ self.pulls
        self.tilts = grouping.sums(w * self.pulls.T).T
        estimate, self.b = self._predict(batch.y, self.statistics, self.fitted)
        self.estimate = np.where(self.target.weight == 0, self.estimate, estimate)

    def _slope(self, ratio: Array) -> tuple[Array, Array]:
        """Return B_i, and the matrix of the weighted estimating equations for the coefficients."""
        B = 1 / (1 + self.n * ratio[:, None])
        return B, self.within + (self.totals * B)[:, None] * self.Q_means.T @ self.Q_means

    def _predict(
        self, y: Array, statistics: Statistics, fitted: UnitEstimates
    ) -> tuple[Array, Array]:
        """Return the pseudo-EBLUPs, and the weighted coefficients less `Statistics.start`."""
        estimate, b = np.empty((len(y), len(self.n))), np.empty_like(fitted.b)
        for rows in chunks(len(y), len(self.Q) + self.Q_means.size):
            part, (B, slope) = statistics[rows], self._slope(fitted.ratio[rows])
            residuals = y[rows] - part.start @ self.Q.T
            means = self.design.grouping.sums(self.shares * residuals)
            pull = residuals @ self.pulls + (self.totals * B * means) @ self.Q_means
            b[rows] = np.linalg.solve(slope, pull[..., None])[..., 0]
            effects = (1 - B) * (means - b[rows] @ self.Q_means.T)
            own = self.design.mean_residuals(part, b[rows])
            estimate[rows] = self.target.value(part.start + b[rows], own, effects)
        return estimate, b

    def _covariance(self, ratio: Array) -> tuple[Array, Array, Array]:
        """Return B_i, the inverse of the `_slope`, and the coefficients' covariance over σ_e²."""
        (B, slope), Q = self._slope(ratio), self.Q_means
        inverse, cross = np.linalg.inv(slope), B[:, None] * self.tilts.T @ Q
        between = (B * self.totals**2 / np.maximum(self.n, 1))[:, None] * Q.T @ Q
        return B, inverse, inverse @ (self.within_noise + cross + cross.mT + between) @ inverse

    def blup_mse(self, fitted: UnitEstimates) -> Array:
        """Allow for the correlation of the errors of β̂ and of the effect (Torabi & Rao 2010)."""
        target, mse = self.target, cox_mse(self.design, self.target, fitted, self.n)
        unseen = target.Q - (1 - target.weight)[:, None] * self.design.Q_sample
        for rows in chunks(len(mse), unseen.size):
            B, inverse, covariance = self._covariance(fitted.ratio[rows])
            kept = (target.weight * (1 - B))[..., None]
            d = unseen - kept * self.Q_means
            tilt = 2 * kept * self.tilts / self.totals[:, None] @ inverse
            mse[rows] += fitted.error_variance[rows, None] * np.sum(
                (d @ covariance + tilt) * d, axis=2
            )
        return mse

    def closed_form(self, name: str) -> Array:
        design, target, fitted = self.design, self.target, self.fitted
        if name == "cox":
            return cox_mse(design, target, fitted, self.n)
        mse = self.blup_mse(fitted)
        if name == "lw":
            own = design.k**2 / np.maximum(self.n, 1) + design.k / design.N
            return np.where(design.sampled, fitted.error_variance[:, None] * own, mse)
        likelihood = UNIT_LIKELIHOODS[self.estimator]
        for rows in chunks(len(mse), design.Q_sample.size) if name == "taylor" else ():
            mse[rows] += taylor_correction(design, target, fitted[rows], likelihood, self.n)
        return mse

    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        """Draw every record's error, since the weighted means are not among the statistics."""
        design, target, rng, one = self.design, self.target, self.stream(row), slice(row, row + 1)
        fitted, least = (self._floored[one], self._floor) if floor else (self.fitted[one], 0.0)
        family, variance = self.family(one, effects), fitted.error_variance[0]

        def tiles() -> Iterator[Tile]:
            with progress("Bootstrap", size) as advance:
                for rows in chunks(size, len(self.Q) + len(self.n)):
                    k = rows.stop - rows.start
                    alpha = np.sqrt(fitted.ratio[0]) * family.sample((k, len(self.n)), rng)
                    y = alpha[:, design.grouping.area] + rng.standard_normal((k, len(self.Q)))
                    truth = target.value(np.zeros(design.p), design.grouping.means(y), alpha)
                    truth += np.sqrt(target.noise) * rng.standard_normal(alpha.shape)
                    statistics = design.summarise(y)
                    found = estimate_units(design, statistics, self.estimator, floor=least)
                    errors = truth - self._predict(y, statistics, found)[0]
                    yield self._tile(refits, errors, found, variance, least)
                    advance(k)

        refits = Refits(size, tiles())
        return refits

    def shown(self) -> UnitEstimates:
        return replace(
            self.fitted, b=self.b, unit_covariance=self._covariance(self.fitted.ratio)[2]
        )
