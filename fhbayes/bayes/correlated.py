"""The posterior under correlated normal effects, for any structure.

Given the structure's parameters, the coefficients and the area means are normal. So the posterior
is a mixture of normal laws over a lattice in those parameters: the log of each sd, on the standard
scale, and the probit of each bounded parameter's place in its range. The lattice is laid along the
curvature at the mode, and grows from there for as long as the density matters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.area import FayHerriotPosterior, check_census
from fhbayes.bayes.engine import BayesEngine, Posterior
from fhbayes.bayes.exact import summarise_mixture
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.summary import Chains
from fhbayes.data import AreaData, Data
from fhbayes.effects import Normal
from fhbayes.effects.mixtures import NUMPY
from fhbayes.errors import DataError
from fhbayes.limits import check_limit
from fhbayes.model import Model, Structure
from fhbayes.model.correlated import Correlated
from fhbayes.model.known_variances import CorrelatedErrors, KnownVariances
from fhbayes.progress import progress
from fhbayes.results import tail_probabilities

_EFFORT = {1: (0.4, 14.0, 0.01), 2: (0.8, 9.0, 0.03), 3: (1.1, 9.0, 0.1), 4: (1.4, 9.0, 0.25)}
"""By the number of parameters: the first step in sds, the depth in log density, and how far the
masses of the odd and the even layers may differ. The lattice's error is about the square of that.
"""
_REACH = 12.0
_MOST_NODES = 50_000
MOST_DRAWN = 2**27
"""The limit on chains × draws × areas, since a fit with a structure holds all its draws."""

_SCAN = {True: (-3.0, -1.5, -0.3), False: (-1.0, 0.2, 1.2, 2.4)}
"""Where modes are first looked for: in the coordinates of a variance, and of a bounded one."""


def check_draws(n_draws: int, data: Data) -> None:
    """Refuse more draws of the areas than a fit can hold."""
    remedy = "Ask for fewer draws, or use the EBLUP with this structure."
    check_limit(n_draws * len(data.ids), MOST_DRAWN, "The fit would hold {} draws of areas", remedy)


class CorrelatedPosterior(BayesEngine[AreaData]):
    """Direct estimates with known variances, and normal effects with any covariance."""

    @staticmethod
    def takes(model: Model) -> bool:
        return (
            type(model.sampling) in (KnownVariances, CorrelatedErrors)
            and model.family == Normal()
            and not model.assumed
        )

    def posterior(self, data: AreaData, level: float, rng: np.random.Generator) -> Posterior:
        check_draws(self.chains * self.draws, data)
        problem = JointPosterior(data, self.structure, self.priors)
        lattice, scaled = problem.lattice(self.tail_powers(data)), problem.scaled
        table, rows = problem.tables(lattice, level)
        n_draws, (m, p) = self.chains * self.draws, scaled.X.shape
        nodes = rng.choice(len(lattice.points), n_draws, p=lattice.weights)
        b, theta, density = (np.empty((n_draws, size)) for size in (p, len(data.ids), m))
        for node in np.unique(nodes):
            law, at = _Given(problem, lattice.points[node, None]), np.flatnonzero(nodes == node)
            b[at], theta[at], density[at] = law.draw(len(at), rng)
        draws = {"theta": problem.located(theta), "beta": problem.to_beta(b)}
        # The other draws, and the log-likelihood, are those at the centre of the node's cell.
        draws |= zip(
            problem.design.names, problem.values(lattice.spread(nodes, rng)).T, strict=True
        )
        run = Chains.independent(draws)
        run.diagnostics.update(priors=self.describe_priors(scaled), exact=True)
        return Posterior(table, run, density, exact_rows=rows)

    def refit(
        self, data: AreaData, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        if any(power >= -3 for power in powers.values()):
            return super().refit(data, level, rng, powers)
        problem = JointPosterior(data, self.structure, self.priors)
        table, rows = problem.tables(problem.lattice(powers, rough=True), level)
        return table, {name: rows[name][0] for name in problem.design.names}

    def left_out_density(self, data: AreaData, position: int, rng: np.random.Generator) -> float:
        """Take the ratio of the marginal likelihoods with and without the area, at equal priors."""
        problem = JointPosterior(data, self.structure, self.priors)
        whole, without = (problem.lattice({}, x) for x in (None, data.sampled[:position].sum()))
        return whole.log_evidence - without.log_evidence


class _Lattice(NamedTuple):
    """The nodes' coordinates, probabilities and `_Given.summary`, and the steps between them.

    Each column of `steps` leads to a neighbouring node.
    """

    points: Array
    weights: Array
    summaries: Array
    steps: Array
    log_evidence: float

    def spread(self, nodes: Array, rng: np.random.Generator) -> Array:
        """Move each drawn node to a point of its cell, and take out the variance that this adds."""
        mean, added = self.weights @ self.points, (self.steps**2).sum(axis=1) / 12
        variance = self.weights @ (self.points - mean) ** 2
        within = rng.uniform(-0.5, 0.5, (len(nodes), len(mean))) @ self.steps.T
        return mean + (self.points[nodes] + within - mean) * np.sqrt(variance / (variance + added))


class PosteriorMode(NamedTuple):
    """The means of θ, their shrinkages, and the mean and a root of the covariance of β."""

    theta: Array
    shrinkage: Array
    beta: Array
    root: Array


class JointPosterior:
    """One response, less its least squares fit, with a structure and priors."""

    def __init__(self, data: AreaData, structure: Structure, priors: Priors) -> None:
        self.data, self.design = data, Correlated(data, structure)
        self.scaled = scaled = FayHerriotPosterior.standardise(data, priors)
        check_census(Normal(), scaled, data.ids)
        self.unit, self.y = float(scaled.unit), scaled.unit * scaled.y
        self.kernel = priors.effect_variance.kernel(self.unit)
        self.root = scaled.prior_root / (self.unit * math.sqrt(len(self.y)))

    def to_beta(self, b: Array) -> Array:
        """Turn coefficients of the basis, less those of least squares, into the user's."""
        return (self.scaled.least_squares + b) @ self.data.design.basis.to_beta.T

    def values(self, points: Array) -> Array:
        """Turn coordinates into parameters, in the units of the data."""
        bounded = self.design.values(np.clip(ndtr(points), *self.design.bounds.T))
        return np.where(self.design.is_variance, (self.unit * np.exp(points)) ** 2, bounded)

    def located(self, theta: Array) -> Array:
        """Add the least squares fit in place. An area without sampling error keeps its value."""
        theta += self.scaled.fitted
        theta[:, self.data.D == 0] = self.data.y[self.data.D == 0]
        return theta

    def heights(self, points: Array, left_out: int | None) -> Array:
        """Return the log posterior of some points."""
        parts = self.design.chunks(len(points))
        return np.concatenate([_Given(self, points[x], left_out).log_density() for x in parts])

    def modes(self, left_out: int | None) -> Array:
        """Climb from the peaks of a coarse scan, and return the local modes, the highest first."""
        from scipy.ndimage import maximum_filter
        from scipy.optimize import minimize

        axes = [_SCAN[bool(each)] for each in self.design.is_variance]
        grid, k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), len(axes)
        heights = self.heights(grid.reshape(-1, k), left_out).reshape(grid.shape[:-1])
        peaks = (heights >= maximum_filter(heights, 3)) & (heights > heights.max() - 30)

        def loss(x: Array) -> tuple[float, Array]:
            centre, *moved = -self.heights(x + 1e-4 * np.eye(k + 1, k, -1), left_out)
            return centre, (np.array(moved) - centre) / 1e-4

        settings = {"bounds": [(-8, 8)] * k, "options": {"gtol": 0.02, "ftol": 0}, "jac": True}
        starts = grid[peaks][np.argsort(-heights[peaks])[:3]]
        found = [minimize(loss, start, method="L-BFGS-B", **settings) for start in starts]
        return np.array([each.x for each in sorted(found, key=lambda each: each.fun)])

    def at_mode(self) -> PosteriorMode:
        """Return the normal posterior at the mode of the structure's parameters."""
        law, n = _Given(self, self.modes(None)[:1]), len(self.data.ids)
        means, _, shrinkage = law.summary()[0, :, :n]
        root = self.data.design.basis.to_beta @ np.linalg.cholesky(law.covariance[0])
        return PosteriorMode(self.located(means[None])[0], shrinkage, self.to_beta(law.b[0]), root)

    def lattice(
        self, powers: dict[str, float], left_out: int | None = None, *, rough: bool = False
    ) -> _Lattice:
        """Cover the posterior, and the moments of the variances that exist at these `powers`.

        A `rough` lattice has fewer nodes, and an error far below the noise of a study.
        """
        k, is_variance = len(self.design.names), self.design.is_variance
        step, depth, tolerance = (0.6 + 0.25 * k, 7.0 + k / 2, k**2 / 50) if rough else _EFFORT[k]
        mode = (modes := self.modes(left_out))[0]
        axes = _curvature(lambda points: -self.heights(points, left_out), mode)
        tails = np.array([powers.get(name, -math.inf) for name in self.design.names])
        tilt = is_variance * np.select([(tails < -5) & (not rough), tails < -3], [4.0, 2.0])
        moves = np.vstack([np.eye(k, dtype=int), -np.eye(k, dtype=int)])
        while True:
            seeds = np.linalg.solve(step * axes, (modes - mode).T).T.round().astype(int)
            queue, found, top = list(dict.fromkeys(map(tuple, seeds.tolist()))), [], -math.inf
            seen = set(queue)
            with progress("Integrating over the structure's parameters"):
                while queue:
                    batch = next(self.design.chunks(len(queue)))
                    indices, queue = np.array(queue[batch]), queue[batch.stop :]
                    points = mode + step * indices @ axes.T
                    law = _Given(self, np.clip(points, -_REACH, _REACH), left_out)
                    heights = np.where(abs(points).max(1) > _REACH, -np.inf, law.log_density())
                    top = max(top, heights.max())
                    if (kept := heights + np.maximum(points - mode, 0) @ tilt > top - depth).any():
                        found.append([x[kept] for x in (indices, points, heights, law.summary())])
                        near = (indices[kept, None] + moves).reshape(-1, k).tolist()
                        queue += sorted(set(map(tuple, near)) - seen)
                        seen.update(queue)
                    if len(seen) > _MOST_NODES:
                        raise DataError(
                            "The posterior of the structure's parameters is too irregular to "
                            "integrate. Narrow their ranges, or choose a more informative prior."
                        )
            indices, points, heights, summaries = map(np.concatenate, zip(*found, strict=True))
            total = np.logaddexp.reduce(heights)
            weights = np.exp(heights - total)
            if np.abs(weights @ (-1.0) ** indices).max() <= tolerance:
                evidence = total + np.log(step * np.diag(axes)).sum()
                return _Lattice(points, weights, summaries, step * axes, evidence)
            step /= 1.5

    def tables(self, lattice: _Lattice, level: float) -> tuple[Array, dict[str, list[float]]]:
        """Return a `Posterior.table`, and the rows of the parameters."""
        weights, (means, variances, B) = lattice.weights, lattice.summaries.swapaxes(0, 1)
        n, summary = len(self.data.ids), np.empty((4, means.shape[1]))
        for part in chunks(means.shape[1], len(weights)):
            moments = means[None, :, part], variances[None, :, part]
            summary[:, part] = summarise_mixture(weights[None], *moments, level)[:, 0]
        areas, beta = np.split(summary, [n], axis=1)
        table = np.vstack([self.located(areas.copy()), weights @ B[:, :n]])
        table[1] = areas[1] * (self.data.D != 0)
        beta[1] = np.sqrt(beta[1])
        beta[[0, 2, 3]] += self.to_beta(np.zeros(beta.shape[1]))
        values, width = self.values(lattice.points), 0.6 * np.abs(lattice.steps).max(axis=1)
        mean, tails = weights @ values, tail_probabilities(level)
        # A kernel of fourth order makes the distribution function smooth, and adds no variance.
        ends = []
        for j, own_points in enumerate(lattice.points.T):
            x: Array = np.linspace(own_points.min(), own_points.max(), 200)
            t = (x[:, None] - lattice.points[:, j]) / width[j]
            below = (ndtr(t) + t * np.exp(-t * t / 2) / math.sqrt(8 * math.pi)) @ weights
            ends.append(np.interp(tails, np.maximum.accumulate(below), x))
        own = np.vstack(
            [mean, np.sqrt(weights @ (values - mean) ** 2), self.values(np.array(ends).T)]
        )
        names = [*self.data.design.names, *self.design.names]
        return table, dict(zip(names, np.hstack([beta, own]).T.tolist(), strict=True))


