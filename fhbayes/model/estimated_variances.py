"""Direct estimates whose sampling variances are themselves estimates, on few degrees of freedom.

The estimate v_i is bias_i·D_i·χ²(ν_i)/ν_i, and the true variance D_i is ν₀·c·shape_i/χ²(ν₀). Given
v_i, D_i is again scaled inverse χ² (Smyth 2004), so the sampling error is Student t.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import digamma, gammaln, poch

from fhbayes import kernels
from fhbayes.arrays import Array, read_only
from fhbayes.data import AreaData, Data, Design
from fhbayes.effects import Family, StudentT
from fhbayes.errors import DataError, warn
from fhbayes.model.known_variances import KnownVariances
from fhbayes.model.sampling import (
    AreaMeans,
    Precision,
    PyMCTerm,
    Sampling,
    exact_covariates,
    sampling_of,
)

PRIOR_DF = (3.0, 150.0)
"""The range of ν₀. At 2, an area without an estimate would have an infinite variance."""

_GRID = np.geomspace(*PRIOR_DF, 256) / 2
_MOST_DF = 1e12
"""It stands for infinitely many degrees of freedom."""

_DataT = TypeVar("_DataT", bound=Data)


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """What the design says of the m sampled areas' variances. Each attribute is (m,).

    Attributes
    ----------
    df : array
        ν_i, which is 0 without a usable estimate.
    shape : array
        What the variances are proportional to, but for chance. It is 0 for an exact area.
    bias : array
    """

    df: Array
    shape: Array
    bias: Array

    @cached_property
    def _likelihood(self) -> tuple[Array, Array, Array]:
        """The areas that inform the prior, half their df, and the kernel's sums of digammas."""
        if not (used := self.df > 0).any():
            raise DataError(
                "No area with a sampling error has a variance on at least one degree of freedom, "
                "so the variances cannot be estimated. Check df, or leave it out."
            )
        h = np.minimum(self.df[used], 1e6) / 2
        values, counts = np.unique(h, return_counts=True)
        return used, h, (digamma(_GRID[:, None] + values) - digamma(_GRID[:, None])) @ counts

    def moderate(self, v: Array) -> Moderated:
        """Fit c and ν₀ by maximum likelihood to each row of estimates `v`, (n, m)."""
        used, h, digammas = self._likelihood
        ratios = np.ascontiguousarray(v[:, used] / (self.shape * self.bias)[used])
        c, half = kernels.variance_prior(ratios, h, _GRID, digammas)
        prior_df = 2 * half[:, None]
        prior = prior_df * c[:, None] * self.shape
        return Moderated(self, c, prior_df, prior + v * (self.df / self.bias))

    def log_likelihood(self, v: Array) -> float:
        """Return the maximum for one row, up to terms that depend on v and ν_i alone."""
        (used, h, _), fitted = self._likelihood, self.moderate(v[None])
        a, rate = fitted.prior_df[0, 0] / 2, fitted.squares[0, used] / 2
        prior_rate = a * fitted.factor[0] * self.shape[used]
        terms = gammaln(a + h) - gammaln(a) + a * np.log(prior_rate) - (a + h) * np.log(rate)
        return float(terms.sum())

    def estimates(self, D: Array, rng: np.random.Generator) -> Array:
        """Draw estimates of the true variances `D`, (n, m). They mean nothing where ν_i is 0."""
        h = np.where(self.df > 0, self.df / 2, 1.0)
        return rng.standard_gamma(h, D.shape) * D * (self.bias / h)


