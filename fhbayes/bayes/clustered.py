"""The engine for survey records in clusters, with its exact posterior under normal effects.

The cluster effects are normal, and are integrated out. Given the spreads of the clusters and the
errors, each area's weighted mean is then a Fay-Herriot observation, and the deviations from it act
as a prior on the coefficients. On the standard scale, `omega` is the sd of the cluster effects.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.area import Draws
from fhbayes.bayes.engine import Posterior, bridge
from fhbayes.bayes.exact import summarise_mixture
from fhbayes.bayes.nested_error import NestedErrorPosterior, within_log_likelihood
from fhbayes.bayes.priors import Gamma, Priors
from fhbayes.bayes.scaled import ScaledUnits
from fhbayes.bayes.summary import Chains, Held, summarise_areas
from fhbayes.data import Statistics, Target, UnitData
from fhbayes.data.clusters import Clusters
from fhbayes.effects import BuiltinFamily, Normal
from fhbayes.effects.mixtures import NUMPY, Rule
from fhbayes.errors import DataWarning, warn
from fhbayes.limits import MAX_CELLS, check_limit
from fhbayes.model import Model
from fhbayes.model.clustered_units import (
    ClusteredUnits,
    ClusterTarget,
    Nesting,
    cluster_scale,
    row_chunks,
)
from fhbayes.results.posterior_draws import draw_effects

_PRIOR = Gamma().kernel(1.0)
"""The prior on the sd of the cluster effects, in units of `cluster_scale`."""
_DEPTH = 12.0
_SCAN, _FINE = np.array([12, 12, 7]), np.array([22, 22, 11])
_SPREADS = ("sigma", "omega", "tau")


@dataclass(frozen=True, eq=False)
class ScaledClusters(ScaledUnits):
    """The records standardised on the scale of the areas, with one value of `y` a cluster."""

    data: UnitData
    cluster_unit: float

    @classmethod
    def nested(
        cls, data: UnitData, priors: Priors, like: ScaledClusters | None = None
    ) -> ScaledClusters:
        """Standardise the data's response, by its own scales or those of `like`."""
        unit = (like or ScaledUnits.of(data, Priors())).unit
        scale = like.cluster_unit if like else cluster_scale(data) / unit
        inner = ScaledUnits.of(data.by_cluster, priors, unit)
        return cls(**vars(inner), data=data, cluster_unit=scale)

    @property
    def standard(self) -> Statistics:
        """The sufficient statistics on the standard scale."""
        own, unit = self.statistics, self.unit
        return Statistics(own.start, self.y[None], own.contrasts / unit, own.squares / unit**2)

    @property
    def target(self) -> ClusterTarget:
        """The mean of all units in each area."""
        return ClusterTarget.of(self.data, Target.area_mean(self.data.design))

    def to_data_scale(self, values: Array) -> Array:
        """Add the least squares fit to standardised area means. An enumerated area's is exact."""
        design, fitted = self.data.design, self.target.Q @ self.statistics.start[0]
        return np.where(
            design.k == 0, design.grouping.means(self.data.y), fitted + self.unit * values
        )

    def nestings(self, draws: Draws) -> Iterator[tuple[slice, Nesting, Array, Array]]:
        """Yield some draws, with their precisions, error variances and clusters' residuals."""
        for rows in row_chunks(self.data.clusters, len(draws["b"])):
            variance = (self.error_sd * draws["tau"][rows]) ** 2
            ratios = (draws[name][rows] ** 2 / variance for name in ("sigma", "omega"))
            residuals = self.y - draws["b"][rows] @ self.X.T
            yield rows, Nesting(self.data.clusters, *ratios), variance[:, None], residuals

    def given(self, draws: Draws) -> tuple[Array, Array, Array]:
        sampled = self.data.sampled
        r, D = np.empty((2, len(draws["b"]), sampled.sum()))
        for rows, nesting, variance, residuals in self.nestings(draws):
            r[rows] = nesting.split(residuals[:, None])[0][:, 0, sampled]
            D[rows] = variance / nesting.H[:, sampled]
        return r, draws["sigma"], D

    def within(self, draws: Draws) -> Array:
        """Return what turns the log density of each area's mean into that of its records."""
        sampled = self.data.sampled
        found, size = np.empty((len(draws["b"]), sampled.sum())), len(self.y)
        for part in chunks(len(found), size, 2**23):
            some = {name: x[part] for name, x in draws.items()}
            inner = within_log_likelihood(self.data.by_cluster, self, some)
            for rows, nesting, variance, residuals in self.nestings(some):
                twice = nesting.split(residuals[:, None])[1][:, 0] ** 2 / variance
                twice += np.log(2 * np.pi * variance / nesting.h)
                own = np.log(2 * np.pi * variance / nesting.H[:, sampled]) / 2
                found[part][rows] = nesting.areas.sums(inner[rows] - twice / 2)[:, sampled] + own
        return found

    def variances(self, draws: Draws) -> Draws:
        effect, error = super().variances(draws).items()
        return dict([effect, ("cluster_variance", (self.unit * draws["omega"]) ** 2), error])


