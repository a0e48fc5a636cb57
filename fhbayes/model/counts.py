"""Shares that are binomial, and rates that are Poisson, given the area's linear predictor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from fhbayes.arrays import Array
from fhbayes.data import AreaData, Data
from fhbayes.data.ids import text_order
from fhbayes.data.variances import COUNTS
from fhbayes.effects import Family, Normal
from fhbayes.errors import Unavailable, warn
from fhbayes.model.count_likelihood import CountLikelihood, Slopes
from fhbayes.model.known_variances import KnownVariances
from fhbayes.model.links import LOG, LOGIT, ActualValues, Conditional, Link, count_chances
from fhbayes.model.sampling import AreaMeans, Precision, PyMCTerm, Sampling


@dataclass(frozen=True, eq=False)
class Counts(Sampling):
    """n_i·y_i is a count, and the link of y_i's expectation is x_i'β + u_i."""

    data: AreaData

    link: ClassVar[Link]
    _words: ClassVar[tuple[str, str, str]]

    compared = ("direct", "reml", "aml", "mix", "pb", "bayes-normal", "bayes-t", "bayes-skew")
    audited = ("direct", "reml", "aml", "mix", "pb", "bayes-normal")
    estimators = ("aml", "mix", "ml")
    simulated = "Each replicate draws the counts anew, on the data's trials or exposures."

    @property
    def n(self) -> Array:
        """The trials or the exposure of all areas; 0 without a sample."""
        assert self.data.n is not None
        return np.where(self.data.sampled, self.data.n, 0.0)

    def population(self, y: Array) -> ActualValues:
        """Return the areas' populations, given responses (..., n_areas)."""
        data, seen = self.data, self.data.n_observed
        counts = np.where(data.sampled, seen * y, 0.0)
        if data.facts is not None and data.facts.successes is not None:
            own = (y == data.y)[..., data.sampled].all(axis=-1, keepdims=True)
            counts = np.where(own, data.facts.successes, counts)
        counts = np.where(np.abs(counts - counts.round()) < 1e-7, counts.round(), counts)
        rest = 0 * seen if data.N is None else np.maximum(data.N - seen, 0.0)
        return ActualValues(self.link, counts, rest, data.N)

    def likelihood(self, y: Array, **settings: Any) -> CountLikelihood:
        """Return the likelihood of responses (n_rows, n_areas) under normal effects."""
        sampled, Q = self.data.sampled, self.data.design.basis.Q
        y, n = np.broadcast_arrays(y[:, sampled], self.n[sampled])
        return CountLikelihood(self.link, Q, y, n, **settings)

    def orientation(self, y: Array) -> float:
        """Return 1 or −1, and the other for the complement of a share.

        Random numbers that are turned this way give the two mirrored results from one seed.
        """
        leaning = y[np.abs(y - 0.5) > 1e-9]
        return -1.0 if self.link is LOGIT and leaning.size and leaning[0] > 0.5 else 1.0

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        """Draw responses, given the means of all areas."""
        n = np.where(self.data.sampled, self.n, 1.0)
        y = np.minimum(self.link.draw_counts(n, mean, rng) / n, self.link.top)
        return np.where(self.data.sampled, y, np.nan)

    def describe(self) -> str:
        data, (model, what, law) = self.data, self._words
        target = (
            f"The target is that underlying {what}."
            if data.N is None
            else f"The target is the actual {what} in the area's population: the count in its "
            "sample plus that of the rest, over its size. Its intervals follow the mid-P rule, "
            "and a bootstrap or credible one is one-sided where it reaches an extreme value."
        )
        return (
            f"An area-level {model} mixed model was fitted to the direct estimates of "
            f"{data.sampled.sum():,} areas, with the formula {data.formula}. Each count is {law}, "
            f"and the {self.link.name} of the area's underlying {what} is a regression value plus "
            f"an area effect. {target}"
        )

    def precision(self) -> Precision:
        n = np.where(self.data.sampled, self.n, np.nan)
        return Precision(n, "n", "Trials nᵢ" if self.link is LOGIT else "Exposure nᵢ")

    def area_means(self, beta: Array, values: Mapping[str, float]) -> AreaMeans:
        """Return the normal observations that have each area's score and information."""
        if "effect_variance" not in values:
            raise Unavailable("This fit has no estimate of the parameter 'effect_variance'.")
        data, design, counts = self.data, self.data.design, self.likelihood(self.data.y[None])
        A, y, n = values["effect_variance"], counts.y[0], counts.n[0]
        mu, positive = (data.X @ beta)[data.sampled], np.maximum(A, counts.least_variance)
        law = Conditional.of(self.link, y, n, mu, positive)
        score, weight, *_ = Slopes.of(law, positive)
        r, D = score / weight, np.maximum(1 / weight - positive, 1e-12 * positive)
        exact = law.log_likelihood if A else self.link.log_kernel(y, n, mu)
        normal = -(np.log(2 * np.pi * (A + D)) + r * r / (A + D)) / 2
        rest = np.sum(exact + self.link.log_constant(y, n) - normal)
        within, scores = np.empty((0, design.p)), self._scores(mu, np.sqrt(positive))
        return AreaMeans(r, D, design.basis.Q, within, float(rest), design.m, scores)

    def _scores(self, eta: Array, sd: Array) -> Array:
        """Return randomised quantile residuals (Dunn & Smyth 1996), which the ids decide."""
        data = self.data
        y, n = data.y[data.sampled], self.n[data.sampled]
        order = text_order(data.ids[data.sampled])
        place = np.empty(len(y))
        place[order] = np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
        below, up_to = count_chances(self.link, n * y, n, eta, sd)
        chance = below + (0.5 + self.orientation(y[order]) * place) * (up_to - below)
        return ndtri(np.clip(chance, 1e-12, 1 - 1e-12))

    def count_range(self) -> tuple[Array, Array] | None:
        values = self.population(self.data.y)
        return None if values.N is None else values.extremes()

    def simulate(
        self,
        beta: Array,
        effects: Array,
        values: Mapping[str, float],
        errors: Family,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        if errors != Normal():
            raise Unavailable("Counts have a sampling law of their own. Leave out errors.")
        y = self.draw(mean := self.link.mean(self.data.X @ beta + effects), rng)
        return y, type(self)(self.data.without_successes()).population(y).draw(mean, rng)

    def settings(self) -> dict[str, Any]:
        data = self.data
        return {"design": [data.sampling, data.X, self.n, data.n_observed, data.N]}

    def means(self, beta: Array, effects: Array) -> Array:
        return self.link.mean(beta @ self.data.X[self.data.sampled].T + effects)

    def observe(self, means: Array, rng: np.random.Generator) -> Array:
        n = self.n[self.data.sampled]
        return np.minimum(self.link.draw_counts(n, means, rng) / n, self.link.top)

    def normal_approximation(self) -> Sampling:
        data = self.data
        y, precision = self.link.empirical(data.y, np.where(data.sampled, self.n, 1.0))
        return KnownVariances(data.as_normal(y, 1 / precision))

    def pymc_term(self, pm: Any, beta: Any, effects: Any) -> PyMCTerm:
        """Return the expectation of each target, given its effect, as theta."""
        eta, y = (self.data.X * beta).sum(axis=1) + effects, np.nan_to_num(self.data.y)
        theta = pm.math.sigmoid(eta) if self.link is LOGIT else pm.math.exp(eta)
        if (population := self.population(y)).N is not None:
            theta = (population.observed + population.rest * theta) / population.N
        density = self.link.pymc_kernel(pm, y, self.n, eta) + self.link.log_constant(y, self.n)
        return PyMCTerm(theta, density)

    def log_predictive(self, centre: Array, variance: Array) -> Array:
        y, n = self.data.y[self.data.sampled], self.n[self.data.sampled]
        law = Conditional.of(self.link, y, n, centre, variance, 11)
        return law.log_likelihood + self.link.log_constant(y, n)


def are_counts(data: Data) -> bool:
    """Say whether these are area-level shares or rates."""
    return data.sampling in COUNTS


def warn_of_approximation(name: str) -> str:
    """Say that something has no form for counts, and return the same as a fit's note."""
    warn(
        f"{name} has no form for shares or counts, so it treats the direct estimates as normal, "
        "with their smoothed variances as known. With small samples its intervals may be too "
        "short. 'pb' and 'bayes-normal' model the counts themselves."
    )
    return "normal approximation with smoothed variances"


class BinomialShares(Counts):
    """Shares of (effective) trials, with effects on the logit scale."""

    link, bounds = LOGIT, (0.0, 1.0)
    _words = ("logistic", "share", "binomial on the area's effective sample size")


class PoissonRates(Counts):
    """Events per unit of exposure, with effects on the log scale."""

    link, bounds = LOG, (0.0, np.inf)
    _words = ("Poisson", "rate", "Poisson, with a mean in proportion to the area's exposure")
