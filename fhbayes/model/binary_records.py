"""Survey records of 0 and 1: the logistic model with area and cluster effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import expit

from fhbayes.arrays import Array, chunks
from fhbayes.data import UnitData, UnitDesign
from fhbayes.data.design import Basis
from fhbayes.data.population import distinct_rows
from fhbayes.effects import Family, Normal
from fhbayes.errors import DataError, Unavailable, name_areas
from fhbayes.model.links import hermite
from fhbayes.model.logistic_likelihood import EffectNodes, NestedLikelihood, summing
from fhbayes.model.sampling import Precision, Sampling
from fhbayes.model.unit_records import linear_fit_notes

ENDLESS = 10**12
"""The number of units that stands for a population of unknown size."""
_SPREAD = "the log odds are taken as normal within areas, with the sample's spread"


@dataclass(frozen=True, eq=False)
class OtherUnits:
    """The units of the population that are not in the sample, in cells of like units.

    Attributes
    ----------
    Q : (n_cells, p) array
        The covariates, in the basis of the likelihood.
    counts, cluster : (n_cells,) arrays of int
        Clusters are numbered as the likelihood's groups are, and further ones follow.
    cluster_area : array of int
    concentration : array
        For each cluster 1, or if it stands for several, the sum of their squared shares in it.
    spread : (p, p) array
        The covariance of the covariates within a cell, which is 0 if every unit's are known.
    sizes : (n_areas,) array
        The numbers of all units, sampled or not.
    """

    Q: Array
    counts: Array
    cluster: Array
    cluster_area: Array
    concentration: Array
    spread: Array
    sizes: Array

    @cached_property
    def by_area(self) -> Callable[[Array], Array]:
        """Add up the cells of each area."""
        return summing(self.cluster_area[self.cluster], len(self.sizes))

    def chances(self, odds: Any, b: Any, cluster_variance: Any = 0.0, link: Any = expit) -> Any:
        """Average the probability over what varies within a cell, at log odds (n_cells, ...)."""
        if not self.spread.any() and (self.concentration == 1).all():
            return link(odds)
        variance = (b * (self.spread @ b)).sum(axis=0) + 1e-30
        if not np.isscalar(cluster_variance):
            variance = variance + (1 - self.concentration[self.cluster, None]) * cluster_variance
        return sum(w * link(odds + a * variance**0.5) for a, w in zip(*hermite(15), strict=True))

    def draw(
        self, parameters: Array, effects: Array, sampled: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the successes in each area, given its effect and those of the sampled clusters."""
        drawn, n_new = np.zeros(effects.shape), len(self.cluster_area) - len(sampled)
        for rows in chunks(effects.shape[1] * bool(len(self.Q)), len(self.Q) + n_new):
            b, tau = parameters[:-2, rows], parameters[-1, rows]
            new = tau * rng.standard_normal((n_new, len(tau)))
            clusters = np.vstack([sampled[:, rows], new]) * np.sqrt(self.concentration)[:, None]
            odds = self.Q @ b + (effects[self.cluster_area, rows] + clusters)[self.cluster]
            chances = np.minimum(self.chances(odds, b, tau**2), 1.0)
            successes, many = 1.0 * (rng.random(chances.shape) < chances), self.counts > 1
            successes[many] = rng.binomial(self.counts[many, None], chances[many])
            drawn[:, rows] = self.by_area(successes)
        return drawn

    def merged(self, b: Array, width: float, n_clusters: int | None = None) -> OtherUnits:
        """Merge the cells of a cluster whose log odds at `b` fall in one bin of this width.

        Given the number of sampled clusters, the unsampled ones of each area merge too.
        """
        other, cluster = self, self.cluster
        if n_clusters is not None:
            index, size = np.arange(len(self.cluster_area)), n_clusters + len(self.sizes)
            group = np.where(index < n_clusters, index, n_clusters + self.cluster_area)
            units = np.bincount(cluster, self.counts, len(index))
            squares = np.bincount(group, units**2 * self.concentration, size)
            share = squares / np.maximum(np.bincount(group, units, size), 1) ** 2
            other = replace(self, cluster_area=self.cluster_area[:size], concentration=share)
            cluster = group[cluster]
        cell, first = distinct_rows(cluster, np.round(self.Q @ b / width))
        counts = np.bincount(cell, self.counts, len(first))
        Q = np.column_stack([np.bincount(cell, self.counts * x, len(first)) for x in self.Q.T])
        means = Q / counts[:, None]
        return replace(other, Q=means, counts=counts.astype(np.int64), cluster=cluster[first])

    def moments(self, parameters: Array, nodes: EffectNodes) -> tuple[Array, Array]:
        """Return the mean and variance of each area's successes, once all clusters are merged."""
        if not len(self.Q):
            return np.zeros_like(nodes.log_likelihood), np.zeros_like(nodes.log_likelihood)
        b, sigma, tau, area = parameters[:-2], *parameters[-2:], self.cluster_area
        by_group = summing(self.cluster, len(area), 1.0 * self.counts)
        by_area, fixed = summing(area, len(self.sizes)), (self.Q @ b)[:, None]
        single = replace(self, concentration=np.ones(1))
        means, variances = np.empty((2, *nodes.z.shape))
        for k in range(nodes.z.shape[1]):
            effects, weights = sigma * nodes.z[area, k, None] + tau * nodes.v[:, k], nodes.v_weights
            chances = single.chances(fixed + effects[self.cluster], b)
            totals, squares = by_group(chances), by_group(chances**2)
            mean = (weights[:, k] * totals).sum(axis=1, keepdims=True)
            between = self.concentration[:, None, None] * (totals - mean) ** 2
            means[:, k] = by_area(mean[:, 0])
            variances[:, k] = by_area((weights[:, k] * (between + totals - squares)).sum(axis=1))
        mean = (nodes.z_weights * means).sum(axis=1)
        return mean, (nodes.z_weights * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)


