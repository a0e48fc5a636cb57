"""Predictors that weigh the areas otherwise than the EBLUP: the robust and the observed best.

Each solves equations of its own for A and β. With its weights held fixed it is linear in the
direct estimates, and its MSE and its joint draws follow from that.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import chdtr, chdtrc

from fhbayes import registry
from fhbayes.arrays import Array, chunks
from fhbayes.data import AreaData, Data
from fhbayes.data.design import NEGLIGIBLE
from fhbayes.errors import BoundaryWarning, DataError, Unavailable, name_areas, warn
from fhbayes.frequentist.estimators import ESTIMATORS
from fhbayes.frequentist.plan import AreaPlan, Responses, plan_for
from fhbayes.frequentist.prediction import best_prediction
from fhbayes.model import Model
from fhbayes.model.counts import are_counts, warn_of_approximation
from fhbayes.model.estimated_variances import moderated, warn_of_moderation
from fhbayes.model.sampling import as_treated, check_sampling, describe_treatment
from fhbayes.results import Batch, BatchFit, Fit, coefficient_rows, normal_interval

_MOST_STEPS = 500


@dataclass(eq=False)
class _Linear:
    """Fits to n rows, as θ̂_i = (1 − B_i)·y_i + B_i·x_i'Hy in the basis of `plan.X`.

    Attributes
    ----------
    A, variance : (n,) arrays
        The estimate of A, and its variance under normal effects.
    H : (n, p, m) array
    B : (n, m) array
    correction : (n, m) array or 0
        What the estimation of A adds to the MSE.
    """

    plan: AreaPlan
    A: Array
    variance: Array
    H: Array
    B: Array
    correction: Array | float = 0.0
    failures: dict[int, str] = field(default_factory=dict)

    @cached_property
    def shrinkage(self) -> Array:
        """B for all areas: it is 1 without a direct estimate."""
        B = np.ones((len(self.A), len(self.plan.ids)))
        B[:, self.plan.sampled] = self.B
        return B

    @cached_property
    def covariance(self) -> Array:
        """That of the coefficients, (n, p, p)."""
        return self.H * (self.A[:, None, None] + self.plan.D) @ self.H.swapaxes(1, 2)

    @cached_property
    def regression_variance(self) -> Array:
        """The variance of x_i'Hy, (n, n_areas)."""
        return np.sum(self.covariance @ self.plan.X_all * self.plan.X_all, axis=1)

    @cached_property
    def leverages(self) -> Array:
        """The weight of y_i in x_i'Hy, (n, m)."""
        return np.sum(self.H * self.plan.X, axis=1)

    def coefficients(self, responses: Responses) -> Array:
        """Return the coefficients, (n, p)."""
        return responses.offset + _times(self.H, responses.centred)

    def predict(self, responses: Responses, y: Array) -> Array:
        """Predict from the direct estimates `y`, (n, n_areas)."""
        regression = self.coefficients(responses) @ self.plan.X_all
        y = np.where(self.plan.sampled, y, regression)
        return best_prediction(y, regression, self.shrinkage)

    def mse(self) -> Array:
        """Return A·Σ_j(L − I)_ij² + Σ_j L_ij²·D_j for θ̂ = Ly, plus the correction."""
        A, B, D = self.A[:, None], self.B, self.plan.D
        mse = self.shrinkage**2 * (A + self.regression_variance)
        own = (1 - B) ** 2 * D + 2 * B * self.leverages * ((1 - B) * D - B * A)
        mse[:, self.plan.sampled] += own + self.correction
        return np.maximum(mse, 0.0)


