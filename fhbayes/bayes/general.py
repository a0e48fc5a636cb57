"""The engine that samples the area means themselves, for any model of three parts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes.area import FayHerriotPosterior
from fhbayes.bayes.engine import BayesEngine, Posterior, bridge
from fhbayes.bayes.nested_error import NestedErrorPosterior
from fhbayes.bayes.scaled import Standard
from fhbayes.bayes.summary import Chains, summarise
from fhbayes.data import Data
from fhbayes.effects.mixtures import Tensor
from fhbayes.errors import DataError, Unavailable
from fhbayes.model import Model, Sampling, sampling_of, structures
from fhbayes.model.correlated import EDGE


def marginal_engine(sampling: Sampling) -> Any:
    """Return the class of the engine for independent effects under a normal sampling model."""
    engines = (FayHerriotPosterior, NestedErrorPosterior)
    return next(engine for engine in engines if engine.takes(Model(sampling)))


def counted(data: Data, left_out: int) -> Array:
    """Return 1 for each area whose estimate is in the likelihood, and 0 for the others."""
    return data.sampled * (np.arange(len(data.ids)) != left_out) * 1.0


class GeneralPosterior(BayesEngine[Data]):
    """The PyMC model of the three parts, with the effects as a function of their innovations."""

    @staticmethod
    def takes(model: Model) -> bool:
        has_term = type(model.sampling).pymc_term is not Sampling.pymc_term
        return has_term and hasattr(model.structure, "pymc_term") and not model.assumed

    def to_pymc(self, data: Data, left_out: int = -1) -> Any:
        """Build the model, without the likelihood of the area at the position `left_out`."""
        from fhbayes.bayes.symbolic import PYTENSOR, graph_building, pm, shape_variables

        family, scaled = self.family, self._standard(data)
        if not hasattr(self.structure, "pymc_term"):
            raise Unavailable("The structure has no method pymc_term, so there is no PyMC model.")
        self._check_density()
        with graph_building(), pm.Model() as model:
            b = pm.Flat("beta_standard", shape=len(data.design.names))
            beta, prior = self._coefficients(scaled, b)
            values, of_values, _ = self._parameters(scaled)
            prior += of_values
            z = pm.Flat("innovations", shape=len(data.ids))
            if family.lower_bound is not None:
                prior -= pm.math.log1pexp(-z).sum()
                z = family.lower_bound + pm.math.log1pexp(z)
            shapes = shape_variables(family, self.priors)
            pm.Potential("prior", prior + family.log_density(PYTENSOR, shapes, z).sum())
            effects = self.structure.pymc_term(data, z, **values)
            self._observe(data, beta, effects, left_out, record=True)
        return model

    def _check_density(self) -> None:
        if self.family.has_point_mass:
            raise Unavailable(
                f"{self.family.label.capitalize()} effects have no density, so they are fitted "
                "only where they can be integrated out. Normal effects are the nearest that work "
                "here."
            )

    @staticmethod
    def _coefficients(scaled: Standard, b: Tensor) -> tuple[Tensor, Tensor]:
        """Add β to the open model, from the standard coefficients; also give its log prior."""
        from fhbayes.bayes.symbolic import pm

        p = len(scaled.to_slopes)
        beta = pm.Deterministic("beta", scaled.to_beta(np.zeros(p)) + b @ scaled.to_slopes)
        return beta, -((scaled.prior_root[-p:] @ b - scaled.prior_target[-p:]) ** 2).sum() / 2

    def _parameters(
        self, scaled: Standard, core: Tensor = 1.0, share: str | None = None
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """Add the structure's parameters to the open model; also give their log prior.

        The free variables are what the data measure. One is the spread of the bulk of the effects,
        which is `core` times their sd, and is returned last. Where the parameter `share` gives a
        part of A to other effects, another is the sd of those.
        """
        from fhbayes.bayes.symbolic import PYTENSOR, pm

        unit, has_variance = float(scaled.unit), self.family.has_variance
        kernel, prior, values = self.priors.effect_variance.kernel(unit), 0.0, {}
        places: dict[str, Tensor] = {}

        def positive(name: str) -> tuple[Tensor, Tensor]:
            # On the log scale a light tail ends in a cliff, which forces short steps.
            value = pm.math.log1pexp(free := pm.Flat(f"{name}_standard"))
            return value, free - value

        for name, (low, high) in structures.ranges(self.structure).items():
            if high < math.inf:
                place = places[name] if name in places else pm.Beta(f"{name}_standard", 1, 1)
                value = low + (high - low) * (EDGE + (1 - 2 * EDGE) * place)
            else:
                sigma, log_slope = positive(name)
                if name == "effect_variance":
                    spread = unit * sigma
                    sigma, log_slope = sigma / core, log_slope - pm.math.log(core)
                if name == "effect_variance" and share:
                    own, (other, slope) = sigma, positive(share)
                    sigma = pm.math.sqrt(own * own + other * other)
                    places[share] = (other / sigma) ** 2
                    log_slope += slope + pm.math.log(own * other / sigma**3)
                prior += kernel.log_density(PYTENSOR, sigma) + log_slope
                value = (unit * sigma) ** 2
            values[name] = pm.Deterministic(name, value) if has_variance else value
        if not has_variance:
            pm.Deterministic("global_scale", unit * sigma)
        return values, prior, spread

    def _observe(
        self, data: Data, beta: Tensor, effects: Tensor, left_out: int, *, record: bool = False
    ) -> None:
        """Add the area means and the likelihood to the open model."""
        from fhbayes.bayes.symbolic import pm

        theta, density, rest = sampling_of(data).pymc_term(pm, beta, effects)
        pm.Deterministic("theta", theta)
        density = pm.Deterministic("log_density", density) if record else density
        pm.Potential("likelihood", (counted(data, left_out) * density).sum() + rest)

    def posterior(self, data: Data, level: float, rng: np.random.Generator) -> Posterior:
        if self.exact:
            raise DataError("This model has to be sampled. Leave out exact=True.")
        run, scaled = self._run(data, rng), self._standard(data)
        density = run.draws.pop("log_density")[:, data.sampled]
        run.diagnostics.update(priors=self.describe_priors(scaled), exact=False)
        means = {name: run.draws[name].mean() for name in structures.ranges(self.structure)}
        G, D = (
            structures.covariance(self.structure, data, means)[data.sampled],
            scaled.D * scaled.unit**2,
        )
        shrinkage = np.ones(len(data.ids))
        shrinkage[data.sampled] = (
            D / (G + D)
            if G.ndim == 1
            else D * np.diag(np.linalg.inv(G[:, data.sampled] + np.diag(D)))
        )
        return Posterior(np.vstack([summarise(run.draws["theta"], level), shrinkage]), run, density)

    def left_out_density(self, data: Data, position: int, rng: np.random.Generator) -> float:
        runs = (self._run(data, rng, left_out).converged() for left_out in (position, -1))
        return bridge(*(run.draws["log_density"][:, position] for run in runs))

    def _standard(self, data: Data) -> Standard:
        rough = sampling_of(data).normal_approximation()
        return marginal_engine(rough).standardise(rough.data, self.priors)

    def _run(self, data: Data, rng: np.random.Generator, left_out: int = -1) -> Chains:
        from fhbayes.bayes.nuts import Sampler

        sampler = Sampler(self.to_pymc(data, left_out))
        return sampler.run({}, draws=self.draws, chains=self.chains, rng=rng)