_parts: WeakKeyDictionary[UnitDesign, tuple[NestedLikelihood, OtherUnits]]
_parts = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class BinaryRecords(Sampling):
    """logit P(y_ij = 1) = x_ij'β + u_i + w_c. The true value is the share of all units."""

    data: UnitData

    compared = ("direct", "reml", "aml", "mix", "pb", "bayes-normal", "bayes-t", "bayes-skew")
    estimators = ("aml", "mix", "ml")
    bounds = (0.0, 1.0)
    simulated = (
        "Each replicate draws the records of 0 and 1 anew, with the effects of any clusters."
    )

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        """The variance of the cluster effects, if there are clusters."""
        return ("cluster_variance",) * self.data.is_clustered

    @property
    def likelihood(self) -> NestedLikelihood:
        """The likelihood of any response on this design."""
        return self._parts[0]

    @property
    def others(self) -> OtherUnits:
        """The units that are not sampled."""
        return self._parts[1]

    def fit_notes(self, b: Array) -> list[str]:
        """Say what a fit assumes, and warn if the survey weights predict its residuals."""
        residuals = self.data.with_response(self.data.y - expit(self.likelihood.Q @ b))
        return [_SPREAD] * bool(self.others.spread.any()) + linear_fit_notes(residuals)

    @property
    def _parts(self) -> tuple[NestedLikelihood, OtherUnits]:
        if (design := self.data.design) not in _parts:
            _parts[design] = _prepare(self.data)
        return _parts[design]

    def describe(self) -> str:
        data, clusters = self.data, " and that of its cluster" * len(self.parameters)
        target = "share among all its units" if np.isfinite(data.N).all() else "probability of a 1"
        return (
            f"A logistic mixed model (Jiang & Lahiri 2001) was fitted to {len(data.y):,} records "
            f"of 0 and 1 in {data.sampled.sum():,} areas, with the formula {data.formula}. The log "
            f"odds of a unit are a regression value plus the effect of its area{clusters}. The "
            f"target is each area's {target}. The likelihood is not weighted."
            + f" As the covariates of each unit are not known, {_SPREAD}."
            * bool(self.others.spread.any())
        )

    def size(self) -> tuple[str, list[str]]:
        return f"{len(self.data.y):,} units in {super().size()[0]}", []

    def precision(self) -> Precision:
        return Precision(np.where(self.data.sampled, self.data.n, np.nan), "n", "Sample size nᵢ")

    def shares(self, y: Array, successes: Array | float) -> Array:
        """Return the areas' shares, from records (n_units, n_rows) and the other successes."""
        likelihood = self.likelihood
        return (likelihood.by_area(likelihood.by_group(y)) + successes) / self.others.sizes[:, None]

    def count_range(self) -> tuple[Array, Array] | None:
        least, most = self.possible(self.data.y[:, None])
        return (least[:, 0], most[:, 0]) if np.isfinite(self.data.N).all() else None

    def possible(self, y: Array) -> tuple[Array, Array]:
        """Return the least and the greatest shares that records (n_units, n_rows) allow."""
        return self.shares(y, 0.0), self.shares(y, (self.others.sizes - self.data.n)[:, None])

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        if errors != Normal():
            raise Unavailable("Records of 0 and 1 have no errors with a shape. Leave errors out.")
        b, tau = np.linalg.solve(self.likelihood.to_beta, beta), values.get("cluster_variance", 0)
        y, truth = self.draw(np.append(b, [0.0, np.sqrt(tau)]), effects.T, self.others, rng)
        return y.T, truth.T

    def draw(
        self, parameters: Array, effects: Array, others: OtherUnits, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw records and true shares for each column of `effects`, at one set of parameters."""
        likelihood, n_rows = self.likelihood, effects.shape[1]
        clusters = parameters[-1] * rng.standard_normal((len(likelihood.group_area), n_rows))
        odds = (effects[likelihood.group_area] + clusters)[likelihood.group]
        y = 1.0 * (rng.random(odds.shape) < expit(odds + likelihood.Q @ parameters[:-2, None]))
        every = np.tile(parameters[:, None], n_rows)
        return y, self.shares(
            y, others.draw(every, effects, clusters[: likelihood.n_clusters], rng)
        )

    def settings(self) -> dict[str, Any]:
        return {
            "n_units": len(self.data.y),
            "design": [self.data.sampling, *self.data.numbers()[1:]],
        }


def _prepare(data: UnitData) -> tuple[NestedLikelihood, OtherUnits]:
    design, areas = data.design, np.arange(len(data.ids))
    to_beta = np.sqrt(len(data.y)) * Basis.of(design.X, design.names).to_beta
    Q, group, group_area = design.X @ to_beta, design.grouping.area, areas
    if data.is_clustered:
        group, group_area = (
            data.clusters.design.grouping.area,
            np.append(data.clusters.areas.area, areas),
        )
    likelihood = NestedLikelihood(Q, to_beta, group, group_area, len(group_area) - len(areas))
    sizes = np.where(np.isfinite(design.N), design.N, ENDLESS)
    if (broken := sizes % 1 != 0).any():
        raise DataError(
            f"The population size is not a whole number in {name_areas(data.ids[broken])}, so its "
            "units cannot be counted as successes and failures. Round the sizes."
        )
    counts, concentration = _group_sizes(data, sizes)
    spread = np.zeros((design.p, design.p))
    if data.patterns is None:
        left = np.maximum(sizes - design.n, 1)
        gaps = (design.X_population - design.X_sample) * (design.n / left)[:, None]
        cluster = np.flatnonzero(counts)
        cells = ((design.X_population + gaps) @ to_beta)[group_area[cluster]]
        if design.p_within:
            within = design.grouping.deviations(Q.T)
            spread = within @ within.T / (len(Q) - design.m)
        others = cells, counts[cluster], cluster, group_area, concentration
        return likelihood, OtherUnits(*others, spread, sizes)
    (X, pattern, area), C = data.patterns, likelihood.n_clusters
    if C and (members := data.clusters.members) is not None:
        kept = _not_sampled(data, to_beta, group, members)
        cluster = (members + len(areas) * (members >= C))[kept]
        group_area = np.append(group_area, np.zeros(members.max() + 1 - C, dtype=int))
        group_area[cluster], concentration = area[kept], np.ones(len(group_area))
    else:
        kept = np.flatnonzero(_not_sampled(data, to_beta, design.grouping.area, area))
        # The golden ratio's sequence deals an area's units out evenly among its groups.
        kept = kept[np.lexsort((kept * (np.sqrt(5) - 1) / 2 % 1, area[kept]))]
        order = np.argsort(group_area, kind="stable")
        cluster = np.repeat(order, counts[order])
    cell, first = distinct_rows(cluster, pattern[kept])
    cells = X[pattern[kept][first]] @ to_beta
    others = cells, np.bincount(cell), cluster[first], group_area, concentration
    return likelihood, OtherUnits(*others, spread, sizes)


def _group_sizes(data: UnitData, sizes: Array) -> tuple[Array, Array]:
    """Return the unsampled units of each group of the likelihood, and its `concentration`."""
    rest = sizes - data.n
    if not data.is_clustered:
        return rest.astype(np.int64), np.ones(len(rest))
    clusters = data.clusters
    own = np.floor(clusters.shares * sizes[clusters.areas.area] + 1e-6) - clusters.design.n
    rest -= clusters.areas.sums(own := np.maximum(own, 0))
    concentration = np.minimum(clusters.others * (sizes / np.maximum(rest, 1)) ** 2, 1.0)
    return np.append(own, rest).astype(np.int64), np.append(np.ones(len(own)), concentration)


def _not_sampled(data: UnitData, to_beta: Array, group: Array, cluster: Array) -> Array:
    """Mark the population's units that remain once each record has taken out one.

    A record takes a unit of its cluster with its own covariates. Failing that, it takes the
    nearest that is left in its cluster, or else in its area.
    """
    assert data.patterns is not None
    X, pattern, area = data.patterns
    every, Q = X @ to_beta, data.design.X @ to_beta
    n, own_area = len(Q), data.design.grouping.area
    rows = distinct_rows(*np.vstack([data.design.X, X]).T)[0]
    keys = distinct_rows(np.append(group, cluster), np.append(rows[:n], rows[n:][pattern]))[0]
    own, theirs = keys[:n], keys[n:]
    ranks = [pd.Series(x).groupby(x).cumcount().to_numpy() for x in (own, theirs)]
    kept = ranks[1] >= np.bincount(own, minlength=keys.max() + 1)[theirs]
    unmatched = ranks[0] >= np.bincount(theirs, minlength=keys.max() + 1)[own]
    members = pd.Series(area).groupby(area).indices
    for j in np.flatnonzero(unmatched):
        units = (units := members[own_area[j]])[kept[units]]
        units = same if (same := units[cluster[units] == group[j]]).size else units
        kept[units[np.argmin(((every[pattern[units]] - Q[j]) ** 2).sum(axis=1))]] = False
    return kept
