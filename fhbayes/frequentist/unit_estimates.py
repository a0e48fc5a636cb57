"""The nested error model: estimates of its parameters, its predictors and their MSEs.

Variances here are in units of σ_e² unless they say otherwise. With λ = σ_α²/σ_e², the
shrinkage factor is B_i = 1/(1 + n_iλ) = 1 − γ_i, which is 1 for an area without a sample.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data import NO_SPREAD, Statistics, Target, UnitDesign, require_units
from fhbayes.errors import DataError
from fhbayes.frequentist.plan import remember
from fhbayes.results import Batch, Failures


class UnitLikelihood(NamedTuple):
    """A likelihood to maximise: restricted or not, and times σ_α², an arctangent or nothing."""

    restricted: bool
    adjustment: str = "none"


UNIT_LIKELIHOODS = {
    "reml": UnitLikelihood(True),
    "ml": UnitLikelihood(False),
    "am-ll": UnitLikelihood(False, "ll"),
    "ar-ll": UnitLikelihood(True, "ll"),
    "am-yl": UnitLikelihood(False, "yl"),
    "ar-yl": UnitLikelihood(True, "yl"),
    "mix": UnitLikelihood(True),
}
"""Each estimator's likelihood. Where REML gives 0, ``mix`` goes on to ``am-ll``."""


@dataclass(frozen=True, eq=False)
class UnitEstimates:
    """The fitted model of each row of a batch.

    Attributes
    ----------
    ratio : (n_rows,) array
        λ = σ_α²/σ_e².
    error_variance : (n_rows,) array
    b : (n_rows, p) array
        The generalized least squares coefficients, less `Statistics.start`.
    unit_covariance : (n_rows, p, p) array
        Their covariance over σ_e².
    df : (n_rows,) array
        What the weighted sum of squared residuals was divided by to give σ_e².
    fell_back : (n_rows,) array of bool
        Where ``mix`` took the adjusted estimator.
    """

    ratio: Array
    error_variance: Array
    b: Array
    unit_covariance: Array
    df: Array
    fell_back: Array

    @property
    def effect_variance(self) -> Array:
        """σ_α²."""
        return self.ratio * self.error_variance

    def __getitem__(self, rows: slice) -> UnitEstimates:
        return UnitEstimates(*(getattr(self, field.name)[rows] for field in fields(self)))


class Solution(NamedTuple):
    """Generalized least squares at given ratios: b, its covariance over σ_e², and σ_e²·r'V⁻¹r."""

    b: Array
    unit_covariance: Array
    squares: Array


def check_estimator(design: UnitDesign, estimator: str) -> None:
    """Refuse an adjusted likelihood that would rise without bound on this design."""
    likelihood = UNIT_LIKELIHOODS["am-ll" if estimator == "mix" else estimator]
    spare = design.df_between if likelihood.restricted else design.m
    if likelihood.adjustment == "ll" and spare < 3:
        raise DataError(
            f"The estimator {estimator!r} needs at least {design.m - spare + 3} sampled areas for "
            f"this model, and there are {design.m}. Use 'ar-yl' or 'reml'."
        )


def estimate_units(
    design: UnitDesign, statistics: Statistics, estimator: str, *, floor: float = 0.0
) -> UnitEstimates:
    """Maximise a likelihood over both variances. A ratio of 0 is replaced by `floor`.

    Rows whose `squares` are 0 have no maximum, and mean nothing.
    """
    likelihood = UNIT_LIKELIHOODS[estimator]
    ratio = _search(design, statistics, likelihood)
    fell_back = (ratio == 0) & (estimator == "mix")
    df = np.full(len(ratio), degrees_of_freedom(design, likelihood))
    if fell_back.any():
        ratio[fell_back] = _search(design, statistics[fell_back], UNIT_LIKELIHOODS["am-ll"])
        df[fell_back] = degrees_of_freedom(design, UNIT_LIKELIHOODS["am-ll"])
    ratio[ratio == 0] = floor
    b, unit_covariance, squares = solve(design, statistics, ratio)
    return UnitEstimates(ratio, squares / df, b, unit_covariance, df, fell_back)


