"""The engine for independent effects and estimated sampling variances.

Given their estimates, the sampling errors have the moderated variances, so the BLUP and its MSE
are those of known variances at these values. What is added here is the error of the variances'
prior, the heavier tails, and a bootstrap that draws the variances anew.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy.special import stdtrit

from fhbayes import kernels
from fhbayes.arrays import Array, chunks
from fhbayes.effects import Family, Normal, sample_family
from fhbayes.frequentist.engine import Account, Refits, Tile
from fhbayes.frequentist.fab import DirectErrors
from fhbayes.frequentist.independent import IndependentEngine
from fhbayes.frequentist.plan import Responses, shrinkage
from fhbayes.frequentist.prediction import best_prediction
from fhbayes.frequentist.resampling import (
    calibrated_cut_points,
    fitted_family,
    floored,
    ranks_among,
)
from fhbayes.frequentist.settings import FAB, Bootstrap, DoubleBootstrap, Interval
from fhbayes.model import Model
from fhbayes.model.estimated_variances import EstimatedVariances, Moderated
from fhbayes.progress import progress
from fhbayes.results import Batch, normal_quantile, tail_probabilities

if TYPE_CHECKING:
    from fhbayes.data import AreaData
    from fhbayes.frequentist.eblup import EBLUP

_CHUNK_CELLS = 2**16


@dataclass(eq=False)
class _OwnVariances(Responses):
    """Rows that share the plan's covariates and exact areas, but have `variances` of their own."""

    variances: Array = field(kw_only=True)

    @property
    def D(self) -> Array:
        return self.variances

    def take(self, rows: Array | slice) -> Responses:
        return _OwnVariances(
            self.plan, self.centred[rows], self.offset[rows], False, variances=self.D[rows]
        )

    def rounded(self) -> Responses:
        rows, D = super().rounded(), self.D * ~self.plan.negligible
        return _OwnVariances(rows.plan, rows.centred, rows.offset, False, variances=D)

    def _search(self, rows: Array | slice, criterion: kernels.Criterion, lowest: Array) -> Array:
        plan = self.plan
        return kernels.maximise_each(
            self.D[rows], plan.X, self.centred[rows], criterion, lowest, plan.span
        )

    def _quadratic_form(self, Y: Array, A: Array) -> Array:
        return kernels.gls_each(self.D, self.plan.X, Y, A)[1]

    def coefficients(self, A: Array) -> Array:
        return kernels.gls_each(self.D, self.plan.X, self.centred, np.maximum(A, self.plan.zero))[0]


class _Refitted(NamedTuple):
    """Some resamples, with the law of their variances and their estimates of A."""

    responses: Responses
    law: Moderated
    A: Array