class _Given:
    """The posterior at some points of the structure's parameters; perhaps without one area."""

    def __init__(self, problem: JointPosterior, points: Array, left_out: int | None = None) -> None:
        self.problem, self.points, self.left_out, y = problem, points, left_out, problem.y
        columns = [y] if left_out is None else [y, np.arange(len(y)) == left_out]
        self.marginal = problem.design.at(problem.values(points), np.column_stack(columns)[None])
        self.covariance = np.linalg.inv(self.marginal.information + problem.root.T @ problem.root)
        self.pull = self.marginal.moments[..., 0] + problem.scaled.prior_target @ problem.root
        self.b = np.einsum("rpq,rq->rp", self.covariance, self.pull)

    def log_density(self) -> Array:
        """Return the log posterior of each point, but for a constant."""
        marginal, is_variance = self.marginal, self.problem.design.is_variance
        logs, probits = self.points[:, is_variance], self.points[:, ~is_variance]
        twice = marginal.laws.log_determinant - np.linalg.slogdet(self.covariance)[1]
        twice += marginal.squares[:, 0] - (self.pull * self.b).sum(1) + (probits**2).sum(1)
        if (i := self.left_out) is not None:
            WX, own = marginal.WX[:, i], marginal.squares[:, 1]
            precision = own - np.einsum("rp,rpq,rq->r", WX, self.covariance, WX)
            if (precision < 1e-12 * own).any():
                raise DataError("This area alone informs a coefficient, which has a flat prior.")
            miss = marginal.Wy[:, i, 0] - (WX * self.b).sum(axis=1)
            twice += np.log(precision / (2 * math.pi)) - miss**2 / precision
        return (self.problem.kernel.log_density(NUMPY, np.exp(logs)) + logs).sum(1) - twice / 2

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """The mean of θ given b is this intercept plus these slopes times b."""
        y = self.problem.design.covariance.everywhere(self.problem.y[None, :, None])
        return (y - self.marginal.left[1])[..., 0], self.marginal.left[0]

    def summary(self) -> Array:
        """Return the means and variances of θ and then of β less its start, and B's diagonal."""
        (intercept, slopes), (r, p) = self._line, self.b.shape
        to_beta = np.broadcast_to(self.problem.data.design.basis.to_beta, (r, p, p))
        rows = np.concatenate([slopes, to_beta], axis=1)
        table = np.stack([intercept, self.marginal.g1(), self.marginal.shrinkage()], axis=1)
        table = np.concatenate([table, np.zeros((r, 3, p))], axis=2)
        table[:, 0] += np.einsum("rip,rp->ri", rows, self.b)
        table[:, 1] += np.einsum("rip,rip->ri", rows @ self.covariance, rows)
        return table

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """At one point, draw b and θ, and give the log density of each estimate given the rest."""
        ([intercept], [slopes]), marginal = self._line, self.marginal
        root = np.linalg.cholesky(self.covariance[0])
        b = self.b + rng.standard_normal((size, len(root))) @ root.T
        theta = np.sqrt(marginal.exactness) * marginal.laws.draw_errors(size, rng)
        theta += intercept + b @ slopes.T
        pull, precision = marginal.Wy[..., 0] - b @ marginal.WX[0].T, marginal.laws.precisions()
        return b, theta, (np.log(precision / (2 * np.pi)) - pull**2 / precision) / 2


def _curvature(loss: Callable[[Array], Array], mode: Array) -> Array:
    """Return a triangular root of the inverse Hessian at the mode, with no sd above 1."""
    steps, k = 0.05 * np.eye(len(mode)), len(mode)
    moves = (steps[:, None] + steps).reshape(-1, k)
    heights = loss(mode + np.vstack([moves, -moves, np.zeros(k)]))
    both = (heights[:-1] - heights[-1]).reshape(2, k, k).sum(axis=0)
    own = both.diagonal() / 4
    sizes, axes = np.linalg.eigh((both - own - own[:, None]) / (2 * 0.05**2))
    return np.linalg.cholesky(axes / np.maximum(sizes, 1.0) @ axes.T)
