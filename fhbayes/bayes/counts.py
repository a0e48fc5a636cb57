"""The posterior of shares and rates, with independent effects on the scale of the link.

The effects cannot be integrated out in closed form, so NUTS samples them. Each area's likelihood
is first approximated by a normal one, and the coefficients and the effects are centred and scaled
by their law under that approximation. This leaves the posterior as it is, but nearly spherical,
whether an area has one trial or a million, and however small the effects are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from scipy.special import logsumexp

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.engine import BayesEngine, Posterior, bridge, check_tail, tail_power
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import Scaled
from fhbayes.bayes.summary import Chains, summarise, systematic
from fhbayes.data import AreaData
from fhbayes.effects import BuiltinFamily, Normal, SkewT
from fhbayes.effects.base import DELTA
from fhbayes.effects.mixtures import NUMPY, Rule
from fhbayes.errors import DataError
from fhbayes.model import Model, sampling_of
from fhbayes.model.count_likelihood import CountLikelihood
from fhbayes.model.counts import Counts
from fhbayes.model.links import LOGIT, Conditional, Link, conditional_mode, draw_conditional

Draws = dict[str, Array]
_PROPOSALS, _STUDY_DRAWS = 800, 2000
"""The sizes of importance sampling in a study: of the parameters, and of the area means."""

_STEP = 0.24
"""The step of the trapezoid rule for LOO, before it is stretched."""


@dataclass(frozen=True, eq=False)
class CountProblem:
    """One response, with coefficients b of the design's orthonormal basis.

    Attributes
    ----------
    scaled : Scaled
        The empirical links, which set the scale of the default priors.
    counts : CountLikelihood
        Of one row, with the prior on b.
    sign : float
        −1 if these are of the complement of the share, so that b and the effects change sign.
    """

    scaled: Scaled
    counts: CountLikelihood
    sign: float

    @classmethod
    def of(cls, data: AreaData, priors: Priors, sign: float = 1.0) -> CountProblem:
        """Set the priors' scale from the data."""
        sampling = cast(Counts, sampling_of(data))
        y, n = data.y if sign > 0 else 1 - data.y, np.where(data.sampled, sampling.n, 1.0)
        if sampling.link is LOGIT:  # Without rounding errors, a complement gets the same chains.
            n = np.maximum(n.round(8), 1e-8)
            y = np.minimum((n * y).round(7) / n, 1.0)
        rough, precision = sampling.link.empirical(y, n)
        scaled = Scaled.of(replace(data.design, D=1 / precision), rough[None], priors).rows(0)
        root = scaled.prior_root / (scaled.unit * math.sqrt(data.design.m))
        pull = (scaled.prior_target + root @ scaled.least_squares) @ root
        counts = sampling.likelihood(y[None], precision=root.T @ root, pull=pull)
        return cls(scaled, replace(counts, n=n[None, data.sampled]), sign)

    def without(self, position: int) -> CountProblem:
        """Leave out the data of one of the sampled areas, but keep the priors."""
        n = self.counts.n * (np.arange(self.counts.n.shape[1]) != position)
        return replace(self, counts=replace(self.counts, n=n))

    def log_prior(self, sigma: Array) -> Array:
        """Return the log prior density of log σ."""
        kernel = self.scaled.priors.effect_variance.kernel(float(self.scaled.unit))
        return kernel.log_density(NUMPY, sigma / self.scaled.unit) + np.log(sigma)

    def lattice(self) -> tuple[Array, Array, Array, Array]:
        """Return even steps of log σ through its posterior under normal effects, by Laplace's rule.

        With them come the probabilities, and the mode of b and its information at each.
        """
        counts = replace(self.counts, restricted=True, n_nodes=9)
        t = np.linspace(math.log(counts.least_variance[0]) / 2 - 2, 3.0, 20)
        start = np.linalg.lstsq(counts.X, self.scaled.fitted[self.scaled.design.sampled])[0][None]
        for _ in range(8):
            found = counts.profile(np.exp(2 * t)[None], start)
            logs = found.value + self.log_prior(np.exp(t))
            start, step = found.b[[np.argmax(logs)]], t[1] - t[0]
            first, last = np.flatnonzero(logs > logs.max() - 9)[[0, -1]]
            if last - first >= 11:
                break
            t = np.linspace(t[first] - step, t[last] + step, 20)
        return t, np.exp(logs - logsumexp(logs)), found.b, found.information