def solve(design: UnitDesign, statistics: Statistics, ratio: Array) -> Solution:
    """Fit the coefficients of each row at its own ratio σ_α²/σ_e²."""
    from fhbayes.kernels import unit

    return Solution(*unit.solve(*design.kernel_arrays(statistics), ratio))


def log_likelihood(design: UnitDesign, fitted: UnitEstimates) -> Array:
    """Return the normal log-likelihood, not restricted, at the estimates."""
    n_units, variance = len(design.X), fitted.error_variance
    log_determinant = np.log1p(design.n * fitted.ratio[:, None]).sum(axis=1)
    return -(n_units * np.log(2 * np.pi * variance) + log_determinant + fitted.df) / 2


def degrees_of_freedom(design: UnitDesign, likelihood: UnitLikelihood) -> float:
    """Return the divisor of σ̂_e². The factor σ_α² = λ·σ_e² takes two from it."""
    return len(design.X) - design.p * likelihood.restricted - 2.0 * (likelihood.adjustment == "ll")


def _search(design: UnitDesign, statistics: Statistics, likelihood: UnitLikelihood) -> Array:
    from fhbayes.kernels import unit

    criterion = unit.UnitCriterion(
        degrees_of_freedom(design, likelihood),
        float(likelihood.restricted),
        float(likelihood.adjustment == "ll"),
        float(likelihood.adjustment == "yl") / design.m,
    )
    return unit.search(*design.kernel_arrays(statistics), criterion)


def predict(
    design: UnitDesign, target: Target, statistics: Statistics, fitted: UnitEstimates
) -> Array:
    """Return the EBLUPs, (n_rows, n_areas): equations 2.4 to 2.6 of Lyu & Welsh (2022)."""
    residuals = design.mean_residuals(statistics, fitted.b)
    effects = (1 - unit_shrinkage(design, fitted.ratio)) * residuals
    return target.value(statistics.start + fitted.b, residuals, effects)


def unit_shrinkage(design: UnitDesign, ratio: Array, n: Array | None = None) -> Array:
    """Return B_i, (n_rows, n_areas). Under survey weights, `n` has the effective sample sizes."""
    return 1 / (1 + (design.n if n is None else n) * ratio[:, None])


def cox_mse(
    design: UnitDesign, target: Target, fitted: UnitEstimates, n: Array | None = None
) -> Array:
    """Return the MSE if all parameters were known: k²·g1, plus that of the unsampled errors."""
    g1 = fitted.ratio[:, None] * unit_shrinkage(design, fitted.ratio, n)
    return fitted.error_variance[:, None] * (target.weight**2 * g1 + target.noise)


def blup_mse(design: UnitDesign, target: Target, fitted: UnitEstimates) -> Array:
    """Add g2, the cost of estimating the coefficients."""
    own_weight = 1 - target.weight * unit_shrinkage(design, fitted.ratio)
    d = target.Q - own_weight[:, :, None] * design.Q_sample
    g2 = np.einsum("rip,rip->ri", d @ fitted.unit_covariance, d)
    return cox_mse(design, target, fitted) + fitted.error_variance[:, None] * g2


def lyu_welsh_mse(design: UnitDesign, target: Target, fitted: UnitEstimates) -> Array:
    """Return k_i·σ_e²/n_i, equation 2.8 of Lyu & Welsh (2022). It needs a sample."""
    mse = fitted.error_variance[:, None] * design.k / np.maximum(design.n, 1)
    if design.sampled.all():
        return mse
    return np.where(design.sampled, mse, blup_mse(design, target, fitted))


