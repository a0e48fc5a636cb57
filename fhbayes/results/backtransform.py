"""From a fit on the model's scale to estimates, MSEs and intervals on the original one."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fhbayes.arrays import Array, chunks
from fhbayes.data import Data
from fhbayes.errors import ConvergenceWarning, DataError, name_areas, warn
from fhbayes.model.sampling import has_covariate_errors, unit_of
from fhbayes.results.combinations import without_moments
from fhbayes.results.fit import Fit
from fhbayes.results.intervals import implied_variance
from fhbayes.results.posterior_draws import theta_blocks

_NODES, _WEIGHTS = hermegauss(64)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def transform_back(fit: Fit, data: Data) -> Fit:
    """Return on the scale of `data.direct` a fit that was made to `data.model_scale`.

    The inverse transform h is increasing, so the ends of an interval go through it as they are.
    h(θ̂) would be biased, so the estimate is the mean of h(θ): over the posterior draws, or over
    a normal law about θ̂. The MSE is the mean of (h(θ) − estimate)² likewise. Where a method
    leaves a direct estimate as it is, so does this.
    """
    if (unit := unit_of(data)) != 1:
        estimate = np.where(fit.estimate == data.y, data.direct, unit * fit.estimate)
        lower, upper, se = unit * np.array([fit.lower, fit.upper, fit.se])
        return _on_scale(fit, data, estimate, unit**2 * fit.mse, lower=lower, upper=upper, se=se)
    with np.errstate(over="ignore", invalid="ignore"):
        estimate, mse = _from_normal(fit, data) if fit.idata is None else _from_draws(fit, data)
        ends = [data.to_original_scale(end) for end in (fit.lower, fit.upper)]
        if (wild := without_moments(fit)).any():
            estimate[wild] = data.to_original_scale(fit.estimate)[wild]
            mse[wild] = implied_variance(ends[0], ends[1], fit.level)[wild]
    untouched = (fit.estimate == data.y) & ((fit.shrinkage == 0) | (fit.se == 0))
    if (overflows := ~untouched & np.isfinite(fit.mse) & ~np.isfinite(mse)).any():
        raise DataError(
            f"The estimate of {name_areas(data.ids[overflows])} overflows when it is taken back "
            f"from the {data.transform} scale, as happens where a covariate lies far beyond those "
            "of the sampled areas. Check the covariates, or take the logarithm of a skewed one."
        )
    exact = untouched & (fit.se == 0)
    lower, upper = (np.where(exact, data.direct, end) for end in ends)
    estimate = np.where(untouched, data.direct, estimate)
    mse = np.select([exact, untouched], [0.0, data.direct_se**2], mse)
    return _on_scale(fit, data, estimate, mse, lower=lower, upper=upper)


def _on_scale(fit: Fit, data: Data, estimate: Array, mse: Array, **columns: Array) -> Fit:
    return Fit(
        data,
        estimate,
        mse,
        **columns,  # type: ignore[arg-type]
        level=fit.level,
        shrinkage=fit.shrinkage,
        parameters=fit.parameters,
        diagnostics=fit.diagnostics,
        idata=fit.idata,
        method=fit.method,
        seed=fit.seed,
        model_scale=fit,
    )


def _from_normal(fit: Fit, data: Data) -> tuple[Array, Array]:
    spread = _spread(fit, data)
    estimate, mse = np.empty((2, len(spread)))
    for rows in chunks(len(spread), len(_NODES)):
        centre = fit.estimate[rows, None]
        estimate[rows] = data.to_original_scale(centre + spread[rows, None] * _NODES) @ _WEIGHTS
        values = data.to_original_scale(centre + fit.se[rows, None] * _NODES)
        mse[rows] = (values - estimate[rows, None]) ** 2 @ _WEIGHTS
    return estimate, mse


def _spread(fit: Fit, data: Data) -> Array:
    """Return the standard deviation of the normal law that corrects the bias.

    The customary corrections differ by terms of order 1/m: that of the arcsin uses the variance
    of θ given the direct estimate, A·B, and that of the logarithm the whole MSE.
    """
    plain = data.transform == "arcsin" and fit.model.is_independent
    if has_covariate_errors(fit.model.data) or not (
        plain and "effect_variance" in fit.model.values
    ):
        return fit.se
    conditional = np.sqrt(fit.effect_variance * np.where(data.sampled, fit.shrinkage, 1.0))
    return np.where(np.isnan(conditional), fit.se, conditional)


def _from_draws(fit: Fit, data: Data) -> tuple[Array, Array]:
    estimate, mse = np.empty((2, len(fit.estimate)))
    unstable = (fit.se > 0) & ~without_moments(fit)
    for areas, theta in theta_blocks(fit.idata):
        values = data.to_original_scale(theta)
        estimate[areas] = values.mean(axis=0)
        squares = (values - estimate[areas]) ** 2
        mse[areas] = squares.mean(axis=0)
        unstable[areas] &= squares.max(axis=0) > 0.5 * len(theta) * mse[areas]
    if data.transform == "log" and unstable.any():
        warn(
            f"One draw makes up most of the posterior variance of {name_areas(data.ids[unstable])}:"
            " with heavy tails, exp(θ) may have no mean. Rely on the interval, not on the "
            "estimate and MSE, or use normal effects.",
            ConvergenceWarning,
        )
    return estimate, mse