@dataclass(frozen=True, eq=False)
class Moderated:
    """The law of the true variances given n rows of estimates: D_i ~ squares_i/χ²(df_i).

    Attributes
    ----------
    factor : (n,) array
        c.
    prior_df : (n, 1) array
        ν₀.
    squares : (n, m) array
        ν₀·c·shape_i + ν_i·v_i/bias_i.
    """

    model: VarianceModel
    factor: Array
    prior_df: Array
    squares: Array

    @property
    def df(self) -> Array:
        """ν₀ + ν_i, the degrees of freedom of the sampling error."""
        return self.prior_df + self.model.df

    @cached_property
    def variances(self) -> Array:
        """The moderated variances: the mean of D_i, which is the variance of the sampling error."""
        return self.squares / (self.df - 2)

    @property
    def prior_share(self) -> Array:
        """The derivative of the log of each moderated variance in log c."""
        prior = self.prior_df * self.factor[:, None] * self.model.shape
        return np.divide(prior, self.squares, out=np.zeros_like(prior), where=prior > 0)

    @property
    def factor_variance(self) -> Array:
        """The variance of log ĉ, (n,): the inverse of its Fisher information."""
        return 2 / np.sum(self.prior_df * self.model.df / (self.df + 2), axis=1)

    def take(self, rows: Array | slice) -> Moderated:
        """Return some of the rows."""
        return Moderated(self.model, self.factor[rows], self.prior_df[rows], self.squares[rows])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draw n rows of true variances from the first row's law."""
        return self.squares[0] / 2 / rng.standard_gamma(self.df[0] / 2, (n, self.squares.shape[1]))


def _variance_model(data: AreaData) -> VarianceModel:
    """Take the variances to fall as the (effective) sample sizes, or else as ν_i + 1, or not."""
    assert data.df is not None
    assert data.usable is not None
    sampled, facts = data.sampled, data.facts
    D, given = data.D[sampled], np.minimum(data.df[sampled], _MOST_DF)
    df, left = given * (data.usable[sampled] & (D > 0)), 1.0 * (D > 0)
    bias = np.ones(len(D)) if facts is None else facts.variance_bias[sampled]
    if data.n is not None and data.N is not None:
        left *= np.nan_to_num(1 - data.n / data.N, nan=1.0)[sampled]
    sizes = data.n if facts is None else facts.effective_n
    if sizes is not None and (sizes[sampled][D > 0] > 0).all():
        return VarianceModel(df, left / np.where(D > 0, sizes[sampled], 1.0), bias)
    constant = VarianceModel(df, left, bias)
    if np.ptp(given) == 0 or given[D > 0].max(initial=0) > 1e6:
        return constant
    falling = VarianceModel(df, left / (given + 1), bias)
    # Where the estimates cannot tell the two apart, an area without one is taken to be small.
    return constant if constant.log_likelihood(D) > falling.log_likelihood(D) + 2 else falling