class AreaPredictor:
    """How a predictor that needs normal errors of known variance meets the data's sampling."""

    sampling: str | None
    _title: ClassVar[str]

    def _treated(self, data: Data) -> Data:
        if not isinstance(data, AreaData):
            raise Unavailable(
                f"{self._title} needs area-level data; to fit it to the areas' sample means, use "
                "fb.AreaLevel(method) or data.to_area_data()."
            )
        return moderated(as_treated(data, "known" if are_counts(data) else self.sampling))

    def _label(self, preset: str) -> str:
        changed = registry.settings(self, changed=True)
        return " ".join([preset, *(f"{name}={value}" for name, value in changed.items())])

    def _sampling_notes(self, data: Data) -> list[str]:
        """Warn of what is approximated, unless that was asked for, and return the notes."""
        if self.sampling:
            return []
        if are_counts(data):
            return [warn_of_approximation(self._title)]
        return warn_of_moderation(data, self._title)


class _Reweighted(AreaPredictor, ABC):
    """How both predictors fit and report."""

    @abstractmethod
    def _solve(self, responses: Responses) -> _Linear: ...

    def _for_intervals(self, linear: _Linear, responses: Responses) -> _Linear:
        """Return the fits whose MSE gives the intervals and the draws."""
        return linear

    def assumes(self, data: Data) -> Model:
        """Return the model, with independent normal effects."""
        return Model.of(self._treated(data))

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit one data set; see `fhbayes.fit`."""
        plan = plan_for(self._treated(data))
        linear = self._solve(responses := plan.responses(data.y[None]))
        if failures := (covering := self._for_intervals(linear, responses)).failures:
            raise DataError(failures[0])
        notes = self._sampling_notes(data)
        if boundary := bool(linear.A[0] == 0):
            notes.append("effect variance is 0")
            warn(
                f"{self._title} estimates the effect variance as 0, on the boundary: every area "
                "gets the regression estimate, and its own direct estimate has no weight. The "
                "methods 'mix', 'aml' and 'pb' keep it positive.",
                BoundaryWarning,
            )
        beta = plan.to_beta @ linear.coefficients(responses)[0]
        se = np.sqrt(np.maximum(np.diag(plan.to_beta @ linear.covariance[0] @ plan.to_beta.T), 0))
        A, spread = linear.A[0], np.sqrt(linear.variance[0])
        lower, upper = normal_interval(A, spread, level)
        estimate = linear.predict(responses, data.y[None])[0]
        ends = normal_interval(estimate, np.sqrt(covering.mse()[0]), level)
        return Fit(
            data,
            estimate,
            linear.mse()[0],
            level=level,
            lower=ends[0],
            upper=ends[1],
            shrinkage=linear.shrinkage[0],
            parameters=coefficient_rows(plan.names, beta, se, level)
            | {"effect_variance": [A, spread, max(float(lower), 0.0), float(upper)]},
            diagnostics={"boundary": boundary, "effect_variance_interval": "Wald", "notes": notes},
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses at once."""
        plan = plan_for(self._treated(batch.data))
        (estimate, mse, spread), A = np.empty((3, *batch.y.shape)), np.empty(len(batch.y))
        failures: dict[int, str] = {}
        for rows in chunks(len(batch.y), plan.X_all.size):
            linear = self._solve(responses := plan.responses(batch.y[rows]))
            estimate[rows], mse[rows] = linear.predict(responses, batch.y[rows]), linear.mse()
            covering = self._for_intervals(linear, responses)
            A[rows], spread[rows] = linear.A, np.sqrt(covering.mse())
            failures |= {rows.start + row: reason for row, reason in covering.failures.items()}
        ends = normal_interval(estimate, spread, level)
        return BatchFit(estimate, mse, *ends, effect_variance=A, failures=failures)

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Add normal prediction errors, at fixed weights and as wide as the intervals."""
        plan = plan_for(self._treated(fit.data))
        responses = plan.responses(fit.data.y[None])
        linear = self._for_intervals(self._solve(responses), responses)
        spread = np.sqrt(replace(linear, correction=0.0).mse()[0])
        scale = np.sqrt(linear.mse()[0]) / np.where(spread, spread, 1.0)
        draws = np.empty((n_draws, spread.size))
        for rows in chunks(n_draws, spread.size):
            effects = np.sqrt(linear.A[0]) * rng.standard_normal(draws[rows].shape)
            y = effects.copy()
            y[:, plan.sampled] += np.sqrt(plan.D) * rng.standard_normal((len(y), plan.m))
            regression = y[:, plan.sampled] @ linear.H[0].T @ plan.X_all
            errors = effects - best_prediction(y, regression, linear.shrinkage)
            draws[rows] = fit.estimate + scale * errors
        return draws


@dataclass(frozen=True)
class RobustPredictor(_Reweighted):
    """The outlier-robust predictor of Sinha & Rao (2009), for the Fay-Herriot model.

    Huber's function bounds each area's influence on the coefficients and on the effect variance.
    The MSE is the pseudo-linear one. It leaves out the variance that outliers add, so the intervals
    take the same formula at the effect variance of adjusted REML.

    Parameters
    ----------
    k : float
        Standardised residuals are clipped to ±k. As k grows, this becomes the EBLUP with "ml".
    sampling : {"known"}, optional
        As for `EBLUP`. Without it, estimated variances and counts give a warning.

    Examples
    --------
    >>> import fhbayes as fb
    >>> round(fb.fit(fb.datasets.load("milk"), fb.RobustPredictor()).effect_variance, 6)
    0.007963
    """

    k: float = 1.345
    _: KW_ONLY
    sampling: str | None = None

    _title = "The robust predictor"

    def __post_init__(self) -> None:
        check_sampling(self.sampling)
        if isinstance(self.k, bool) or not isinstance(self.k, Real) or not 0.1 <= self.k <= 1e6:
            raise DataError(f"k must be a number from 0.1 to 1e6, such as 1.345; got {self.k!r}.")

    @property
    def name(self) -> str:
        """A label for tables."""
        return self._label("robust")

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        return (
            f"The robust predictor of Sinha & Rao (2009), with Huber's function at k = {self.k:g}; "
            "the pseudo-linear MSE of Chambers, Chandra & Tzavidis (2011); and normal intervals "
            "from that formula at the adjusted REML estimate of the effect variance."
        ) + describe_treatment(self.sampling)

    def _for_intervals(self, linear: _Linear, responses: Responses) -> _Linear:
        """Keep the weights, but let the effects have their whole variance."""
        whole = ESTIMATORS["ar-ll"].solve(responses)
        return replace(linear, A=whole.A, failures=whole.failures | linear.failures)

    def _solve(self, responses: Responses) -> _Linear:
        """Take the largest A with Σ(ψ(r_i)² − K)/V_i = 0, where β solves Σx_i·ψ(r_i)/√V_i = 0."""
        plan, k, n = responses.plan, self.k, len(responses)
        inside, tails = chdtr(3, k**2), chdtrc(1, k**2)
        K = inside + k**2 * tails
        residuals, stuck = responses.centred.copy(), np.zeros(n, dtype=bool)

        def score(A: Array, rows: Array) -> Array:
            V = _total_variances(plan, A)
            residuals[rows], unfinished = _huber_residuals(plan.X, residuals[rows], V, k)
            stuck[rows] |= unfinished
            return np.sum((np.minimum(residuals[rows] ** 2 / V, k**2) - K) / V, axis=1)

        # Since ψ(r)² ≤ r², the score is negative from here on.
        top = np.maximum(4 * np.mean(residuals**2, axis=1) / K, plan.typical_D)
        rows, roots = _falling_roots(score, plan, top, 0.5, largest=True)
        A = np.zeros(n)
        A[rows] = roots
        score(A, np.arange(n))

        V, size = _total_variances(plan, A), np.maximum(np.abs(residuals), 1e-300)
        H = _weighted_fit(plan.X, k / np.maximum(size / np.sqrt(V), k) / V)
        # The equation of an effect is piecewise linear: the term of the larger variance clips.
        larger = np.maximum(np.maximum(A[:, None], plan.D), 1e-300)
        smaller = np.minimum(A[:, None], plan.D)
        share = smaller / np.maximum(larger + smaller, size * np.sqrt(larger) / k)
        B = np.where(A[:, None] >= plan.D, share, 1 - share)
        variance = (3 * chdtr(5, k**2) + k**4 * tails - K**2) / inside**2 / np.sum(V**-2, axis=1)
        reason = "The robust regression did not converge. Remove covariates, or use a larger k."
        failures = dict.fromkeys(np.flatnonzero(stuck).tolist(), reason)
        return _Linear(plan, A, variance, H, B, failures=failures)


@dataclass(frozen=True)
class ObservedBest(_Reweighted):
    """The observed best predictor of Jiang, Nguyen & Rao (2011).

    The coefficients and the effect variance minimise an estimate of the total squared error of
    prediction that holds even if the regression is wrong. The MSE and the intervals do assume the
    Fay-Herriot model.

    Parameters
    ----------
    sampling : {"known"}, optional
        As for `EBLUP`. Without it, estimated variances and counts give a warning.

    Examples
    --------
    >>> import fhbayes as fb
    >>> round(fb.fit(fb.datasets.load("milk"), fb.ObservedBest()).effect_variance, 6)
    0.010236
    """

    _: KW_ONLY
    sampling: str | None = None

    _title = "The observed best predictor"

    def __post_init__(self) -> None:
        check_sampling(self.sampling)

    @property
    def name(self) -> str:
        """A label for tables."""
        return self._label("obp")

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        return (
            "The observed best predictor of Jiang, Nguyen & Rao (2011), with a second-order Taylor "
            "MSE under the Fay-Herriot model, and normal intervals."
        ) + describe_treatment(self.sampling)

    def _solve(self, responses: Responses) -> _Linear:
        """Find the global minimum of ΣB_i²(y_i − x_i'β)² + 2A·ΣB_i."""
        plan, y, n = responses.plan, responses.centred, len(responses)
        exact = plan.census | plan.negligible
        if exact.any() and np.linalg.matrix_rank(plan.X[:, ~exact], tol=1e-9) < plan.p:
            raise DataError(
                f"{self._title} gives no weight to {name_areas(plan.sampled_ids[exact])}, whose "
                "sampling variance is 0 or of rounding size, and the other areas do not determine "
                "the coefficients. Remove covariates, or use 'reml'."
            )

        def fitted(A: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
            V = _total_variances(plan, A)
            B = plan.D / V
            H = _weighted_fit(plan.X, B**2)
            return V, B, H, (y[rows] - _times(H, y[rows]) @ plan.X) ** 2

        def score(A: Array, rows: Array) -> Array:
            V, B, _, squares = fitted(A, rows)
            return np.sum(B**2 * (squares / V - 1), axis=1)

        rows, roots = _falling_roots(score, plan, 1.01 * np.max(y**2, axis=1), 0.75, largest=False)
        rows, roots = np.append(np.arange(n), rows), np.append(np.zeros(n), roots)
        V, B, H, squares = fitted(roots, rows)
        order = np.lexsort([np.sum(B**2 * squares + 2 * roots[:, None] * B, axis=1), rows])
        best = order[np.searchsorted(rows[order], np.arange(n))]
        V, B = V[best], B[best]

        # Â solves Σa_i(r_i² − V_i) = 0, whose expansion gives its variance and its bias.
        a = B**2 / V
        a /= a.sum(axis=1, keepdims=True)
        linear = _Linear(plan, roots[best], 2 * np.sum((a * V) ** 2, axis=1), H[best], B)
        lost = linear.regression_variance[:, plan.sampled] - 2 * linear.leverages * V
        bias = np.sum(a * (lost + 3 * linear.variance[:, None] / V - 6 * a * V), axis=1)
        linear.correction = B**2 * np.maximum(2 * linear.variance[:, None] / V - bias[:, None], 0)
        return linear


def _total_variances(plan: AreaPlan, A: Array) -> Array:
    """Return A + D_i, (n, m), kept from 0 so that a census has a weight at A = 0."""
    return np.maximum(A[:, None] + plan.D, NEGLIGIBLE * plan.typical_D)


def _weighted_fit(X: Array, weights: Array) -> Array:
    """Return (X'WX)⁻¹X'W, (n, p, m), for each row of weights."""
    roots = np.sqrt(weights)[:, None]
    Q, R = np.linalg.qr((X * roots).swapaxes(1, 2))
    return np.linalg.inv(R) @ Q.swapaxes(1, 2) * roots


def _times(H: Array, y: Array) -> Array:
    return np.einsum("npm,nm->np", H, y)


def _huber_residuals(X: Array, residuals: Array, V: Array, k: float) -> tuple[Array, Array]:
    """Refit rows of residuals by Huber's regression; also mark the rows that did not converge.

    A clipped residual has the weight damping·ψ(r)/r. At 1 that is reweighted least squares, which
    always descends, and towards 0 it is Newton's method, which ends in a few steps.
    """

    def loss(r: Array) -> Array:
        psi = np.clip(r, -k, k)
        return np.sum(psi * (r - psi / 2), axis=1)

    sd = np.sqrt(V)
    r, damping, open_rows = residuals / sd, np.full(len(V), 1e-4), np.ones(len(V), dtype=bool)
    for _ in range(_MOST_STEPS):
        if not (rows := np.flatnonzero(open_rows)).size:
            break
        now, before = r[rows], loss(r[rows])
        psi, size = np.clip(now, -k, k), np.abs(now)
        weights = np.where(size > k, damping[rows, None] * k / np.maximum(size, k), 1.0)
        H = _weighted_fit(X, weights / V[rows])
        step = _times(H, psi * sd[rows] / weights) @ X / sd[rows]
        better = loss(now - step) <= before * (1 + 1e-14)
        r[rows[better]] -= step[better]
        damping[rows] = np.clip(damping[rows] * np.where(better, 0.25, 10.0), 1e-6, 1.0)
        open_rows[rows] = np.sum(weights * step**2, axis=1) > 1e-17 * (1 + before)
    return r * sd, open_rows


def _falling_roots(
    score: Callable[[Array, Array], Array],
    plan: AreaPlan,
    top: Array,
    ratio: float,
    *,
    largest: bool,
) -> tuple[Array, Array]:
    """Return the rows and the values of A at which ``score(A, rows)`` falls through 0.

    Each row is scanned from its `top`, where the score is negative, down to 0 in steps of `ratio`.
    With `largest`, a row's scan ends at its first root.
    """
    from scipy.optimize.elementwise import find_root

    least = 0.02 * max(plan.span[0], math.sqrt(NEGLIGIBLE) * plan.typical_D)
    rows, high = np.arange(len(top)), np.maximum(top, least)
    negative, brackets = np.ones(len(top), dtype=bool), []
    while rows.size:
        low = np.where(high > least, ratio * high, 0.0)
        positive = score(low, rows) > 0
        brackets.append(np.array([rows, low, high])[:, positive & negative])
        going = (low > 0) & ~(positive & largest)
        rows, high, negative = rows[going], low[going], ~positive[going]
    rows, low, high = np.concatenate(brackets, axis=1)
    if not rows.size:
        return rows.astype(int), low
    found = find_root(
        lambda A, rows: score(A, rows.astype(int)),
        (low, high),
        args=(rows,),
        tolerances={"xrtol": 1e-12, "fatol": 0.0},
    )
    # Rounding can move a root that lies on an end of its bracket to just outside.
    nearer = np.where(np.abs(found.f_bracket[0]) < np.abs(found.f_bracket[1]), *found.bracket)
    return rows.astype(int), np.where(found.success, found.x, nearer)
