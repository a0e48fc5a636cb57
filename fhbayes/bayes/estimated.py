"""The engine for independent effects and estimated sampling variances."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fhbayes import kernels
from fhbayes.arrays import Array
from fhbayes.bayes.area import Draws, FayHerriotPosterior, check_census
from fhbayes.bayes.engine import bridge, check_tail
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import Scaled
from fhbayes.bayes.summary import rhat_and_ess
from fhbayes.data import AreaData, Design
from fhbayes.effects import Normal
from fhbayes.effects.mixtures import Rule
from fhbayes.model import Model
from fhbayes.model.estimated_variances import EstimatedVariances, moderated
from fhbayes.results import Batch, BatchFit

_LEAST_ESS = 50
"""A Gibbs chain with a smaller effective size for σ gives way to NUTS."""


class EstimatedPosterior(FayHerriotPosterior):
    """The true sampling variances are sampled with the parameters; the effects are integrated out.

    The variances' prior is held at its maximum likelihood estimate.
    """

    @staticmethod
    def takes(model: Model) -> bool:
        estimated = type(model.sampling) is EstimatedVariances
        return estimated and model.is_diagonal and not model.assumed

    @staticmethod
    def standardise(data: AreaData, priors: Priors) -> Scaled:
        scaled = FayHerriotPosterior.standardise(moderated(data), priors)
        return replace(scaled, df=EstimatedVariances(data).law.df[0])

    def importance_obstacle(self) -> str:
        return "each estimated variance is one more parameter (sampling='known' would fix them)"

    def fit_at_once(self, batch: Batch, level: float, powers: dict[str, float]) -> BatchFit | None:
        return None

    def _converged_draws(self, scaled: Scaled, rng: np.random.Generator) -> tuple[Draws, Rule]:
        """Under normal effects, refit by Gibbs sampling, which is many times faster than NUTS."""
        if self.family == Normal() and self.sampler != "nuts":
            assert scaled.df is not None
            b, sigma, D = kernels.gibbs(
                rng,
                np.ascontiguousarray(np.vstack([scaled.X, scaled.prior_root]).T),
                np.append(scaled.y, scaled.prior_target),
                scaled.D * (1 - 2 / scaled.df),
                scaled.df,
                np.array(self.priors.effect_variance.kernel(float(scaled.unit)), dtype=float),
                max(self.draws * self.chains // 2, 500),
            )
            if rhat_and_ess(sigma[None, None])[1][0] >= _LEAST_ESS:
                return {"b": b, "sigma": sigma, "true_D": D}, Rule()
        return super()._converged_draws(scaled, rng)

    def left_out_density(self, data: AreaData, position: int, rng: np.random.Generator) -> float:
        """Return the density of the area's estimate given the others and all variance estimates."""
        others = data.sampled & (np.arange(len(data.y)) != position)
        D, df = moderated(data).D, EstimatedVariances(data).law.df[0]
        design, kept = Design.of(data.X, D, others, data.design.names), others[data.sampled]
        check_tail(self.family, self.priors, design.m, design.p)
        without = Scaled.of(design, data.y[None], self.priors)
        whole = without.with_area(position, data.y[position], D[position]).rows(0)
        check_census(self.family, without := without.rows(0), data.ids)
        [own] = df[~kept]
        before, _ = self._converged_draws(replace(without, df=df[kept]), rng)
        after, _ = self._converged_draws(replace(whole, df=np.append(df[kept], own)), rng)

        def densities(draws: Draws, D: Array) -> Array:
            r, A = whole.y[-1] - draws["b"] @ whole.X[-1], draws["sigma"] ** 2
            return self.family.marginal_logpdf_at(self.shapes(draws), r, A, D)

        unseen = whole.D[-1] * (own - 2) / rng.chisquare(own, len(before["b"]))
        ratio = bridge(densities(before, unseen), densities(after, after["true_D"][:, -1]))
        return ratio - math.log(whole.unit)
