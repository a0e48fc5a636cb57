"""Methods without random effects: the direct estimator, and fixed effects for the areas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

from fhbayes.arrays import Array
from fhbayes.data import AreaData, Data, Statistics, UnitData, UnitDesign, require_units
from fhbayes.data.direct_estimates import DirectEstimates
from fhbayes.data.relations import relations_of
from fhbayes.errors import Unavailable
from fhbayes.frequentist.settings import check_choice
from fhbayes.frequentist.unit_estimates import batch_statistics, rows_without_spread
from fhbayes.frequentist.unit_parameters import fixed_effects_parameters
from fhbayes.model import Model, sampling_of
from fhbayes.model.counts import are_counts
from fhbayes.model.estimated_variances import EstimatedVariances
from fhbayes.model.sampling import exact_covariates
from fhbayes.model.unit_records import linear_fit_notes
from fhbayes.results import Batch, BatchFit, Failures, Fit, Method, normal_interval
from fhbayes.results.combinations import normal_summary
from fhbayes.streams import Seed


@dataclass(frozen=True)
class Direct:
    """Each area's direct estimate ± z standard errors; NaN where an area is not sampled.

    Where the variances are estimates, z is the t quantile on their degrees of freedom.
    """

    def assumes(self, data: Data) -> Model:
        """Return the model, which has no random effects."""
        return Model.without_effects(data)

    def describe(self) -> str:
        """Describe the method in a sentence."""
        return (
            "The direct survey estimate, with a normal interval from its standard error, or a t "
            "interval if that has degrees of freedom."
        )

    def counterpart(self, data: Data) -> Method:
        """Return the form for survey records or for counts, and otherwise this method."""
        if type(self) in (Direct, DirectCount) and isinstance(data, AreaData):
            return DirectCount() if are_counts(data) else Direct()
        return SampleMean() if type(self) is Direct and isinstance(data, UnitData) else self

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Return the direct estimates; see `fhbayes.fit`."""
        lower, upper = _interval(data.y, np.sqrt(_variances(data)), self._df(data), level)
        return Fit(
            data,
            data.y,
            _variances(data),
            level=level,
            lower=lower,
            upper=upper,
            shrinkage=np.where(data.sampled, 0.0, np.nan),
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses at once."""
        y = np.where(batch.data.sampled, batch.y, np.nan)
        D = np.broadcast_to(_variances(batch.data), y.shape)
        return BatchFit(y, D, *_interval(y, np.sqrt(D), self._df(batch.data), level))

    def combine(self, fit: Fit, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Allow for any correlation over time, and degrees of freedom (Satterthwaite 1946)."""
        estimate, mse = np.nan_to_num(fit.estimate), np.nan_to_num(fit.mse)
        variances = relations_of(fit.data).sum_variances(weights, mse, fit.data.sampled)
        columns = normal_summary(weights @ estimate, variances, fit.level)
        if (df := self._df(fit.data)) is not None:
            parts = weights**2 * mse
            parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
            df = 1 / np.maximum(np.sum(parts**2 / df, axis=1), 1e-9)
            ends = _interval(columns["estimate"], columns["se"], df, fit.level)
            columns["lower"], columns["upper"] = ends
        return columns

    def _df(self, data: Data) -> Array | None:
        sampling = sampling_of(exact_covariates(data))
        return sampling.direct_df if isinstance(sampling, EstimatedVariances) else None


def _variances(data: Data) -> Array:
    return data.D if isinstance(data, AreaData) else data.direct_se**2


@dataclass(frozen=True)
class DirectCount(Direct):
    """Each area's share or rate with a Jeffreys interval: ``direct`` on such data."""

    name = "direct"

    def describe(self) -> str:
        """Describe the method in a sentence."""
        return (
            "The direct share or rate, with its smoothed variance and a Jeffreys interval on the "
            "effective sample size (Brown, Cai & DasGupta 2001)."
        )

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Return the direct estimates; see `fhbayes.fit`."""
        (lower, upper), shrinkage = _jeffreys(data, data.y, level), 0 * data.y
        D = _variances(data)
        return Fit(data, data.y, D, level=level, lower=lower, upper=upper, shrinkage=shrinkage)

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses at once."""
        y, failures = np.where(batch.data.sampled, batch.y, np.nan), Failures()
        D = np.full(y.shape, np.nan)
        for row in range(len(y)):
            with failures.recording(row):
                D[row] = _variances(batch.data.with_response(y[row]))
        return BatchFit(y, D, *_jeffreys(batch.data, y, level), failures=failures)

    def combine(self, fit: Fit, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Take the margins from the areas' own, in squares (Zou & Donner 2008)."""
        columns, ends = super().combine(fit, weights, rng), np.array([fit.lower, fit.upper])
        margins = np.sort(weights * np.nan_to_num(ends - fit.estimate)[:, None], axis=0)
        below, above = np.linalg.norm(margins, axis=2)
        return columns | {
            "lower": columns["estimate"] - below,
            "upper": columns["estimate"] + above,
        }


def _jeffreys(data: Data, y: Array, level: float, n: Array | None = None) -> tuple[Array, Array]:
    """Return the intervals, which reach any end of the range that is nearer than one event."""
    assert isinstance(data, AreaData | UnitData)
    rest = data.unsampled_share if isinstance(data, AreaData) else data.design.k
    census, tail = rest == 0, (1 - level) / 2
    sizes = np.asarray(data.n if n is None else n)
    n = np.where(data.sampled, sizes, np.nan) / np.where(census, 1.0, rest)
    if sampling_of(data).bounds[1] == 1:
        lower, upper = (betaincinv(n * x + 0.5, n * (1 - x) + 0.5, tail) for x in (y, 1 - y))
        upper = np.where(n * (1 - y) < 1 - 1e-9, 1.0, 1 - upper)
    else:
        lower, upper = (gammaincinv(n * y + 0.5, q) / n for q in (tail, 1 - tail))
    lower = np.where(n * y < 1 - 1e-9, 0.0, lower)
    return np.where(census, y, np.minimum(lower, y)), np.where(census, y, np.maximum(upper, y))


@dataclass(frozen=True)
class SampleMean(Direct):
    """Each area's sample mean, with the variance (1 − n/N)·s²/n: ``direct`` on unit-level data.

    An area with one unit takes s² from the variance within areas, pooled over all of them. An
    area without a sample gets NaN. Under a survey design, the mean is weighted, the variance is
    the design's, and the interval is from t on the area's degrees of freedom.
    """

    name = "direct"

    def describe(self) -> str:
        """Say what the method does, in a sentence for a report."""
        return (
            "The sample mean, with the finite population correction and a normal interval; under a "
            "survey design, the weighted mean with its design-based variance and a t interval. "
            "A share of binomial records has a Jeffreys interval on the effective sample size, as "
            "has a head count. Any other indicator has its linearised variance (Deville 1999)."
        )

    def fit(self, data: Data, *, level: float = 0.95, rng: Seed = None) -> Fit:
        """Fit unit-level data."""
        data = require_units(data, "The sample mean")
        pooled = _freedom(data, direct := data.direct_estimates(data.y))[0]
        which = "one unit" if data.survey is None else "no variance under the design"
        lower, upper = self._ends(data, data.y, direct, level)
        notes = [f"pooled variance in {pooled.sum()} area(s) with {which}"] if pooled.any() else []
        return Fit(
            data,
            data.direct,
            data.direct_se**2,
            level=level,
            se=data.direct_se,
            lower=lower,
            upper=upper,
            shrinkage=np.where(data.sampled, 0.0, np.nan),
            diagnostics={"notes": notes},
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses on one design."""
        data = require_units(batch.data, "The sample mean")
        direct = data.direct_estimates(batch.y)
        return BatchFit(direct.means, direct.usable, *self._ends(data, batch.y, direct, level))

    def _ends(
        self, data: UnitData, y: Array, direct: DirectEstimates, level: float
    ) -> tuple[Array, Array]:
        if sampling_of(data).bounds != (0, 1):
            return _interval(direct.means, np.sqrt(direct.usable), _freedom(data, direct)[1], level)
        n = (
            np.apply_along_axis(data.survey.effective_sizes, -1, data.linearised(y))
            if data.survey
            else None
        )
        return _jeffreys(data, np.clip(direct.means, 0, 1), level, n)

    def _df(self, data: Data) -> Array | None:
        data = require_units(data, "direct")
        return _freedom(data, data.direct_estimates(data.y))[1]


def _freedom(data: UnitData, direct: DirectEstimates) -> tuple[Array, Array | None]:
    """Mark the pooled variances; under a design, also give each variance's degrees of freedom."""
    if data.survey is None:
        return (data.n == 1) & (data.N > 1), None
    own = (direct.df > 0) & (direct.variances > 0)
    return ~own & data.sampled & (data.n < data.N), np.where(own, direct.df, direct.df.sum() or 1)


def _interval(estimate: Array, se: Array, df: Array | None, level: float) -> tuple[Array, Array]:
    if df is None:
        return normal_interval(estimate, se, level)
    half = -stdtrit(df, (1 - level) / 2) * se
    return estimate - half, estimate + half


@dataclass(frozen=True)
class FixedEffects:
    """Least squares with one fixed effect an area: equation 5.2 of Lyu & Welsh (2022).

    Nothing is shrunk, so an area with an extreme effect is covered as often as any other over
    repeated samples. An area without a sample gets NaN. The effects absorb the covariates that
    are constant within areas.

    Parameters
    ----------
    predictor : {"composite", "synthetic"}
        The composite estimator predicts the units that are not sampled, and its MSE is about the
        finite population mean. The synthetic one predicts them all, and its MSE is about the
        mean's expectation. Since an area's residuals add up to 0, only the MSEs differ.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("crops"), fb.FixedEffects("composite"))
    >>> fit.parameters.index.tolist()
    ['corn_pix', 'soy_pix', 'error_variance']
    """

    predictor: str = "composite"

    def __post_init__(self) -> None:
        check_choice(self.predictor, "fixed-effects predictor", ("composite", "synthetic"))

    @property
    def name(self) -> str:
        """A label for tables."""
        return f"fixed-{self.predictor}"

    def assumes(self, data: Data) -> Model:
        """Return the model, which has no random effects."""
        return Model.without_effects(data)

    def describe(self) -> str:
        """Say what the method does, in a sentence for a report."""
        return (
            f"The {self.predictor} estimator of a regression with a fixed effect for each area, "
            "with normal intervals (Lyu & Welsh 2022)."
        )

    def fit(self, data: Data, *, level: float = 0.95, rng: Seed = None) -> Fit:
        """Fit unit-level data."""
        data = _linear_records(data)
        design, statistics = data.design, data.statistics
        estimate, mse = self._predict(design, statistics, data.y[None])
        return Fit(
            data,
            estimate[0],
            mse[0],
            level=level,
            shrinkage=np.where(data.sampled, 0.0, np.nan),
            parameters=lambda: fixed_effects_parameters(design, statistics, level),
            diagnostics={"notes": linear_fit_notes(data, random=False)},
        )

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit many responses on one design."""
        design = _linear_records(batch.data).design
        statistics = batch_statistics(batch)
        estimate, mse = self._predict(design, statistics, batch.y)
        ends = normal_interval(estimate, np.sqrt(mse), level)
        return BatchFit(estimate, mse, *ends, failures=rows_without_spread(statistics))

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Draw the area means jointly; they share the error of the slopes."""
        design = require_units(fit.data, "The fixed-effects estimator").design
        gap, own = self._parts(design)
        errors = rng.standard_normal((n_draws, design.p_within)) @ gap.T
        errors += rng.standard_normal(errors.shape) * np.sqrt(own)
        return fit.estimate + errors * np.sqrt(fit.parameters.at["error_variance", "estimate"])

    def _parts(self, design: UnitDesign) -> tuple[Array, Array]:
        """Return what multiplies the contrasts, and the variance of the rest over σ_e²."""
        own = 1 / np.where(design.sampled, design.n, np.nan)
        if self.predictor == "synthetic":
            return design.within_gap, own
        return design.within_gap * (design.k > 0)[:, None], design.k * own

    def _predict(self, design: UnitDesign, statistics: Statistics, y: Array) -> tuple[Array, Array]:
        gap, own = self._parts(design)
        estimate = design.grouping.means(y) + design.raw_contrasts(statistics) @ gap.T
        variance = statistics.squares[:, None] / design.df_within
        return np.where(design.sampled, estimate, np.nan), variance * (own + (gap**2).sum(axis=1))


def _linear_records(data: Data) -> UnitData:
    if data.sampling == "binomial-units":
        raise Unavailable(
            "The fixed-effects estimator has no logistic form. For records with "
            "sampling='binomial', the nearest method that does not shrink is 'direct'."
        )
    if data.sampling == "indicator-units":
        raise Unavailable(
            "The fixed-effects estimator has no form for an indicator or a transformed response. "
            "The nearest method that does not shrink is 'direct'."
        )
    return require_units(data, "The fixed-effects estimator")
