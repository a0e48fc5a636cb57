"""The predictor of Ybarra & Lohr (2008), for covariates that have sampling errors."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from fhbayes.arrays import Array, chunks
from fhbayes.data import AreaData, Data
from fhbayes.data.design import NEGLIGIBLE
from fhbayes.errors import BoundaryWarning, DataError, NegativeMSEWarning, name_areas, warn
from fhbayes.frequentist.independent import MOST_JACKKNIFE_AREAS
from fhbayes.frequentist.reweighted import AreaPredictor
from fhbayes.limits import check_limit
from fhbayes.model import Model
from fhbayes.model.estimated_variances import moderated
from fhbayes.model.sampling import check_sampling, describe_treatment, has_covariate_errors
from fhbayes.model.structures import square_root
from fhbayes.results import Batch, BatchFit, Failures, Fit, coefficient_rows, normal_interval

_MOST_STEPS, _PLAIN_STEPS = 1000, 30


class _Solution(NamedTuple):
    """The parameters of n fits.

    Attributes
    ----------
    b : (n, p) array
        The coefficients in the design's basis, less those of least squares.
    A : (n,) array
    swamped : (n,) array of bool
        Whether a combination of the covariates was left out as all noise.
    """

    b: Array
    A: Array
    swamped: Array


class _Problem:
    """One response. All is computed in the design's basis, so that units do not matter."""

    def __init__(self, data: AreaData, y: Array) -> None:
        design, sampled, self.y = data.design, data.sampled, y
        remedy = "Fit groups of areas apart, or use 'reml'."
        check_limit(design.m, MOST_JACKKNIFE_AREAS, "The jackknife would refit {} areas", remedy)
        if design.m < design.p + 2:
            raise DataError(
                f"The jackknife of ybarra-lohr needs {design.p + 2} sampled areas for {design.p} "
                f"coefficient(s), and there are {design.m}. Remove covariates."
            )
        C = np.zeros(data.X.shape) if data.C is None else data.C
        self.design, self.sampled, self.C = design, sampled, C[:, C.any(axis=0)]
        self.to_slopes = design.basis.to_beta[C.any(axis=0)]
        self.Q, self.D = design.basis.Q, moderated(data).D[sampled]
        self.start, self.r = design.basis.least_squares(y[sampled])
        # The floor gives a census a finite weight at A = 0.
        self.least = NEGLIGIBLE * (np.median(self.D) or np.mean(self.r**2) or 1.0)
        self.fitted = self.solve(np.ones((1, design.m)), np.ones(design.m))

    def blur(self, b: Array) -> Array:
        """Return β'C_iβ, (n, n_areas)."""
        return ((self.start + b) @ self.to_slopes.T) ** 2 @ self.C.T

    def totals(self, found: _Solution) -> Array:
        """Return A + β'C_iβ + D_i, (n, m)."""
        return np.maximum(
            found.A[:, None] + self.blur(found.b)[:, self.sampled] + self.D, self.least
        )

    @cached_property
    def _products(self) -> Array | None:
        """Each area's q_i·q_i', unless they would fill the memory."""
        Q = self.Q
        return (
            (Q[:, :, None] * Q[:, None]).reshape(len(Q), -1) if Q.size * len(Q.T) < 2**24 else None
        )

    def moments(self, w: Array) -> tuple[Array, Array, Array, Array]:
        """For rows of weights, return M⁻¹ and G, where M = Σw_i·x_i·x_i' and G'G = Σw_i·C_i.

        Then the eigenvalues s of GM⁻¹G', which are the shares of noise, and M⁻¹G' on their axes.
        """
        Q, p = self.Q, self.design.p
        M = Q.T * w[:, None] @ Q if self._products is None else w @ self._products
        inverse = np.linalg.inv(M.reshape(-1, p, p))
        G = np.sqrt(w @ self.C[self.sampled])[:, :, None] * self.to_slopes
        s, axes = np.linalg.eigh(G @ inverse @ G.swapaxes(1, 2))
        G = axes.swapaxes(1, 2) @ G
        return inverse, G, s, inverse @ G.swapaxes(1, 2)

    def solve(self, kept: Array, start: Array) -> _Solution:
        """Iterate from the weights `start`, for each row of areas that are `kept`, (n, m).

        A direction whose noise share is within 1/m of 1 is left out. Where it goes in and out, so
        that the iteration cycles, it stays out. Steps that swing to and fro are shortened.
        """
        n, m, w = len(kept), round(kept[0].sum()), np.broadcast_to(start, kept.shape)
        found = _Solution(np.empty((n, self.design.p)), np.empty(n), np.zeros(n, dtype=bool))
        rows, out = np.arange(n), np.zeros((n, len(self.to_slopes)), dtype=bool)
        rate, last = np.ones(n), np.zeros(kept.shape)
        for step in range(_MOST_STEPS):
            inverse, G, s, H = self.moments(kept * w)
            out = (1 - s <= 1 / m) | (out & (step > _PLAIN_STEPS))
            b = np.einsum("npq,nq->np", inverse, kept * w * self.r @ self.Q)
            along = np.einsum("nkp,np->nk", G, self.start + b) / np.where(out, -s, 1 - s)
            b += np.einsum("npk,nk->np", H, along)
            known = self.blur(b)[:, self.sampled] + self.D
            excess = np.einsum("nm,nm->n", kept, (self.r - b @ self.Q.T) ** 2 - known)
            A = np.maximum(excess / (m - self.design.p), 0.0)
            found.b[rows], found.A[rows], found.swamped[rows] = b, A, out.any(axis=1)
            move = -np.log(w * np.maximum(A[:, None] + known, self.least))
            going = np.abs(move).max(axis=1) > (1e-11 if step < 100 else 1e-5)
            if not going.any():
                return found
            if step > _PLAIN_STEPS:
                swings = np.sum(move * last, axis=1) < 0
                rate = np.minimum(rate * np.where(swings, 0.5, 1.1), 1.0)
            w = w * np.exp(rate[:, None] * move)
            rows, kept, w, out, rate, last = (x[going] for x in (rows, kept, w, out, rate, move))
        raise DataError(
            "The iteration of ybarra-lohr does not converge, as happens if a covariate is nearly "
            "all noise. Remove that covariate, or use 'bayes-normal'."
        )

    def predict(self, found: _Solution) -> tuple[Array, Array, Array]:
        """Return the predictions, g1 and the shrinkage, (n, n_areas)."""
        b, sampled = found.b, self.sampled
        estimate, spread = (self.start + b) @ self.design.Q.T, found.A[:, None] + self.blur(b)
        B = np.ones_like(spread)
        B[:, sampled] = self.D / np.maximum(spread[:, sampled] + self.D, 1e-300)
        estimate[:, sampled] = self.y[sampled] - B[:, sampled] * (self.r - b @ self.Q.T)
        return estimate, spread * B, B

    @cached_property
    def A_se(self) -> float:
        """The standard error of the moment estimate of A."""
        return float(
            np.sqrt(2 * np.sum(self.totals(self.fitted) ** 2)) / (len(self.D) - len(self.start))
        )

    @cached_property
    def cautious(self) -> _Solution:
        """The fit with A raised to its standard error, below which the data say little of it."""
        return self.fitted._replace(A=np.maximum(self.fitted.A, self.A_se))

    @cached_property
    def covariance(self) -> Array:
        """That of the coefficients: the sandwich of their equations, under normal errors."""
        m, w, slopes = self.design.m, 1 / self.totals(self.fitted), self.to_slopes
        inverse, _, s, H = (x[0] for x in self.moments(w))
        bread = inverse + H / np.maximum(1 - s, 1 / m) @ H.T
        pulls = self.C[self.sampled] * (slopes @ (self.start + self.fitted.b[0])) @ slopes
        meat = self.Q.T * (w**2 * self.totals(self.cautious)) @ self.Q + pulls.T * w**2 @ pulls
        return bread @ meat @ bread

    def error_parts(self) -> tuple[Array, Array]:
        """Return g1, and each area's loadings on p standard normal errors of the coefficients."""
        (B,), (g1,) = self.predict(self.fitted)[2], self.predict(self.cautious)[1]
        return g1, B[:, None] * self.design.Q @ square_root(self.covariance)

    def jackknife(self) -> Array:
        """Return the MSE of Jiang, Lahiri & Wan (2002), which may be negative."""
        (estimate,), (g1,), _ = self.predict(self.fitted)
        m, start, total = self.design.m, 1 / self.totals(self.fitted), np.zeros(len(g1))
        # An area that fixes a coefficient alone keeps a trace of weight, and so still fixes it.
        trace = 1e-4 * (np.sum(self.Q**2, axis=1) > 1 - 1e-8)
        for rows in chunks(m, len(g1) + self.design.p**2, 2**16):
            kept = np.ones((rows.stop - rows.start, m))
            np.fill_diagonal(kept[:, rows], trace[rows])
            others, their_g1, _ = self.predict(self.solve(kept, start))
            total += np.sum((others - estimate) ** 2 - (their_g1 - g1), axis=0)
        return g1 + (m - 1) / m * total

    def columns(self, level: float) -> tuple[dict[str, Any], Array]:
        """Return the columns of a fit, and mark the areas whose jackknife is negative.

        There, and everywhere if A is below its standard error, `se` is at least that of
        `error_parts`.
        """
        ((estimate,), _, (B,)), mse = self.predict(self.fitted), self.jackknife()
        (g1, shared), negative = self.error_parts(), mse < 0
        doubtful = negative | (self.fitted.A[0] < self.A_se)
        se = np.sqrt(np.maximum(mse, doubtful * (g1 + np.sum(shared**2, axis=1))))
        lower, upper = normal_interval(estimate, se, level)
        found = {"estimate": estimate, "mse": np.where(negative, se**2, mse), "lower": lower}
        return found | {"upper": upper, "se": se, "shrinkage": B}, negative