class ClusteredPosterior(NestedErrorPosterior):
    """Normal effects of clusters, within independent area effects of any family."""

    @staticmethod
    def takes(model: Model) -> bool:
        return type(model.sampling) is ClusteredUnits and model.is_independent and not model.assumed

    @staticmethod
    def standardise(data: UnitData, priors: Priors) -> ScaledClusters:
        return ScaledClusters.nested(data, priors)

    def describe_priors(self, scaled: Any) -> dict[str, str]:
        law = (
            Gamma().describe(scaled.unit * scaled.cluster_unit).replace("A", "cluster_variance", 1)
        )
        return super().describe_priors(scaled) | {"cluster_variance": law}

    def posterior(self, data: UnitData, level: float, rng: np.random.Generator) -> Posterior:
        posterior = super().posterior(data, level, rng)
        if data.clusters.design.df_between <= data.design.df_between:
            posterior.chains.diagnostics["notes"].append("the priors divide the two variances")
            warn(
                "Too few areas have a second cluster, so the data give only the sum of the "
                "variances between areas and between clusters, and the priors divide it. If the "
                "clusters are the areas, leave clusters out.",
                DataWarning,
            )
        return posterior

    def refit(
        self, data: UnitData, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        if self.family != Normal() or powers["effect_variance"] >= -3:
            scaled = self.standardise(data, self.priors)
            draws, rule = self._converged_draws(scaled, rng)
            areas = self._areas(data, scaled, draws, rule, rng, shrinkage=False)
            table = summarise_areas(areas, data.sampled, level, moments=self.family.has_variance)
            centre = np.mean if powers["effect_variance"] < -3 else np.median
            return table, {k: float(centre(x)) for k, x in scaled.variances(draws).items()}
        lattice = Lattice.of(scaled := self.standardise(data, self.priors))
        variances = scaled.variances(lattice.spreads).items()
        return lattice.areas(level), {k: float(lattice.weights @ x) for k, x in variances}

    def left_out_density(self, data: UnitData, position: int, rng: np.random.Generator) -> float:
        """Bridge the fits with and without the area. The others alone scale the default priors."""
        column = np.count_nonzero(data.sampled[:position])
        others = data.take(np.flatnonzero(data.design.grouping.area != position))
        self.tail_powers(others)
        without = self.standardise(others, self.priors)
        whole = ScaledClusters.nested(data, self.priors, without)

        def densities(scaled: ScaledClusters) -> Array:
            draws, _ = self._converged_draws(scaled, rng)
            draws["b"] = whole.from_beta(scaled.to_beta(draws["b"]))
            draws["tau"] = draws["tau"] * scaled.error_sd / whole.error_sd
            r, sigma, D = whole.given(draws)
            given = r[:, column], sigma**2, D[:, column]
            density = self.family.marginal_logpdf_at(self.shapes(draws), *given)
            return density + whole.within(draws)[:, column]

        return bridge(densities(without), densities(whole))

    def _converged_draws(self, scaled: Any, rng: np.random.Generator) -> tuple[Draws, Rule]:
        if self.family != Normal():
            return super()._converged_draws(scaled, rng)
        return Lattice.of(scaled, 2).draw(self.chains * self.draws, rng), Rule()

    def _exact(
        self, data: UnitData, scaled: Any, level: float, rng: np.random.Generator
    ) -> Posterior:
        draws = self._converged_draws(scaled, rng)[0]
        return Posterior(Lattice.of(scaled).areas(level), Chains.independent(draws))

    def _sample(self, scaled: Any, rng: np.random.Generator) -> tuple[Chains, Rule]:
        from fhbayes.bayes.marginal import model_data, record_axes, sample_by_rules

        # The sampler's axes are set at the most probable spreads under normal effects.
        lattice, clusters = Lattice.of(scaled), scaled.data.clusters
        mode, Z = np.argmax(lattice.weights), np.column_stack([scaled.X, scaled.y])
        nesting = Nesting(clusters, *np.exp(lattice.points[mode, :2, None]))
        sd = scaled.error_sd * lattice.spreads["tau"][mode]
        (means,), (deviations,) = nesting.split(Z.T[None])
        prior = np.column_stack([scaled.prior_root, scaled.prior_target])
        rows, sampled = np.vstack([deviations.T / sd, prior]), scaled.data.sampled
        pilot = replace(
            scaled,
            X=means[:-1, sampled].T,
            y=means[-1, sampled],
            D=sd**2 / nesting.H[0, sampled],
            prior_root=rows[:, :-1],
            prior_target=rows[:, -1],
        )
        data, origin, rotation = model_data(self.family, pilot)
        rows, rotation = np.vstack([Z, prior]), rotation @ record_axes(data)
        data = {name: x for name, x in data.items() if name not in ("D", "root", "target")} | {
            "clipped_y": data["clipped_y"] - data["y"],
            "y": rows[:, -1] - rows[:, :-1] @ origin,
            "Xt": (rows[:, :-1] @ rotation).T,
            "error_sd": scaled.error_sd,
            "cluster_unit": scaled.cluster_unit,
        }

        def run(rule: Rule) -> Chains:
            sampler = _sampler(self.family, rule, clusters)
            return sampler.run(data, draws=self.draws, chains=self.chains, rng=rng)

        return sample_by_rules(self.family, scaled, run, origin, rotation)

    def _within(self, data: UnitData, scaled: Any, draws: Draws) -> Array:
        return scaled.within(draws)

    def _areas(
        self,
        data: UnitData,
        scaled: Any,
        draws: Draws,
        rule: Rule,
        rng: np.random.Generator,
        *,
        shrinkage: bool,
    ) -> Held:
        """Draw the area effects, and then the rest of each area's mean. All draws are held."""
        shape, shapes, target = (len(draws["b"]), len(data.ids)), self.shapes(draws), scaled.target
        what, remedy = "The fit would hold {} draws of areas", "Ask for fewer draws, or fit 'pb'."
        check_limit(math.prod(shape), MAX_CELLS // 5, what, remedy)
        r, sigma, D = scaled.given(draws)
        effects = draw_effects(self.family, shapes, r, sigma, D, rule, rng, shrinkage=shrinkage)
        columns = {name: x[:, None] for name, x in shapes.items()}
        theta = draws["sigma"][:, None] * self.family.sample_at(columns, shape, rng)
        theta[:, data.sampled] = effects.effects
        for rows, nesting, variance, residuals in scaled.nestings(draws):
            weights, on_effect, rest = nesting.given_effect(target)
            theta[rows] *= on_effect
            theta[rows] += draws["b"][rows] @ target.Q.T + nesting.areas.sums(weights * residuals)
            theta[rows] += np.sqrt(variance * rest) * rng.standard_normal(rest.shape)
        return Held(scaled.to_data_scale(theta), effects)


@lru_cache(maxsize=8)
def _sampler(family: BuiltinFamily, rule: Rule, clusters: Clusters) -> Any:
    """Build the PyMC model. Its rows are the clusters, then the contrasts, then the prior on b."""
    from fhbayes.bayes.marginal import N_CHECKS, add_model
    from fhbayes.bayes.nuts import Sampler
    from fhbayes.bayes.symbolic import PYTENSOR, graph_building, pm, pt

    design, area = clusters.design, np.unique(clusters.areas.area, return_inverse=True)[1]
    m, p, df = area.max() + 1, design.p, design.df_within
    is_cluster, is_contrast, is_prior = np.repeat(np.eye(3), [design.m, design.p_within, p], axis=1)
    area, n = (np.pad(x, (0, design.p_within + p), mode="edge") for x in (area, design.n))
    # The loops index vectors only, so the areas' means of the covariates are kept in one.
    cells = np.arange(p * m).reshape(p, m)
    with graph_building(), pm.Model() as model:
        scalars = {name: pm.Data(name, 1.0) for name in ("typical", "bend")}
        y, Xt = pm.Data("y", np.ones(len(area))), pm.Data("Xt", np.ones((p, len(area))))
        log_tau, free = pm.Flat("t") / math.sqrt(2 * df), pm.Flat("w")
        tau, spread = pm.Deterministic("tau", pt.exp(log_tau)), pt.softplus(free)
        omega = pm.Deterministic("omega", pm.Data("cluster_unit", 1.0) * spread)
        variance = omega**2 + (pm.Data("error_sd", 1.0) * tau) ** 2 / n
        h = is_cluster / variance
        H = pt.as_tensor(np.zeros(m))[area].inc(h)
        share = h / H[area]
        mean_y = pt.as_tensor(np.zeros(m))[area].inc(share * y)
        mean_X = pt.as_tensor(np.zeros(p * m))[cells[:, area]].inc(share * Xt)
        weight = is_cluster / pt.sqrt(variance) + is_contrast / tau + is_prior
        add_model(
            family,
            rule,
            y=mean_y,
            clipped_y=mean_y + pm.Data("clipped_y", np.ones(m)),
            D=1 / H,
            Xt=mean_X[cells],
            root=(weight * (Xt - is_cluster * mean_X[cells[:, area]])).T,
            target=weight * (y - is_cluster * mean_y[area]),
            **scalars,
        )
        twice = (is_cluster * pt.log(variance)).sum() + pt.log(H).sum()
        twice += 2 * (df + design.p_within) * log_tau + df * pt.expm1(-2 * log_tau)
        pm.Potential("within", _PRIOR.log_density(PYTENSOR, spread) + free - spread - twice / 2)
    return Sampler(model, n_checks=N_CHECKS)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The posterior under normal effects, at those points of a lattice that matter.

    Its axes are log λ, log κ, and the log of σ_e over its estimate at those ratios. `spreads` has
    `sigma`, `omega` and `tau` at each point.
    """

    scaled: ScaledClusters
    points: Array
    weights: Array
    spreads: Draws
    step: Array

    @classmethod
    def of(cls, scaled: ScaledClusters, fineness: int = 1) -> Lattice:
        """Narrow a wide window down to where the posterior, and its means of the variances, lie."""
        df, middle = len(scaled.data.y) - scaled.design.p, -2 * math.log(scaled.error_sd)
        reach = 8 / math.sqrt(df) + 16 / df
        window = np.array([[middle - 35, middle - 25, -reach], [middle + 30, middle + 20, reach]])
        window[1, 2] += 8 * (scaled.priors.coefficients is not None)
        shape, settled = _SCAN, False
        while True:
            axes = [np.linspace(window[0, j], window[1, j], shape[j]) for j in range(3)]
            points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
            step = np.ptp(window, axis=0) / (shape - 1)
            parts = zip(*((x.heights, x.spreads) for x in _integrate(scaled, points)), strict=True)
            heights, spreads = map(np.concatenate, parts)
            mode, weights = np.argmax(heights), softmax(heights)
            tilt = np.maximum(points - points[mode], 0) @ [1, 1, 2]
            kept = heights + tilt > heights[mode] - _DEPTH
            if settled:
                # Where only the sum of the variances is known well, the mass lies on a thin ridge.
                n_pairs = 1 / np.sum(weights.reshape(-1, shape[2]).sum(axis=1) ** 2)
                if n_pairs > 12 * fineness**2 or shape[0] > 100:
                    named = dict(zip(_SPREADS, spreads[kept].T, strict=True))
                    return cls(scaled, points[kept], softmax(heights[kept]), named, step)
                shape = shape * [2, 2, 1]
            narrowed = np.array([points[kept].min(axis=0) - step, points[kept].max(axis=0) + step])
            narrowed = np.clip(narrowed, *window)
            if not settled and (np.ptp(narrowed, axis=0) > 0.8 * np.ptp(window, axis=0)).all():
                shape, settled = fineness * _FINE, True
            window = narrowed

    def areas(self, level: float) -> Array:
        """Return the rows of `Posterior.table`."""
        scaled, target, heavy = self.scaled, self.scaled.target, self.weights > 1e-8
        weights, points = self.weights[heavy] / self.weights[heavy].sum(), self.points[heavy]
        means, variances = np.empty((2, len(points), len(target.Q)))
        table = np.zeros((5, len(target.Q)))
        for x in _integrate(scaled, points):
            own, g1 = x.nesting.predictor(target)
            d = x.nesting.gaps(target, own)[x.pair]
            means[x.rows] = x.nesting.areas.sums(own * scaled.y)[x.pair] + (d @ x.mean)[..., 0]
            variances[x.rows] = g1[x.pair] * (scaled.error_sd * x.spreads[:, 2:]) ** 2
            variances[x.rows] += np.einsum("kip,kip->ki", d @ x.covariance, d)
            table[4] += weights[x.rows] @ x.nesting.B[x.pair]
        for part in chunks(table.shape[1], len(weights)):
            mixture = weights[None], means[None, :, part], variances[None, :, part]
            table[:4, part] = summarise_mixture(*mixture, level)[:, 0]
        table[[0, 2, 3]] = scaled.to_data_scale(table[[0, 2, 3]])
        table[1] *= scaled.unit**2 * (target.weight > 0)
        return table

    def draw(self, n_draws: int, rng: np.random.Generator) -> Draws:
        """Draw the spreads and `b` independently: a cell, a place in it, and then b."""
        points = self.points[rng.choice(len(self.points), n_draws, p=self.weights)]
        points += self.step * rng.uniform(-0.5, 0.5, points.shape)
        b, spreads = rng.standard_normal((n_draws, self.scaled.design.p, 1)), np.empty_like(points)
        for x in _integrate(self.scaled, points):
            b[x.rows], spreads[x.rows] = (
                x.mean + np.linalg.cholesky(x.covariance) @ b[x.rows],
                x.spreads,
            )
        return dict(zip(_SPREADS, spreads.T, strict=True), b=b[..., 0])


class _Points(NamedTuple):
    """Some `rows` of points, each at the row `pair` of a `nesting`, and the law of b there."""

    rows: slice
    nesting: Nesting
    pair: Array
    spreads: Array
    heights: Array
    mean: Array
    covariance: Array


def _integrate(scaled: ScaledClusters, points: Array) -> Iterator[_Points]:
    """Integrate the coefficients out. Neighbouring points with the same λ and κ share the work."""
    clusters, p, n_units = scaled.data.clusters, scaled.design.p, len(scaled.data.y)
    prior = np.column_stack([scaled.prior_root, scaled.prior_target])[~scaled.is_contrast]
    kernel, statistics = scaled.priors.effect_variance.kernel(scaled.unit), scaled.standard
    starts = np.append(
        np.flatnonzero(np.diff(points[:, :2], axis=0, prepend=np.inf).any(axis=1)), len(points)
    )
    for runs in row_chunks(clusters, len(starts) - 1):
        rows = slice(starts[runs.start], starts[runs.stop])
        pair = np.repeat(np.arange(runs.stop - runs.start), np.diff(starts)[runs])
        nesting = Nesting(clusters, *np.exp(points[starts[runs], :2].T))
        M, log_determinant = nesting.products(statistics)
        # The ridge keeps coefficients that only a huge variance informs from being singular.
        M[:, range(p), range(p)] *= 1 + 1e-12
        squares = np.linalg.cholesky(M)[:, p, p] ** 2
        log_sd = np.log(squares / (n_units - p))[pair] / 2 + points[rows, 2]
        M = M[pair] * np.exp(-2 * log_sd)[:, None, None] + prior.T @ prior
        covariance = np.linalg.inv(M[:, :p, :p])
        mean = covariance @ M[:, :p, p:]
        twice = M[:, p, p] - (M[:, p:, :p] @ mean)[:, 0, 0] + np.linalg.slogdet(M[:, :p, :p])[1]
        sigma, omega = np.exp(points[rows, :2].T / 2 + log_sd)
        heights = kernel.log_density(NUMPY, sigma) + np.log(sigma * omega) - n_units * log_sd
        heights += _PRIOR.log_density(NUMPY, omega / scaled.cluster_unit)
        heights -= (twice + log_determinant[pair]) / 2
        spreads = np.column_stack([sigma, omega, np.exp(log_sd) / scaled.error_sd])
        yield _Points(rows, nesting, pair, spreads, heights, mean, covariance)