def taylor_mse(
    design: UnitDesign, target: Target, fitted: UnitEstimates, likelihood: UnitLikelihood
) -> Array:
    """Return the second-order MSE of Prasad & Rao (1990), g1 + g2 + 2·g3."""
    correction = taylor_correction(design, target, fitted, likelihood, design.n)
    return blup_mse(design, target, fitted) + correction


def taylor_correction(
    design: UnitDesign, target: Target, fitted: UnitEstimates, likelihood: UnitLikelihood, n: Array
) -> Array:
    """Return 2·g3 for areas of the effective sample sizes `n`; 0 without a sample.

    The bias of the variance estimates is taken off as in Datta & Lahiri (2000).
    """
    ratio, B = fitted.ratio[:, None], unit_shrinkage(design, fitted.ratio, n)
    V = variance_covariance(design, fitted.ratio)
    V_aa, V_ae, V_ee = V[:, :1, 0], V[:, :1, 1], V[:, 1:, 1]
    g3 = n * B**3 * (V_aa - 2 * ratio * V_ae + ratio**2 * V_ee)
    bias = np.einsum("rjk,rk->rj", V, _adjustment_gradient(design, fitted, likelihood))
    g1_bias = B**2 * (bias[:, :1] + n * ratio**2 * bias[:, 1:])
    correction = target.weight**2 * (2 * g3 - g1_bias) - target.noise * bias[:, 1:]
    scale = fitted.error_variance[:, None] * design.sampled
    return scale * correction


def variance_covariance(design: UnitDesign, ratio: Array) -> Array:
    """Return the inverse information of (σ_α², σ_e²), (n_rows, 2, 2), in units of σ_e⁴."""
    n = design.n[design.sampled]
    B2 = unit_shrinkage(design, ratio)[:, design.sampled] ** 2
    I_aa, I_ae, I_ee = B2 @ n**2 / 2, B2 @ n / 2, (n - 1 + B2).sum(axis=1) / 2
    adjugate = np.array([[I_ee, -I_ae], [-I_ae, I_aa]])
    return np.moveaxis(adjugate / (I_aa * I_ee - I_ae**2), -1, 0)


def _adjustment_gradient(
    design: UnitDesign, fitted: UnitEstimates, likelihood: UnitLikelihood
) -> Array:
    """Differentiate the likelihood less the restricted one in (σ_α², σ_e²), (n_rows, 2).

    The arctangent of Yoshimori & Lahiri (2014) is of a smaller order, and is left out.
    """
    gradient = np.zeros((len(fitted.ratio), 2))
    if not likelihood.restricted:
        leverage = np.einsum(
            "rip,ip->ri", design.Q_sample @ fitted.unit_covariance, design.Q_sample
        )
        trace = ((design.n * unit_shrinkage(design, fitted.ratio)) ** 2 * leverage).sum(axis=1)
        gradient[:, 0] = -trace / 2
        gradient[:, 1] = -(design.p - fitted.ratio * trace) / 2
    if likelihood.adjustment == "ll":
        gradient[:, 0] += 1 / fitted.ratio
    return gradient


def batch_statistics(batch: Batch) -> Statistics:
    """Return the sufficient statistics of a batch, worked out once for all methods."""
    data = require_units(batch.data, "The nested error model")
    if batch.single:
        return data.statistics
    return remember(batch.cache, Statistics, lambda: data.design.summarise(batch.y))


def batch_estimates(batch: Batch, estimator: str) -> UnitEstimates:
    """Return the estimates of a batch, worked out once for all methods with this estimator."""
    design, statistics = (
        require_units(batch.data, "The nested error model").design,
        batch_statistics(batch),
    )
    return remember(
        batch.cache,
        (UnitEstimates, estimator),
        lambda: estimate_units(design, statistics, estimator),
    )


def rows_without_spread(statistics: Statistics, groups: str = "areas") -> Failures:
    """Return the reason for each row that no model can be fitted to."""
    rows = np.flatnonzero(~(statistics.squares > 0)).tolist()
    return Failures(dict.fromkeys(rows, NO_SPREAD.replace("areas", groups)))