def _standard(family: Family, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    if type(family) is Normal:  # The kernel draws these twice as fast as NumPy does.
        return kernels.standard_normal(rng, shape[0] * shape[1]).reshape(shape)
    return sample_family(family, shape, rng)


def widened(
    lower: Array,
    upper: Array,
    se: Array,
    level: float,
    law: Moderated,
    D: Array,
    B: Array,
    weights: Array | None,
) -> tuple[Array, Array]:
    """Widen normal intervals to those of t, with the degrees of freedom of Satterthwaite (1946).

    The true variance of an area's error makes up a share of the MSE. Its spread about the
    moderated one, `D`, leaves the MSE as it is and thickens the tails; the error of c adds to both.
    """
    sampled = ~np.isnan(D)

    def combined(values: Array, power: int = 2) -> Array:
        spread = np.zeros_like(B)
        spread[:, sampled] = values
        return spread if weights is None else spread @ (weights**power).T

    parts = ((1 - B) ** 2 * D)[:, sampled]
    total = np.maximum(np.maximum(se**2, combined(parts)), np.finfo(float).tiny)
    squares = combined((parts / total.max()) ** 2 * (1 / (law.df - 2)), 4)
    own = (np.sqrt(squares) / np.maximum(total / total.max(), 1e-150)) ** 2
    own /= 1 + 2 * own
    common = combined(parts * law.prior_share) / total
    df = 1 / np.maximum(own + common**2 * law.factor_variance / 2, 1e-12)
    quantile = stdtrit(df, tail_probabilities(level)[1]) * np.sqrt(1 - 2 * own)
    growth = (quantile / normal_quantile(level) - 1) * (upper - lower) / 2
    return lower - growth, upper + growth


class EstimatedEngine(IndependentEngine):
    """The model of Fay & Herriot (1979) with moderated variances."""

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) is EstimatedVariances and model.is_diagonal

    def __init__(self, method: EBLUP, batch: Batch, weights: Array | None = None) -> None:
        super().__init__(method, batch, weights)
        self.law = EstimatedVariances(cast("AreaData", batch.data)).law

    def _taylor(self, *, split: bool = False) -> Array:
        """A correction for the bias of Â that takes half of g1 + g2 is not to be trusted."""
        least = self.blup_mse(self.fitted) / 2
        return np.maximum(super()._taylor(split=split) + 2 * self._g4(), least)

    def _jackknife(self) -> Array:
        return super()._jackknife() + 2 * self._g4()

    def _g4(self) -> Array:
        """Return the cost of estimating c, (A + D_i)·Var(B̂_i), as in Wang & Fuller (2003).

        If c is too large by a share δ, D_i is by π_i·δ, and Â falls by the weighted mean of that.
        The same term is the downward bias of g1, so it counts twice.
        """
        plan = self.responses.plan
        A, moved = np.maximum(self.fitted, plan.zero)[:, None], self.law.prior_share * plan.D
        weights = 1 / (A + plan.D)
        fall = np.average(np.broadcast_to(moved, weights.shape), axis=1, weights=weights**2)
        terms = (A * moved + plan.D * fall[:, None]) ** 2 * weights**3 * self.law.factor_variance
        return self.blup.combine_variances(self._everywhere(terms))

    def _everywhere(self, values: Array, unsampled: float = 0.0) -> Array:
        sampled = self.responses.plan.sampled
        spread = np.full((len(values), len(sampled)), unsampled)
        spread[:, sampled] = values
        return spread

    def interval(
        self, settings: Interval, se: Array, level: float
    ) -> tuple[Array, Array, Array | None]:
        lower, upper, zero_share = super().interval(settings, se, level)
        exact = isinstance(settings, FAB) and self.weights is None
        if exact or isinstance(settings, Bootstrap | DoubleBootstrap):
            return lower, upper, zero_share
        D = self._everywhere(self.responses.plan.D[None], np.nan)[0]
        return *widened(lower, upper, se, level, self.law, D, self.blup.B, self.weights), None

    def direct_errors(self) -> DirectErrors:
        data, model = cast("AreaData", self.data), self.law.model
        df = EstimatedVariances(data).direct_df[data.sampled]
        return DirectErrors.estimated(data.D[data.sampled], df, model.shape, model.df > 0)

    def blup_mse(self, fitted: Any) -> Array:
        if not isinstance(fitted, _Refitted):
            return super().blup_mse(fitted)
        plan, A = self.responses.plan, np.maximum(fitted.A, self.responses.plan.zero)[:, None]
        B, rows = self._shrinkage(fitted), []
        for weights, own in zip(1 / (A + fitted.responses.D), B, strict=True):
            d = plan.X_all * own if self.weights is None else plan.X_all * own @ self.weights.T
            root = np.linalg.cholesky(plan.X * weights @ plan.X.T)
            rows.append(np.sum(np.linalg.solve(root, d) ** 2, axis=0))
        return self.blup.combine_variances(fitted.A[:, None] * B) + rows

    def _shrinkage(self, fitted: _Refitted) -> Array:
        plan = self.responses.plan
        with np.errstate(divide="ignore"):
            inverse_D = self._everywhere(1 / fitted.responses.D)
        return shrinkage(np.maximum(fitted.A, plan.zero)[:, None], inverse_D)

    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        response, _, A, family, rng = self._source(row, size, effects, floor)
        return self._resample(response, self.law, A, family, rng, floor=floor, keep=not floor)

    def _resample(
        self,
        response: Responses,
        law: Moderated,
        A: Array,
        family: Family,
        rng: np.random.Generator,
        *,
        floor: bool,
        keep: bool,
    ) -> Refits:
        """Draw true variances from `law`, then errors and estimates of the variances; refit all."""
        plan, refits = response.plan, Refits(A.size)
        sampled = slice(None) if plan.m == len(plan.ids) else plan.sampled
        offset = response.offset + response.coefficients(A[:1])
        rng = np.random.Generator(np.random.SFC64(rng.integers(2**63, size=2)))

        def tiles() -> Iterator[Tile]:
            for rows in chunks(A.size, len(plan.ids), _CHUNK_CELLS):
                n = rows.stop - rows.start
                D = law.draw(n, rng)
                again = law.model.moderate(law.model.estimates(D, rng))
                # The mean only shifts θ*, y* and θ̂* alike, so it stays out of the arithmetic.
                effects = np.sqrt(A[0]) * _standard(family, (n, len(plan.ids)), rng)
                y = effects.copy()
                y[:, sampled] += np.sqrt(D) * _standard(Normal(), D.shape, rng)
                Y, offsets = np.ascontiguousarray(y[:, sampled]), np.repeat(offset, n, axis=0)
                drawn = _OwnVariances(plan, Y, offsets, False, variances=again.variances)
                found = self.estimator.solve(drawn).checked("A bootstrap refit failed. ").A
                refits.n_zeros += int(np.count_nonzero(plan.is_zero(found)))
                fitted = _Refitted(drawn, again, floored(found, drawn) if floor else found)
                refits.parameters += [fitted] * keep
                B, regression = self._shrinkage(fitted), drawn.coefficients(fitted.A) @ plan.X_all
                errors = self.blup.combine(effects - best_prediction(y, regression, B))
                g1 = self.blup.combine_variances(B * fitted.A[:, None])
                yield slice(None), errors.T.copy(), g1.T.copy()

        refits.tiles = tiles()
        return refits

    def cut(
        self, row: int, settings: Bootstrap | DoubleBootstrap, level: float, cuts: Array
    ) -> int:
        if isinstance(settings, Bootstrap):
            return super().cut(row, settings, level, cuts)
        response, _, A, family, rng = self._source(
            row, settings.n_resamples, settings.effects, True
        )
        outer = self._resample(response, self.law, A, family, rng, floor=True, keep=True)
        [(_, pivots)] = outer.blocks()
        ranks: list[Array] = []
        with progress("Inner resamples", A.size) as advance:
            for drawn, laws, fitted in outer.parameters:
                for j in range(len(drawn)):
                    one, A = slice(j, j + 1), np.repeat(fitted[j], settings.n_inner)
                    source = drawn.take(one)
                    family = fitted_family(settings.effects, source, A[:1])
                    inner = self._resample(
                        source, laws.take(one), A, family, rng, floor=True, keep=False
                    )
                    [(_, own)] = inner.blocks()
                    ranks.append(ranks_among(pivots[:, len(ranks)], own))
                    advance()
        cuts[:] = calibrated_cut_points(pivots, np.column_stack(ranks), level)
        return outer.n_zeros

    def report(self, level: float) -> Account:
        shrinkage, table, diagnostics = super().report(level)
        return shrinkage, table, diagnostics | {"variance_prior_df": float(self.law.prior_df[0, 0])}
