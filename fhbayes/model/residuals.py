"""The residuals of the sampled areas, under any sampling model that has them and any structure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from fhbayes.arrays import Array
from fhbayes.model.covariances import CovarianceLaws
from fhbayes.model.sampling import AreaMeans

OUTLIER_LEVEL = 0.05
"""The chance that a true normal model has any area flagged as outlying."""

CLEAR_AIC = 10.0
"""A model that is this far behind in AIC has next to no support (Burnham & Anderson 2002)."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each area's observation less what the regression and the other areas predict for it.

    With r the regression residuals and W the inverse of their covariance, that is (Wr)_i/W_ii,
    which for independent effects is r_i. All is on the model's scale.

    Attributes
    ----------
    values, variances, leverages : (m,) arrays
        The residuals, their variances 1/W_ii were β known, and the share that estimating β takes.
    sampling_variances, effect_variances : (m,) arrays
    effects : (m,) array
        The best linear predictions of the effects.
    squares, df : float
        r'Wr, and its degrees of freedom.
    log_likelihood : float
        The full normal likelihood at the fit's parameters.
    n_coefficients, n_parameters, n_observations : int
    scores : (m,) array or None
        What the sampling model gives in place of the residuals over their standard deviations.
    """

    values: Array
    variances: Array
    leverages: Array
    sampling_variances: Array
    effect_variances: Array
    effects: Array
    squares: float
    df: float
    log_likelihood: float
    n_coefficients: int
    n_parameters: int
    n_observations: int
    scores: Array | None

    @classmethod
    def of(
        cls,
        means: AreaMeans,
        G: Array,
        n_variances: int,
        laws: CovarianceLaws | None = None,
        sampled: Array | None = None,
    ) -> Residuals:
        """Work them out for effects with the variances `G`: independent ones, or under `laws`."""
        r, D, (m, p) = means.residuals, means.variances, means.X.shape
        if laws is None:
            # The floor is for an exact area, where A is estimated as 0.
            variances = np.maximum(G + D, 1e-20 * (G + D).max())
            weighted, log_determinant = r / variances, np.log(variances).sum()
            whitened = np.vstack([means.X / np.sqrt(variances)[:, None], means.within])
            leverages = np.sum(np.linalg.qr(whitened)[0][:m] ** 2, axis=1)
            effects, fitted = G * weighted, leverages.sum()
        else:
            products, state = laws.solve(np.column_stack([r, means.X])[None])
            weighted, WX, variances = products[0, :, 0], products[0, :, 1:], 1 / laws.precisions()
            loadings = np.linalg.solve(means.X.T @ WX + means.within.T @ means.within, WX.T).T
            leverages, fitted = variances * (loadings * WX).sum(axis=1), np.vdot(loadings, means.X)
            effects, log_determinant = laws.effects(state)[0, sampled, 0], laws.log_determinant[0]
        squares = float(r @ weighted)
        return cls(
            values=weighted * variances,
            variances=variances,
            leverages=leverages,
            sampling_variances=D,
            effect_variances=G,
            effects=effects,
            squares=squares,
            df=float(m - fitted),
            log_likelihood=float(
                means.log_likelihood - (m * np.log(2 * np.pi) + log_determinant + squares) / 2
            ),
            n_coefficients=p,
            n_parameters=p + n_variances,
            n_observations=means.n_observations,
            scores=means.scores if laws is None else None,
        )

    @property
    def standardised(self) -> Array:
        """r_i over its standard deviation; NaN for an area that fixes a coefficient alone."""
        free = np.where(self.leverages < 1 - 1e-8, 1 - self.leverages, np.nan)
        if self.scores is not None:
            return self.scores / np.sqrt(free)
        return self.values / np.sqrt(self.variances * free)

    def correlation(self, X: Array, laws: CovarianceLaws | None) -> Callable[[Array], Array]:
        """Return what multiplies columns by the correlation matrix of `standardised`.

        That is P = W − WX(X'WX)⁻¹X'W, scaled to a diagonal of 1; or of 0, where there is a NaN.
        """

        def weigh(z: Array) -> Array:
            return z / self.variances[:, None] if laws is None else laws.solve(z[None])[0][0]

        WX, free = weigh(X), np.where(np.isnan(self.standardised), np.inf, 1 - self.leverages)
        loadings, scale = np.linalg.pinv(X.T @ WX) @ WX.T, np.sqrt(self.variances / free)[:, None]
        return lambda z: scale * (weigh(scale * z) - WX @ (loadings @ (scale * z)))

    @property
    def cooks_distances(self) -> Array:
        """How far β moves without each area's mean, at fixed variances (Cook 1977)."""
        with np.errstate(divide="ignore"):
            odds = self.leverages / (1 - self.leverages)
        return np.nan_to_num(self.standardised**2 * odds / self.n_coefficients, nan=np.inf)

    @property
    def outlying(self) -> Array:
        """Whether a residual is beyond the Bonferroni bound, by the fit's scale or the others'.

        An outlier inflates A until its own standardised residual is at most about √(m − p), which
        with few areas is below the normal bound. So it is also measured against the spread of the
        other areas, though never against less than its sampling error, with a bound from t.
        """
        size, tail = np.abs(self.standardised), OUTLIER_LEVEL / 2 / len(self.values)
        bound = -ndtri(tail)
        if self.scores is None and (df := round(self.df) - 1) > 0:
            others = (self.squares - size**2) / df
            scale = np.sqrt(np.maximum(others, self.sampling_variances / self.variances))
            bound = np.minimum(bound, -stdtrit(df, tail) * scale)
        return size > bound

    @property
    def influential(self) -> Array:
        """Whether β leaves its 50% confidence region without the area."""
        return self.cooks_distances > chdtri(self.n_coefficients, 0.5) / self.n_coefficients

    def criteria(self) -> dict[str, float]:
        """Return the log-likelihood, AIC and BIC."""
        return information_criteria(self.log_likelihood, self.n_parameters, self.n_observations)


def information_criteria(log_likelihood: float, k: int, n: int) -> dict[str, float]:
    """Return the log-likelihood, AIC and BIC of k parameters and n observations."""
    deviance = -2 * log_likelihood
    return {
        "log_likelihood": log_likelihood,
        "aic": deviance + 2 * k,
        "bic": deviance + np.log(n) * k,
    }