class CountPosterior(BayesEngine[AreaData]):
    """Binomial shares or Poisson rates, and independent effects of any family with a density."""

    @staticmethod
    def takes(model: Model) -> bool:
        return isinstance(model.sampling, Counts) and model.is_independent and not model.assumed

    def importance_obstacle(self) -> str:
        return "" if self.family == Normal() else "for counts, it needs normal effects"

    def tail_powers(self, data: AreaData) -> dict[str, float]:
        # An area at an end of the range is no less likely under a huge variance.
        inside = data.sampled & (data.y > 0) & (data.y < sampling_of(data).bounds[1])
        m, p = int(inside.sum()), data.design.p
        try:
            check_tail(self.family, self.priors, m, p)
        except DataError as error:
            raise DataError(f"{error} Areas with no event, or only events, do not count.") from None
        return {"effect_variance": tail_power(self.family, self.priors, m, p)}

    def posterior(self, data: AreaData, level: float, rng: np.random.Generator) -> Posterior:
        problem, size = self._problem(data), self.chains * self.draws
        weigh = self.exact or self.sampler == "importance"
        draws = self._weighted(problem, 2 * size, size, rng) if weigh else None
        run = self._sample(problem, rng) if draws is None else Chains.independent(draws)
        theta, table = self._areas(data, run.draws, problem.sign, level, rng)
        A, shrinkage = run.draws["sigma"] ** 2, np.ones(len(data.ids))
        some = A[:: max(1, len(A) // 200), None]
        precision = problem.counts.n * problem.counts.link.variance(
            problem.counts.link.mean(run.draws["eta"].mean(axis=0))
        )
        shrinkage[data.sampled] = np.mean(1 / (1 + some * precision), axis=0)
        beta = problem.sign * run.draws["b"] @ data.design.basis.to_beta.T
        kept = {"theta": theta, "beta": beta, "effect_variance": A} | self.shapes(run.draws)
        if DELTA.name in kept:
            kept[DELTA.name] = problem.sign * kept[DELTA.name]
        run.diagnostics.update(
            priors=self.describe_priors(CountProblem.of(data, self.priors).scaled),
            exact=False,
            link=problem.counts.link.name,
            sampler="nuts" if draws is None else "importance",
        )
        run.diagnostics["notes"] += ["counts are sampled, not integrated"] * self.exact
        density = self._log_likelihood(problem, run.draws, slice(None))
        return Posterior(np.vstack([table, shrinkage]), replace(run, draws=kept), density)

    def refit(
        self, data: AreaData, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        draws = self._draws(problem := self._problem(data), _PROPOSALS, _STUDY_DRAWS, rng)
        variance = (np.mean if powers["effect_variance"] < -3 else np.median)(draws["sigma"] ** 2)
        table = self._areas(data, draws, problem.sign, level, rng)[1]
        return table, {"effect_variance": float(variance)}

    def left_out_density(self, data: AreaData, position: int, rng: np.random.Generator) -> float:
        problem, k = self._problem(data), int(data.sampled[:position].sum())
        size, area = self.chains * self.draws, slice(k, k + 1)
        runs = [self._draws(each, size, size, rng) for each in (problem.without(k), problem)]
        # Both take their nodes from where the area's data put it.
        runs[0]["eta"] = runs[1]["eta"]
        return bridge(*(self._log_likelihood(problem, draws, area)[:, 0] for draws in runs))

    def _problem(self, data: AreaData) -> CountProblem:
        either_way = self.family.symmetric or (DELTA in self.family.free and not self.priors.delta)
        sign = cast(Counts, sampling_of(data)).orientation(data.y)
        turns = either_way and self.priors.coefficients is None
        problem = CountProblem.of(data, self.priors, sign if turns else 1.0)
        if self.priors.flat_coefficients and problem.counts.regression()[1][0]:
            raise DataError(
                "The posterior would be improper under a flat prior on the coefficients: the "
                "covariates separate the areas with no event, or only events, from the others. "
                "Choose a proper prior, such as the default, or merge small categories."
            )
        return problem

    def _draws(
        self, problem: CountProblem, tries: int, size: int, rng: np.random.Generator
    ) -> Draws:
        weigh = self.family == Normal() and self.sampler != "nuts"
        draws = self._weighted(problem, tries, size, rng) if weigh else None
        return draws or self._sample(problem, rng).converged().draws

    def _weighted(
        self, problem: CountProblem, tries: int, size: int, rng: np.random.Generator
    ) -> Draws | None:
        """Draw under normal effects by importance sampling; None if the weights are too uneven."""
        counts, (t, chance, modes, information) = problem.counts, problem.lattice()
        link, X, y, n, df = counts.link, counts.X, counts.y, counts.n, 8 + counts.X.shape[1]
        chance = 0.97 * chance + 0.03 / len(t)
        cell = systematic(chance, tries, rng)
        sigma = np.exp(t[cell] + (t[1] - t[0]) * rng.uniform(-0.5, 0.5, tries))
        roots = np.linalg.cholesky(np.linalg.inv(information))
        z = rng.standard_normal((tries, X.shape[1])) / np.sqrt(rng.chisquare(df, (tries, 1)) / df)
        b = modes[cell] + np.einsum("rij,rj->ri", roots[cell], z)
        logs = problem.log_prior(sigma) + ((counts.pull - b @ counts.precision / 2) * b).sum(axis=1)
        logs += (np.linalg.slogdet(roots)[1] - np.log(chance))[cell]
        logs += (df + X.shape[1]) / 2 * np.log1p((z * z).sum(axis=1) / df)
        for k in chunks(tries, 15 * len(X), 2**16):
            law = Conditional.of(link, y, n, b[k] @ X.T, sigma[k, None] ** 2, 15)
            logs[k] += law.log_likelihood.sum(axis=1)
        weights = np.exp(logs - logsumexp(logs))
        if not weights @ weights * tries < 4:
            return None
        kept = rng.permutation(systematic(weights, size, rng))
        b, sigma, eta = b[kept], sigma[kept], b[kept] @ X.T
        for k in chunks(size, len(X), 2**14):
            eta[k] += draw_conditional(link, y, n, eta[k], sigma[k, None] ** 2, rng)
        return {"b": b, "sigma": sigma, "eta": eta}

    def _sample(self, problem: CountProblem, rng: np.random.Generator) -> Chains:
        from fhbayes.bayes.symbolic import shape_data, variance_data

        counts, (t, chance, modes, _) = problem.counts, problem.lattice()
        link, X, y, n = counts.link, counts.X, counts.y[0], counts.n[0]
        typical, origin, unit = math.exp(chance @ t), chance @ modes, float(problem.scaled.unit)
        mu = X @ origin
        effect, _ = conditional_mode(link, y, n, mu, np.array(typical**2))
        mean = link.mean(mu + effect)
        weight = n * link.variance(mean) + 1e-12
        precision = (X.T / (typical**2 + 1 / weight)) @ X + counts.precision
        rotation = np.linalg.eigh(precision)[1]
        kernel = self.priors.effect_variance.kernel(unit)
        root = problem.scaled.prior_root @ rotation / (unit * math.sqrt(len(X)))
        data = {
            "y": y,
            "n": n,
            "origin": mu,
            "rough": effect + n * (y - mean) / weight,
            "D": 1 / weight,
            "Xt": (X @ rotation).T,
            "root": root,
            "pull": (counts.pull - np.dot(counts.precision, origin)) @ rotation,
            "typical": typical,
            "unit": unit,
            "bend": 0.3 if np.isfinite(kernel.power_at_infinity) else 0.0,
        }
        data |= variance_data(kernel) | shape_data(self.family, self.priors)
        run = _sampler(self.family, link).run(data, draws=self.draws, chains=self.chains, rng=rng)
        run.draws["b"] = origin + run.draws["b"] @ rotation.T
        return run

    def _areas(
        self, data: AreaData, draws: Draws, sign: float, level: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the effects of the unsampled areas, and return what `count_targets` gives."""
        sampling, eta = cast(Counts, sampling_of(data)), draws["b"] @ data.design.Q.T
        shapes = {name: x[:, None] for name, x in self.shapes(draws).items()}
        new = self.family.sample_at(shapes, (len(eta), len(data.ids) - data.design.m), rng)
        eta[:, ~data.sampled] += draws["sigma"][:, None] * new
        eta[:, data.sampled] = draws["eta"]
        return count_targets(sampling, sign * eta, level, rng)

    def _log_likelihood(self, problem: CountProblem, draws: Draws, areas: slice) -> Array:
        """Integrate the effects of some sampled areas out, at each draw.

        The trapezoid rule's steps grow away from the higher of two peaks: where a normal effect
        would lie, and where the area does lie, which under heavy tails may be far from there.
        """
        counts, family = problem.counts, self.family
        link, X, y, n = counts.link, counts.X[areas], counts.y[0, areas], counts.n[0, areas]
        result, usual = np.empty((len(draws["b"]), len(X))), np.median(draws["eta"][:, areas], 0)
        steps = _STEP * np.arange(-15, 16)[:, None, None]
        for k in chunks(len(result), len(X) * len(steps), 2**16):
            mu, sigma = draws["b"][k] @ X.T, draws["sigma"][k, None]
            if family == Normal():
                result[k] = Conditional.of(link, y, n, mu, sigma**2, 15).log_likelihood
                continue
            shapes = {name: x[k, None] for name, x in self.shapes(draws).items()}
            mode, scale = conditional_mode(
                link, y, n, mu, (sigma * family.core_scale(NUMPY, shapes)) ** 2
            )
            centres, scale = np.array([mode, usual - mu]) / sigma, scale / sigma

            integrand = partial(_log_joint, link, y, n, mu, sigma, family, shapes)
            if (low := family.lower_bound) is None:
                z = np.where(np.less(*integrand(centres)), centres[1], centres[0])
                z, slope = z + scale * np.sinh(steps), scale * np.cosh(steps)
            else:
                excess = np.maximum(centres[0] - low, scale / 2)
                slope = excess * np.exp(scale / (excess + scale) * np.sinh(steps))
                z, slope = low + slope, slope * scale / (excess + scale) * np.cosh(steps)
            logs = integrand(z)
            peak = logs.max(axis=0)
            result[k] = peak + np.log((np.exp(logs - peak) * slope).sum(axis=0) * _STEP)
        return result + link.log_constant(y, n)


def count_targets(
    sampling: Counts, eta: Array, level: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return draws of the targets, and their table, whose moments are free of the last draw."""
    data = sampling.data
    population, mean = sampling.population(data.y), sampling.link.mean(eta)
    theta = population.draw(mean, rng)
    if sampling.link is not LOGIT and not data.sampled.all():
        # Without a sample, a rate's tail may be too heavy for it to have a mean. Cap it at
        # the 99.9% point of the log-normal law that has the same median and 97.5% point.
        middle, high = np.quantile(eta[:, ~data.sampled], [0.5, 0.975], axis=0)
        cap = sampling.link.mean(middle + 3.09 / 1.96 * (high - middle))
        mean[:, ~data.sampled] = np.minimum(mean[:, ~data.sampled], cap)
    moments = summarise(mean, level)
    estimate, mse = population.expected(moments[0]), population.variance(*moments[:2])
    return theta, np.vstack([estimate, mse, population.interval(theta, estimate, level)])


def _log_joint(
    link: Link,
    y: Array,
    n: Array,
    mu: Array,
    sigma: Array,
    family: BuiltinFamily,
    shapes: Draws,
    z: Array,
) -> Array:
    """Return the log density of standardised effects and the data, less the data's constant."""
    if isinstance(family, SkewT):  # Its own density takes three times the nodes.
        parts = family.components(NUMPY, shapes, Rule())
        density = parts.marginal(NUMPY, z, np.array(1.0), np.array(0.0))[0]
    else:
        density = family.log_density(NUMPY, shapes, z)
    return density + link.log_kernel(y, n, mu + sigma * z)


@lru_cache(maxsize=32)
def _sampler(family: BuiltinFamily, link: Link) -> Any:
    """Compile the model once; it serves data of any size, and every prior."""
    from fhbayes.bayes.latent import standardised_effects
    from fhbayes.bayes.nuts import Sampler
    from fhbayes.bayes.symbolic import (
        PYTENSOR,
        graph_building,
        log_variance_prior,
        pm,
        pt,
        shape_variables,
    )

    with graph_building(), pm.Model() as model:
        y, n, origin, rough, D, pull = (
            pm.Data(name, np.ones(2)) for name in ("y", "n", "origin", "rough", "D", "pull")
        )
        Xt, root = (pm.Data(name, np.ones((2, 2))) for name in ("Xt", "root"))
        typical, unit, bend = (pm.Data(name, 1.0) for name in ("typical", "unit", "bend"))
        z, a, shapes = pm.Flat("z", shape=Xt.shape[0]), pm.Flat("a"), shape_variables(family)

        # As under known variances, the spread is that of the bulk of the effects.
        soft, core = pt.softplus(a), family.core_scale(PYTENSOR, shapes)
        spread = typical * soft * pt.exp(bend * soft)
        sigma = pm.Deterministic("sigma", spread / core)
        logp = bend * soft + pt.log((1 + bend * soft) * pt.sigmoid(a) / core)
        logp += log_variance_prior(sigma / unit)

        weighted = Xt / (spread * spread + D)
        information = (weighted * Xt).sum(axis=1) + (root * root).sum(axis=0)
        centre = ((weighted * rough).sum(axis=1) + pull) / information
        b = pm.Deterministic("b", centre + z / pt.sqrt(information))
        miss = root @ b
        logp += (pull * b).sum() - (miss * miss).sum() / 2 - pt.log(information).sum() / 2

        shift = (b[:, None] * Xt).sum(axis=0)
        effects, density, _ = standardised_effects(
            family, shapes, sigma, spread, rough - shift, D, partial(pm.Flat, shape=D.shape[0])
        )
        eta = pm.Deterministic("eta", origin + shift + effects)
        pm.Potential("prior", logp + density.sum())
        pm.Potential("likelihood", link.pymc_kernel(pm, y, n, eta).sum())
    return Sampler(model, n_checks=2)
