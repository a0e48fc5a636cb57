"""The engine for independent effects and covariates that are measured with error.

Given the law of the true covariates, an area's regression value is normal about a corrected one.
That moves its residual and adds to its sampling variance, so every family's marginal model serves.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes.area import Draws, FayHerriotPosterior, check_census
from fhbayes.bayes.engine import bridge, check_tail
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import Scaled, ScaledMeasured
from fhbayes.bayes.summary import Held
from fhbayes.data import AreaData, Design
from fhbayes.effects.mixtures import Rule
from fhbayes.limits import check_limit
from fhbayes.model import Model
from fhbayes.model.estimated_variances import EstimatedVariances, moderated
from fhbayes.model.measured import CovariateLaw, MeasuredCovariates
from fhbayes.results import Batch, BatchFit

MOST_COVARIATES = 8
"""The model's graph grows with the cube of the number of covariates that have errors."""


class MeasuredPosterior(FayHerriotPosterior):
    """The law of the true covariates is sampled with the parameters; they are integrated out."""

    @staticmethod
    def takes(model: Model) -> bool:
        measured = type(model.sampling) is MeasuredCovariates
        return measured and model.is_independent and not model.assumed

    @staticmethod
    def standardise(data: AreaData, priors: Priors) -> ScaledMeasured:
        return _standardise(data, priors, data.sampled)

    def importance_obstacle(self) -> str:
        return "the covariates have errors (sampling='known' would ignore them)"

    def describe_priors(self, scaled: Any) -> dict[str, str]:
        df = len(scaled.law.columns) + 2
        return super().describe_priors(scaled) | {
            "covariates": f"true covariates ~ Normal, with a covariance ~ Wishart({df}, I) and "
            "regression coefficients ~ Normal(0, sd 10) on the standardised scale"
        }

    def fit_at_once(self, batch: Batch, level: float, powers: dict[str, float]) -> BatchFit | None:
        return None

    def replicate_means(self, data: AreaData, draws: Draws, rng: np.random.Generator) -> Array:
        """Draw the true covariates anew as well, from their estimated law."""
        errors = MeasuredCovariates(data).law.regression_errors(draws["beta"])
        shift, variances = (x[:, data.sampled] for x in errors)
        return super().replicate_means(data, draws, rng) + rng.normal(shift, np.sqrt(variances))

    def left_out_density(self, data: AreaData, position: int, rng: np.random.Generator) -> float:
        """Return the density of the area's direct estimate given the others and all covariates."""
        others = data.sampled & (np.arange(len(data.y)) != position)
        without = _standardise(data, self.priors, others)
        check_tail(self.family, self.priors, without.design.m, without.design.p)
        check_census(self.family, without, data.ids)
        whole = without.rows(None).with_area(
            position, data.y[position], moderated(data).D[position]
        )
        positions = np.append(without.positions, position)
        df = None if data.df is None else _error_df(data)[positions]
        whole = replace(cast(ScaledMeasured, whole.rows(0)), positions=positions, df=df)

        def densities(scaled: Scaled) -> Array:
            draws, _ = self._converged_draws(scaled, rng)
            shift, variance = (x[:, 0] for x in whole.unseen(draws, positions[-1:]))
            r, D = whole.y[-1] - draws["b"] @ whole.X[-1] - shift, whole.D[-1]
            if df is not None:
                prior = D * (df[-1] - 2) / rng.chisquare(df[-1], len(r))
                D = draws["true_D"][:, -1] if scaled is whole else prior
            A = draws["sigma"] ** 2
            return self.family.marginal_logpdf_at(self.shapes(draws), r, A, D + variance)

        return bridge(densities(without), densities(whole)) - math.log(whole.unit)

    def _areas(
        self,
        data: AreaData,
        scaled: Scaled,
        draws: Draws,
        rule: Rule,
        rng: np.random.Generator,
        *,
        shrinkage: bool,
    ) -> Held:
        """Share what the effect leaves of a residual between the covariates and the sampling."""
        held = cast(Held, super()._areas(data, scaled, draws, rule, rng, shrinkage=shrinkage))
        (theta, effects), sampled = held, data.sampled
        shift, variance = cast(ScaledMeasured, scaled).unseen(draws, np.arange(len(sampled)))
        D = draws.get("true_D", scaled.D)
        share = D / np.maximum(D + variance[:, sampled], 1e-300)
        theta[:, sampled] = data.y[sampled] + share * (theta[:, sampled] - data.y[sampled])
        shift[:, sampled], variance[:, sampled] = 0.0, share * variance[:, sampled]
        theta += scaled.unit * rng.normal(shift, np.sqrt(variance))
        if effects.shrinkage is not None:
            effects.shrinkage[:] *= share.mean(axis=0)
        return held


def _error_df(data: AreaData) -> Array:
    df = np.zeros(len(data.y))
    df[data.sampled] = EstimatedVariances(data.with_exact_covariates()).law.df[0]
    return df


def _standardise(data: AreaData, priors: Priors, kept: Array) -> ScaledMeasured:
    """Standardise the direct estimates that are `kept`, beside the covariates of all areas."""
    check_limit(
        cast(Array, data.C).any(axis=0).sum(),
        MOST_COVARIATES,
        "The Bayesian model would have {} covariates with errors",
        "Take the most precise ones for exact, or use 'ybarra-lohr'.",
    )
    design = Design.of(data.X, moderated(data).D, kept, data.design.names)
    own = dict(vars(Scaled.of(design, data.y[None], priors).rows(0)))
    own["df"] = None if data.df is None else _error_df(data)[kept]
    return ScaledMeasured(**own, law=CovariateLaw.of(data), positions=np.flatnonzero(kept))