@dataclass(frozen=True)
class YbarraLohr(AreaPredictor):
    """The predictor of Ybarra & Lohr (2008), for data with `covariate_variances`.

    The slopes are corrected for the noise in the covariates, and an area whose covariates are noisy
    leans more on its direct estimate. Nothing is assumed of the true covariates. The MSE is the
    jackknife's. If the effect variance is estimated as less than its standard error, `se` and the
    intervals allow for one of that size.

    Parameters
    ----------
    sampling : {"known"}, optional
        Take the covariates for exact and the variances for known, for a comparison.

    Examples
    --------
    >>> import fhbayes as fb
    >>> round(fb.fit(fb.datasets.load("milk"), fb.YbarraLohr()).effect_variance, 4)
    0.0117
    """

    _: KW_ONLY
    sampling: str | None = None

    _title = "The Ybarra-Lohr predictor"

    def __post_init__(self) -> None:
        check_sampling(self.sampling)

    @property
    def name(self) -> str:
        """A label for tables."""
        return self._label("ybarra-lohr")

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        return (
            "The predictor of Ybarra & Lohr (2008) for covariates measured with error, with moment "
            "estimates of the parameters; the MSE from the jackknife of Jiang, Lahiri & Wan "
            "(2002); and normal intervals, widened if the effect variance is estimated as less "
            "than its standard error."
        ) + describe_treatment(self.sampling)

    def assumes(self, data: Data) -> Model:
        """Return the model, with independent normal effects and any errors of the covariates."""
        allowed = has_covariate_errors(data) and not self.sampling
        return Model.of(data if allowed else self._treated(data))

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit one data set; see `fhbayes.fit`."""
        problem, notes = self._problem(data, data.y), self._sampling_notes(data)
        (columns, negative), ((b,), (A,), (swamped,)) = problem.columns(level), problem.fitted
        if swamped:
            notes.append("a covariate is all noise")
            warn(
                f"{self._title} finds that the errors of a covariate, or of a combination of them, "
                "explain all its variation. That combination is left out of the regression, so do "
                "not interpret the coefficients. Check the variances, or use fewer covariates."
            )
        if problem.A_se > A:
            notes.append("se allows for a larger effect variance")
        if A == 0:
            notes.append("effect variance is 0")
            warn(
                f"{self._title} estimates the effect variance as 0, on the boundary: a direct "
                "estimate gets weight only for the errors of its area's covariates. The standard "
                "errors and intervals allow for a larger one; 'bayes-normal' keeps it positive.",
                BoundaryWarning,
            )
        if negative.any():
            notes.append(f"negative jackknife MSE replaced in {negative.sum()} area(s)")
            warn(
                f"The jackknife MSE of {self.name} is negative for {name_areas(data.ids[negative])}"
                ". There it is replaced by the formula g1 + g2.",
                NegativeMSEWarning,
            )
        to_beta, spread = problem.design.basis.to_beta, problem.A_se
        se = np.sqrt(np.diag(to_beta @ problem.covariance @ to_beta.T))
        rows = coefficient_rows(data.design.names, to_beta @ (problem.start + b), se, level)
        lower, upper = map(float, normal_interval(A, np.asarray(spread), level))
        checks = {"boundary": bool(A == 0), "effect_variance_interval": "Wald", "notes": notes}
        rows["effect_variance"] = [A, spread, max(lower, 0.0), upper]
        return Fit(data, **columns, level=level, parameters=rows, diagnostics=checks)

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses, without their tables of parameters."""
        table, A = np.full((4, *batch.y.shape), np.nan), np.full(len(batch.y), np.nan)
        failures = Failures()
        for row, y in enumerate(batch.y):
            with failures.recording(row):
                problem = self._problem(batch.data, y)
                table[:, row] = list(problem.columns(level)[0].values())[:4]
                A[row] = problem.fitted.A[0]
        return BatchFit(*table, effect_variance=A, failures=failures)

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Add each area's own normal error to that of the coefficients, as wide as the interval."""
        g1, shared = self._problem(fit.data, fit.data.y).error_parts()
        spread = np.sqrt(g1 + np.sum(shared**2, axis=1))
        errors = np.sqrt(g1) * rng.standard_normal((n_draws, len(g1)))
        errors += rng.standard_normal((n_draws, shared.shape[1])) @ shared.T
        errors *= fit.se / np.where(spread, spread, 1.0)
        return fit.estimate + errors

    def _problem(self, data: Data, y: Array) -> _Problem:
        return _Problem(cast(AreaData, self.assumes(data).data), y)