_moderations: WeakKeyDictionary[Design, tuple[Moderated, Design]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class EstimatedVariances(KnownVariances):
    """y_i = θ_i + e_i, where the variance of e_i is estimated by `data.D`.

    Attributes
    ----------
    true_variances : (n_areas,) array, optional
        Those of a simulation. By default each replicate draws them from their law given the data.
    """

    true_variances: Array | None = None

    has_normal_errors = False
    simulated = "Each replicate draws the true sampling variances, and then their estimates, anew."

    @property
    def _moderation(self) -> tuple[Moderated, Design]:
        data = self.data
        if data.design not in _moderations:
            law, D = _variance_model(data).moderate(data.D[None, data.sampled]), data.D.copy()
            D[data.sampled] = law.variances[0]
            _moderations[data.design] = law, replace(data.design, D=read_only(D))
        return _moderations[data.design]

    @property
    def law(self) -> Moderated:
        """The law of the sampled areas' true variances, as one row."""
        return self._moderation[0]

    @property
    def direct_df(self) -> Array:
        """The degrees of freedom of `data.D`: an area's own, or else those of the prior."""
        law, df = self.law, np.ones(len(self.data.y))
        df[self.data.sampled] = np.where(law.model.df > 0, law.model.df, law.prior_df[0])
        return df

    def normal_approximation(self) -> KnownVariances:
        return KnownVariances(self.data.with_known_variances(self._moderation[1]))

    def describe(self) -> str:
        data = self.data
        return (
            "The area-level model of Fay & Herriot (1979) was fitted to the direct estimates of "
            f"{data.sampled.sum():,} areas, with the formula {data.formula}. Each direct estimate "
            "is the area's mean plus a normal sampling error, and each mean is a regression value "
            "plus an area effect. The sampling variances are estimates, with a median of "
            f"{np.median(cast(Array, data.df)[data.sampled]):g} degrees of freedom. They were "
            "moderated as in Smyth (2004), by a prior that was fitted to all areas and is worth "
            f"{self.law.prior_df[0, 0]:.3g} degrees of freedom.{self._describe_correlation()}"
        )

    def size(self) -> tuple[str, list[str]]:
        phrase, remarks = super().size()
        return phrase, [*remarks, "estimated variances"]

    def precision(self) -> Precision:
        if self.true_variances is not None:
            return super().precision()
        return Precision(self._moderation[1].D, "D", "Moderated sampling variance Dᵢ")

    def exact_areas(self) -> Array:
        return self.normal_approximation().exact_areas()

    def without(self, left_out: Array) -> AreaData:
        return self.normal_approximation().without(left_out)

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        return self.normal_approximation().area_means(beta, values)

    def settings(self) -> dict[str, Any]:
        df = cast(Array, self.data.df)[self.data.sampled]
        found = super().settings() | {"df": float(df[0]) if (df == df[0]).all() else df}
        if self.true_variances is not None:
            return found
        model = self.law.model
        return found | {"variance_model": [model.df, model.shape, model.bias]}

    def stream_parts(self, values: Mapping[str, float]) -> list[Any]:
        return [*super().stream_parts(values), self.data.df]

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        return self._simulate(beta, effects, errors, rng)[:2]

    def replicates(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Data, Array, Array]]:
        y, truth, true_D = self._simulate(beta, effects, errors, rng)
        data, model = self.data, self.law.model
        used, given = model.df > 0, data.D[data.sampled]
        for row, v in enumerate(model.estimates(true_D[:, data.sampled], rng)):
            D = data.D.copy()
            # What fills in for a missing estimate keeps its size beside the others.
            D[data.sampled] = np.where(used, v, given * v[used].sum() / given[used].sum())
            yield data.with_variances(D), y[row : row + 1], truth[row : row + 1]

    def _simulate(
        self, beta: Array, effects: Array, errors: Family, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        truth, D = self.data.X @ beta + effects, np.full(effects.shape, np.nan)
        if self.true_variances is None:
            D[:, self.data.sampled] = self.law.draw(len(D), rng)
        else:
            D[:] = self.true_variances
        return truth + np.sqrt(D) * self.unit_errors(errors, len(truth), rng), truth, D

    def sampling_errors(self, n: int, rng: np.random.Generator) -> Array:
        return np.sqrt(D := self.law.draw(n, rng)) * self._correlate(rng.standard_normal(D.shape))

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        data, theta = self.data, super().pymc_term(pm, beta, effects).theta
        df, squares = np.ones((2, len(data.y)))
        df[data.sampled], squares[data.sampled] = self.law.df[0], self.law.squares[0]
        constant = np.log(poch(df / 2, 0.5) / np.sqrt(np.pi * squares))
        gap = (theta - np.nan_to_num(data.y)) ** 2 / squares
        return PyMCTerm(theta, constant - (df + 1) / 2 * pm.math.log(1 + gap))

    def given_others(self, eta: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return Sampling.given_others(self, eta, self.data.y - mean, variance)

    def log_predictive(self, centre: Array, variance: Array) -> Array:
        df = np.minimum(self.law.df[0], 1e4)
        return StudentT().marginal_logpdf_at({"df": df}, centre, self.law.variances[0], variance)


def has_estimated_variances(data: Data) -> bool:
    """Tell whether the sampling variances are estimates, whatever errors the covariates have."""
    return getattr(exact_covariates(data), "sampling", None) == "estimated"


def moderated(data: _DataT) -> _DataT:
    """Return data with estimated variances as if the moderated ones were known; others as given."""
    if not has_estimated_variances(data):
        return data
    return cast(_DataT, sampling_of(data).normal_approximation().data)


def moderation(data: Data) -> Array | float:
    """Return the factor by which moderation changes each sampling variance; 0 without one."""
    if not (isinstance(data, AreaData) and has_estimated_variances(data)):
        return 1.0
    return np.divide(moderated(data).D, data.D, out=np.zeros(len(data.D)), where=data.D > 0)


def warn_of_moderation(data: Data, subject: str) -> list[str]:
    """If the variances are estimates, warn that `subject` takes them for known; return a note."""
    if not has_estimated_variances(data):
        return []
    warn(
        f"{subject} takes the moderated sampling variances for known, and so leaves out part of "
        "the uncertainty of their estimation. The methods 'pb' and 'bayes-normal' allow for it."
    )
    return ["moderated variances treated as known"]
