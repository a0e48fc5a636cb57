"""Posterior draws: their checks and summaries, and reading them from a fit.

ArviZ takes longer over these than a refit takes to sample, so they are computed here for all
parameters at once. Arrays are (parameter, chain, draw).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtri

from fhbayes.arrays import Array, chunks
from fhbayes.errors import DataError
from fhbayes.progress import progress
from fhbayes.results import Fit, sorted_quantile, tail_probabilities
from fhbayes.results.batch import UNCONVERGED
from fhbayes.results.intervals import implied_variance
from fhbayes.results.posterior_draws import Effects, OnDemand

LATENT = "latent_"
"""The start of the name of a variable that is recorded for later, and neither judged nor kept."""


@dataclass(frozen=True, eq=False)
class Chains:
    """The draws of one fit.

    Attributes
    ----------
    draws : dict
        An array (chains · draws, ...) for each recorded variable, one chain after another.
    stats : dict
        The sampler's statistics, (chains, draws), under ArviZ's names.
    diagnostics : dict
        `rhat`, `ess`, `divergences`, `converged`, `attempts` and `notes`. NUTS adds `sampler`,
        `route`, and for nutpie's route `route_reason`.
    """

    draws: dict[str, Array]
    stats: dict[str, Array]
    diagnostics: dict[str, Any]

    def converged(self) -> Chains:
        """Return these draws, or refuse them if they failed their checks."""
        if not self.diagnostics["converged"]:
            raise DataError(UNCONVERGED)
        return self

    @classmethod
    def independent(cls, draws: dict[str, Array]) -> Chains:
        """Wrap draws that come from no chain."""
        size = float(len(next(iter(draws.values()))))
        checks = {"rhat": 1.0, "ess": size, "divergences": 0, "converged": True}
        return cls(draws, {}, checks | {"notes": [], "attempts": 1})


class Held(NamedTuple):
    """The draws of all area means, (n_draws, n_areas), and the effects of the sampled areas."""

    theta: Array
    effects: Effects


def summarise(draws: Array, level: float) -> Array:
    """Return the mean, the variance and the interval's ends, (4, k), of draws (n, k)."""
    n, k = draws.shape
    table = np.empty((4, k))
    for columns in chunks(k, n):
        # Sorting is several times faster than the partitions of np.quantile.
        ordered = np.array(draws[:, columns].T, order="C")
        ordered.sort()
        median = ordered[:, n // 2]
        centred = (
            ordered - median[:, None]
        )  # A constant then has exactly its value and no variance.
        table[:2, columns] = median + centred.mean(axis=1), centred.var(axis=1, ddof=1)
        table[2:, columns] = [sorted_quantile(ordered, tail) for tail in tail_probabilities(level)]
    return table


def summarise_areas(
    areas: Held | OnDemand, sampled: Array, level: float, *, moments: bool = True
) -> Array:
    """Return the rows of `summarise` and one of shrinkages, which are 1 without a sample.

    Under effects without `moments`, an unsampled area gets its median and the `implied_variance`.
    """
    table = np.ones((5, len(sampled)))

    def fill(part: slice, theta: Array, effects: Effects) -> None:
        table[:4, part] = summarise(theta, level)
        if not moments:
            own, new = table[:, part], ~sampled[part]
            own[0, new] = np.median(theta[:, new], axis=0)
            own[1, new] = implied_variance(own[2, new], own[3, new], level)
        if effects.shrinkage is not None:
            table[4, part][sampled[part]] = effects.shrinkage

    if isinstance(areas, Held):
        fill(slice(None), *areas)
        return table
    with progress("Summarising the areas", len(sampled)) as advance:
        for part, theta, effects in areas.blocks(shrinkage=True):
            fill(part, theta, effects)
            advance(theta.shape[1])
    return table


def parameter_rows(draws: Mapping[Any, Array], level: float) -> dict[Any, list[float]]:
    """Return the rows of `Fit.parameters` from a vector of draws for each name."""
    if not draws:
        return {}
    table = summarise(np.column_stack(list(draws.values())), level)
    table[1] = np.sqrt(table[1])
    return dict(zip(draws, table.T.tolist(), strict=True))


RHAT_LIMIT = 1.01
ESS_PER_CHAIN = 100


def rhat_and_ess(draws: Array) -> tuple[Array, Array]:
    """Return each parameter's R-hat, and the lesser of its bulk and tail effective sizes."""
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    scores = _normal_scores(split)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.maximum(_rhat(scores), _rhat(_normal_scores(np.abs(split - median))))
        sizes = _ess(np.concatenate([scores, split <= low, split <= high]))
    # Chains that never moved give 0/0.
    return np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(sizes).reshape(3, -1).min(axis=0)


def _normal_scores(draws: Array) -> Array:
    """Replace each parameter's values by the normal scores of their ranks; ties share one."""
    flat = draws.reshape(len(draws), -1)
    table, scores = _score_table(flat.shape[1]), np.empty_like(flat)
    for row, out in zip(flat, scores, strict=True):
        _, inverse, counts = np.unique(row, return_inverse=True, return_counts=True)
        out[:] = table[2 * np.cumsum(counts) - counts - 1][inverse]
    return scores.reshape(draws.shape)


@lru_cache(maxsize=4)
def _score_table(n: int) -> Array:
    """Return the scores of the ranks 1, 1.5, 2, ..., n."""
    return ndtri((np.arange(2, 2 * n + 1) / 2 - 3 / 8) / (n + 1 / 4))


def _rhat(draws: Array) -> Array:
    n = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((n - 1) / n + draws.mean(axis=2).var(axis=1, ddof=1) / within)


def _ess(draws: Array) -> Array:
    """Sum the autocorrelations over Geyer's (1992) initial monotone sequence."""
    _, chains, n = draws.shape
    means, length = draws.mean(axis=2, keepdims=True), fft.next_fast_len(2 * n)
    spectrum = fft.rfft(draws - means, length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, : n - 1 : 2] + correlation[:, 1::2]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def systematic(chance: Array, size: int, rng: np.random.Generator) -> Array:
    """Choose `size` positions, each as nearly in proportion to its chance as can be."""
    points = (np.arange(size) + rng.random()) / size
    return np.minimum(np.searchsorted(np.cumsum(chance), points), len(chance) - 1)


def pareto_k(weights: Array) -> Array:
    """Return the shape of the upper tail of each row of `weights`; above 0.7 it is too heavy.

    This is the estimate of Zhang and Stephens (2009), as Vehtari et al. (2024) use it.
    """
    n = int(min(weights.shape[1] / 5, 3 * weights.shape[1] ** 0.5))
    largest = np.sort(np.partition(weights, -n - 1, axis=1)[:, -n - 1 :], axis=1)
    x, size = largest[:, 1:] - largest[:, :1], 30 + int(n**0.5)
    with np.errstate(all="ignore"):
        steps = 1 - np.sqrt(size / (np.arange(size) + 0.5))
        rates = 1 / x[:, -1:] + steps / (3 * x[:, int(n / 4 + 0.5) - 1, None])
        k = np.log1p(-rates[..., None] * x[:, None]).mean(axis=2)
        profile = n * (np.log(-rates / k) - k)
        heights = np.exp(profile - profile.max(axis=1, keepdims=True))
        rate = (rates * heights).sum(axis=1) / heights.sum(axis=1)
        shape = (np.log1p(-rate[:, None] * x).sum(axis=1) + 5) / (n + 10)
    return np.where(np.isnan(shape), np.inf, shape)


def sampled_fit(fit: Fit, purpose: str) -> Fit:
    """Return a Bayesian fit on the model's scale; refuse others, and unconverged ones."""
    if not isinstance(fit, Fit) or (fit.model_scale or fit).idata is None:
        raise DataError(f"{purpose} needs a Bayesian fit, such as fb.fit(data, 'bayes-t').")
    if not fit.converged:
        raise DataError(f"{purpose} needs a fit that converged. Fit again with more draws.")
    if (inner_fit := getattr(fit.method, "inner_fit", None)) is not None:
        return inner_fit(fit)
    return fit if fit.model_scale is None else fit.model_scale.with_origin(fit.method, fit.seed)


def flat_draws(fit: Fit, name: str, group: str = "posterior") -> Array:
    """Return a variable's draws, one chain after another."""
    values = np.asarray(fit.idata[group][name])
    return values.reshape(-1, *values.shape[2:])


def effect_probabilities(fit: Fit) -> pd.Series:
    """Return each area's posterior probability of having an effect, under `SpikeAndSlab`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), fb.Bayes(fb.SpikeAndSlab()), rng=1)
    >>> int((fb.effect_probabilities(fit) > 0.99).sum())
    1
    """
    fit = sampled_fit(fit, "effect_probabilities")
    on_demand = OnDemand.stored_in(fit.idata)
    if on_demand is not None and on_demand.family.spike:
        prior = on_demand.family.effect_probability(on_demand.shapes)
        means = np.full(len(fit.estimate), prior.mean())
        for areas, _, effects in on_demand.blocks():
            means[areas][fit.data.sampled[areas]] = np.asarray(effects.probability).mean(axis=0)
    elif "effect_probability" in fit.idata["posterior"]:
        means = flat_draws(fit, "effect_probability").mean(axis=0)
    else:
        raise DataError(
            "In this model every area has an effect. Fit fb.Bayes(fb.SpikeAndSlab()) to see which "
            "areas need one."
        )
    return pd.Series(means, fit.data.ids, name="effect_probability")
