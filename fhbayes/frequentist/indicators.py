"""The empirical best predictor of an indicator (Molina & Rao 2010), with its parametric bootstrap.

The MSE is that of González-Manteiga et al. (2008). For an interval, the errors of refits are
turned into draws of the parameters, with the pivot of Chatterjee, Lahiri & Li (2008) for the area
effects. The census is simulated at each, so the interval keeps to the indicator's range and shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fhbayes import registry
from fhbayes.arrays import Array, chunks
from fhbayes.data import Data, UnitData, require_units
from fhbayes.data.indicators import Indicator
from fhbayes.data.unit_design import Grouping
from fhbayes.effects import Family, sample_family
from fhbayes.errors import DataError, DataWarning, Unavailable, warn
from fhbayes.frequentist.clustered import ClusteredEngine
from fhbayes.frequentist.eblup import EBLUP, NO_INDICATOR_FORM, UnitEBLUP
from fhbayes.frequentist.engine import cut_points
from fhbayes.frequentist.estimators import ESTIMATORS
from fhbayes.frequentist.nested_error import NestedErrorEngine
from fhbayes.frequentist.own_interval import describe_interval, is_own, with_own_interval
from fhbayes.frequentist.settings import Bootstrap, BootstrapMSE, mse_name
from fhbayes.frequentist.unit_estimates import UNIT_LIKELIHOODS, unit_shrinkage
from fhbayes.frequentist.unit_weights import WeightedEngine
from fhbayes.model import Model
from fhbayes.model.census_prediction import (
    Draws,
    best_predictions,
    quick_normal,
    rough_predictions,
    simulate_indicators,
)
from fhbayes.model.indicator_misfit import Misfit
from fhbayes.model.indicator_records import IndicatorRecords, effect_trend, fit_notes
from fhbayes.results import Batch, BatchFit, Fit, Method, normal_interval, parameter_table
from fhbayes.results.batch import fit_in_turn
from fhbayes.results.combinations import combine_draws, summarise_pooled
from fhbayes.results.intervals import implied_variance
from fhbayes.streams import root_seed, stream

_DEFAULT_INTERVAL = Bootstrap(1000)
_POOLED = 2000
_CHUNK_CELLS = 2**22


class IndicatorEBP(EBLUP):
    """An `EBLUP` on records with an indicator or a transform.

    With the default MSE and interval, both come from the bootstrap, and are widened if the model
    does not reproduce the indicator in the records, or if the area effects are correlated with the
    covariates. Those of a measure of inequality are always widened.

    An MSE or an interval that the user names is never widened.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        known = isinstance(self.estimator, str) and self.estimator in UNIT_LIKELIHOODS
        known &= mse_name(self.mse) in ("taylor", "bootstrap")
        known &= isinstance(self._interval, Bootstrap | None)
        if not known or self.structure is not None or self.sampling is not None:
            raise Unavailable(NO_INDICATOR_FORM)

    @property
    def _widens(self) -> bool:
        return self.mse == "taylor" and self.interval is None

    def describe(self) -> str:
        """Describe the method in a sentence, with its sources."""
        interval = describe_interval(_DEFAULT_INTERVAL if self._widens else self.interval)
        widened = " Both are widened if the records contradict the model." * self._widens
        return (
            "The empirical best predictor of Molina & Rao (2010), with the variances from "
            f"{ESTIMATORS[str(self.estimator)].describe()}; the MSE from the parametric "
            f"bootstrap; and {interval}.{widened}"
        )

    def counterpart(self, data: Data) -> Method:
        """Return the method of these settings for other data."""
        return EBLUP(**registry.settings(self)).counterpart(data)

    def fit(self, data: Data, *, level: float, rng: np.random.Generator) -> Fit:
        """Fit one data set; see `fhbayes.fit`."""
        return self.fit_indicators([require_units(data, "This method")], level=level, rng=rng)[0]

    def fit_batch(self, batch: Batch, *, level: float) -> BatchFit:
        """Fit one response after another, as each has a scale of its own."""
        return fit_in_turn(self, batch, level=level)

    def effect_variances(self, batch: Batch) -> Array:
        """Return each response's estimate of the effect variance; NaN where there is none."""
        found = np.full(len(batch.y), np.nan)
        for row, y in enumerate(batch.y):
            with suppress(DataError):
                data = require_units(batch.data, "This method").with_response(y)
                found[row] = _Fitted(data, str(self.estimator)).engine.fitted.effect_variance[0]
        return found

    def fit_indicators(
        self, every: Sequence[UnitData], *, level: float, rng: np.random.Generator
    ) -> list[Fit]:
        """Fit data that differ in the indicator alone, from one simulation."""
        data, indicators, seed = every[0], [each.indicator for each in every], root_seed(rng)
        model = _Fitted(data, str(self.estimator))
        shrinkage, table, diagnostics = model.engine.report(level)
        diagnostics["notes"] += model.cluster_notes()
        estimates, wild = best_predictions(data, indicators, model.draws, model.g1, seed)
        settings = self.mse if isinstance(self.mse, BootstrapMSE) else BootstrapMSE()
        errors = model.errors(indicators, estimates, settings, stream(seed, "mse"))
        mses = np.mean(errors**2, axis=1)
        # On a scale that allows incomes of 0, a quintile share has no variance.
        reaches_zero = data.power != 0 or data.shift > 0
        heavy = wild | [[reaches_zero and each.kind == "quintile-share"] for each in indicators]
        low, high = np.quantile(errors.transpose(1, 0, 2)[:, heavy], [0.025, 0.975], axis=0)
        mses[heavy] = implied_variance(low, high, 0.95)
        interval = _DEFAULT_INTERVAL if self._widens else self._interval
        if isinstance(interval, Bootstrap):
            drawn = model.positive.predictive(
                indicators, interval.n_resamples, interval.effects, stream(seed, "interval")
            )
        fits, misfits, own = [], model.misfits(indicators), model.draws
        remarks = fit_notes(data, own.beta[0], own.sd[0], misfits, widened=self._widens)
        for j, (each, misfit, notes) in enumerate(zip(every, misfits, remarks, strict=True)):
            estimate, mse, exact = estimates[j], mses[j] * ~model.enumerated, model.enumerated
            ends = normal_interval(estimate, np.sqrt(mse), level)
            if isinstance(interval, Bootstrap):
                ends = cut_points(np.sort(drawn[j].T), level, shortest=interval.shortest)
            if (
                self._widens
                and (gaps := model.gaps(misfit, drawn[j], stream(seed, "misfit"))).any()
            ):
                moved = cut_points(np.sort((drawn[j] + gaps).T), level)
                ends = np.minimum(ends[0], moved[0]), np.maximum(ends[1], moved[1])
                mse = mse + np.mean(gaps**2, axis=0)
            mse = np.where(heavy[j] & ~exact, implied_variance(ends[0], ends[1], level), mse)
            if wild[j].any():
                notes.append(
                    f"the ratio has no mean in {wild[j].sum():,} area(s), so its median is shown"
                )
            lower, upper = misfit.indicator.loosened(
                np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
            )
            fit = Fit(
                each,
                estimate,
                mse,
                level=level,
                lower=np.where(exact, estimate, lower),
                upper=np.where(exact, estimate, upper),
                shrinkage=shrinkage,
                parameters=partial(_with_scale, table, data, level),
                diagnostics=diagnostics
                | {"notes": diagnostics["notes"] + notes, "misfit_p_value": misfit.p_value},
            )
            if is_own(self.interval):
                fit = with_own_interval(
                    fit.with_origin(replace(self, interval=None), seed), self.interval, rng
                )
            fits.append(fit)
        return fits

    def draw(self, fit: Fit, n_draws: int, rng: np.random.Generator) -> Array:
        """Simulate the census as for a bootstrap interval; see `Fit.draws`.

        Where the intervals are widened, each draw is moved by the misfit, with either sign.
        """
        model = _Fitted(data := require_units(fit.data, "This method"), str(self.estimator))
        (draws,) = model.positive.predictive([data.indicator], n_draws, self._effects, rng)
        return np.clip(draws + self._gaps(model, draws, rng), *data.indicator.bounds)

    def pool(self, fit: Fit, regions: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Predict the indicator of larger areas from all their units; see `Fit.aggregate`.

        The misfit of a larger area is taken to be the mean of that of its areas.
        """
        model = _Fitted(data := require_units(fit.data, "This method"), str(self.estimator))
        (draws,) = model.positive.predictive([data.indicator], _POOLED, self._effects, rng, regions)
        gaps = self._gaps(model, np.broadcast_to(fit.estimate, (_POOLED, len(regions))), rng)
        members = Grouping.of(regions, draws.shape[1])
        gaps = members.sums(gaps * data.N) / members.sums(data.N)
        return summarise_pooled(fit, regions, draws, gaps)

    def _gaps(self, model: _Fitted, values: Array, rng: np.random.Generator) -> Array:
        if not self._widens:
            return np.zeros(values.shape)
        signs = rng.choice([-1, 1], (len(values), 1))
        return signs * model.gaps(model.misfits([model.data.indicator])[0], values, rng)

    def combine(self, fit: Fit, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Estimate linear combinations of the areas; see `Fit.linear_combination`."""
        return combine_draws(fit, weights, root_seed(rng), centred=True)


class _Fitted:
    """The nested error model on the data's scale, and the bootstraps that start from it."""

    def __init__(self, data: UnitData, estimator: str) -> None:
        if data.census is None:
            raise Unavailable("This method needs records with an indicator or a transform.")
        self.data, self.estimator, self.design = data, estimator, data.design
        self.enumerated = data.census.sizes == 0
        self.engine = engine = self._start(data.linear(clusters=False))
        engine.check()
        fitted = engine.fitted
        beta = self.design.to_beta @ (engine.statistics.start[0] + engine.shown().b[0])
        self.draws = self._draws(
            beta[None], engine.estimate, np.sqrt(fitted.error_variance), data.y[None]
        )
        self.g1 = self._g1(fitted)[0]

    def _start(self, linear: UnitData) -> Any:
        kinds = (ClusteredEngine, WeightedEngine, NestedErrorEngine)
        kind = next(kind for kind in kinds if kind.takes(Model.of(linear)))
        return kind(UnitEBLUP(self.estimator, predictor="clp"), Batch.of(linear, stream(0)))

    def _draws(self, beta: Array, levels: Array, sd: Array, y: Array) -> Draws:
        return Draws(beta, levels - beta @ self.design.X_population.T, sd, y)

    def _g1(self, fitted: Any) -> Array:
        return fitted.effect_variance[:, None] * unit_shrinkage(
            self.design, fitted.ratio, self.engine.n
        )

    @cached_property
    def positive(self) -> _Fitted:
        """This fit if its effect variance is never 0, and otherwise one by adjusted REML."""
        if UNIT_LIKELIHOODS[self.estimator].adjustment != "none":
            return self
        return _Fitted(self.data, "ar-ll" if self.design.df_between >= 3 else "ar-yl")

    @cached_property
    def variances(self) -> tuple[float, float, float]:
        """Those of the areas, the clusters and the errors, from which the bootstraps draw."""
        engine = self.engine
        with suppress(DataError):
            if self.data.is_clustered:
                (twofold := self._start(self.data.linear())).check()
                engine = twofold
        clusters = engine.parameters.get("cluster_variance", [0.0])
        return engine.parameters["effect_variance"][0], clusters[0], engine.fitted.error_variance[0]

    def cluster_notes(self) -> list[str]:
        """Say how the clusters are treated."""
        if not self.data.is_clustered:
            return []
        if self.variances[2] != self.engine.fitted.error_variance[0]:
            return ["the clusters enter the bootstrap, but not the estimates"]
        warn(
            "The variance between clusters cannot be estimated, so the bootstrap ignores them.",
            DataWarning,
        )
        return ["ignores the clusters"]

    def misfits(self, indicators: Sequence[Indicator]) -> list[Misfit]:
        """Test each indicator in the records."""
        return Misfit.of(self.data, indicators, noise=lambda k, rng: self._noise(k, rng)[0])

    def gaps(self, misfit: Misfit, values: Array, rng: np.random.Generator) -> Array:
        """Draw how far the truth lies from the model's `values`, by the faults that were found.

        A trend in the effects is the mean towards which they should have been shrunk.
        """
        has_gap = misfit.is_possible or misfit.is_presumed
        gaps, own = misfit.errors(values, rng) if has_gap else 0 * values, self.draws
        if (trend := effect_trend(self.data, own.beta[0])).any():
            shrinkage = unit_shrinkage(self.design, self.engine.fitted.ratio, self.engine.n)[0]
            effects = own.effects + np.outer([0, 1], shrinkage * trend)
            both = Draws(own.beta.repeat(2, 0), effects, own.sd.repeat(2), own.y)
            (rough,) = rough_predictions(self.data, [misfit.indicator], both, self.g1[None])
            gaps += rough[1] - rough[0]
        return gaps * ~self.enumerated

    def _noise(self, k: int, rng: np.random.Generator) -> tuple[Array, Array | float]:
        """Draw the records' errors with any cluster effects, and the areas' means of the latter."""
        (_, W, variance), n = self.variances, len(self.data.y)
        errors = np.sqrt(variance) * quick_normal((k, n), rng)
        if not W:
            return errors, 0.0
        clusters = self.data.clusters
        effects = np.sqrt(W) * rng.standard_normal((k, clusters.design.m))
        others = np.sqrt(W * clusters.others) * rng.standard_normal((k, len(clusters.others)))
        return errors + effects[:, clusters.design.grouping.area], clusters.areas.sums(
            clusters.shares * effects
        ) + others

    def _refits(
        self, size: int, effects: Family, rng: np.random.Generator
    ) -> Iterator[tuple[Draws, Draws, Array]]:
        """Yield chunks of resamples: the true parameters, the refitted ones, and their g1."""
        design, (A, W, variance), beta = self.design, self.variances, self.draws.beta
        family = self.engine.family(slice(0, 1), effects)
        for rows in chunks(size, len(self.data.y) + len(design.n) * design.p, _CHUNK_CELLS):
            k = rows.stop - rows.start
            u = np.sqrt(A) * sample_family(family, (k, len(design.n)), rng)
            t, clusters = self._noise(k, rng)
            t += u[:, design.grouping.area]
            levels, b, found = self.engine.refitted(t)
            y = self.data.y[None]
            if "population_excludes_sample" in self.data.options:
                y = self.data.scale.inverse(t + design.X @ beta[0])
            refitted = self._draws(b @ design.to_beta.T, levels, np.sqrt(found.error_variance), y)
            true = Draws(beta.repeat(k, 0), u + clusters, np.full(k, np.sqrt(W + variance)), y)
            yield true, replace(refitted, beta=refitted.beta + beta), self._g1(found)

    def errors(
        self,
        indicators: Sequence[Indicator],
        estimates: Array,
        settings: BootstrapMSE,
        rng: np.random.Generator,
    ) -> Array:
        """Return the bootstrap's prediction errors, (n_indicators, n_resamples, n_areas)."""
        # Resamples without area effects would give an MSE that leaves them out.
        source, parts = self if self.variances[0] else self.positive, []
        for true, refitted, g1 in source._refits(settings.n_resamples, settings.effects, rng):
            own, both = vars(self.draws), dict[str, Any]()
            for name in ("beta", "effects", "sd", "y")[: 3 + (len(refitted.y) == len(g1))]:
                both[name] = np.concatenate([own[name], getattr(refitted, name)])
            rough = rough_predictions(
                self.data, indicators, replace(refitted, **both), np.vstack([self.g1, g1])
            )
            truth = simulate_indicators(self.data, indicators, true, rng)
            parts.append(truth - (rough[:, 1:] - rough[:, :1] + estimates[:, None]))
        return np.concatenate(parts, axis=1)

    def predictive(
        self,
        indicators: Sequence[Indicator],
        size: int,
        effects: Family,
        rng: np.random.Generator,
        regions: Array | None = None,
    ) -> Array:
        """Draw the indicators given the records, (n_indicators, size, n_areas or n_regions)."""
        own, X, parts = self.draws, self.design.X_population, []
        for true, refitted, g1 in self._refits(size, effects, rng):
            gap, ratio = true.beta - refitted.beta, own.sd / refitted.sd
            pivots = (gap @ X.T + true.effects - refitted.effects) / np.sqrt(g1)
            levels = own.beta @ X.T + own.effects + pivots * np.sqrt(self.g1)
            draws = self._draws(own.beta + gap * ratio[:, None], levels, true.sd * ratio, own.y)
            parts.append(simulate_indicators(self.data, indicators, draws, rng, regions))
        return np.concatenate(parts, axis=1)


def _with_scale(table: Callable[[], pd.DataFrame], data: UnitData, level: float) -> pd.DataFrame:
    rows = IndicatorRecords(data).scale_rows(level)
    return pd.concat([table(), parameter_table(rows)]) if rows else table()
