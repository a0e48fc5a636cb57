"""What a Bayesian engine offers, and what all engines share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Generic, TypeVar

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import Standard
from fhbayes.bayes.summary import Chains, parameter_rows
from fhbayes.data import Data
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.base import DF
from fhbayes.errors import DataError, Unavailable
from fhbayes.inference_data import build_idata
from fhbayes.model import Model, Structure, sampling_of, structures
from fhbayes.results import Batch, BatchFit
from fhbayes.results.posterior_draws import OnDemand

DataT = TypeVar("DataT", bound=Data)

NUMERICAL_ERRORS = (ValueError, ArithmeticError, RuntimeError)
"""What fails one replicate of a study, and not the study."""

REPLICATED_CELLS = 2**22
"""A fit holds a posterior predictive group while chains × draws × areas is at most this."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an engine finds for one response, in the units of the data.

    Attributes
    ----------
    table : (4 or 5, n_areas) array
        The estimate, the mse, the ends of the interval, and any shrinkage.
    chains : Chains
        With `theta`, unless that is made `on_demand`. Each scalar is a parameter.
    log_likelihood : (n_draws, m) array, optional
    exact_rows : dict
        The rows of `Fit.parameters`, if they are known better than from the draws.
    """

    table: Array
    chains: Chains
    log_likelihood: Array | None = None
    on_demand: OnDemand | None = None
    exact_rows: dict[str, list[float]] = field(default_factory=dict)

    def parameters(self, data: Data, level: float) -> dict[str, list[float]]:
        """Return the rows of `Fit.parameters`."""
        if self.exact_rows:
            return self.exact_rows
        draws, first = self.chains.draws, {}
        scalars = {name: x for name, x in draws.items() if x.ndim == 1}
        if "beta" in self._axes(data):
            first = dict(zip(data.design.names, draws["beta"].T, strict=True))
        if "effect_variance" in scalars:
            first["effect_variance"] = scalars.pop("effect_variance")
        check_names(first, scalars)
        return parameter_rows(first | scalars, level)

    def idata(self, data: Data, n_chains: int, replicates: Array | None = None) -> Any:
        """Gather the draws into ArviZ's object."""
        dims, attributes = self._axes(data) | {"y": ["area"]}, dict[str, str]()
        groups = {"posterior": self.chains.draws}
        if self.log_likelihood is not None:
            groups["log_likelihood"] = {"y": self.log_likelihood}
        if replicates is not None:
            groups["posterior_predictive"] = {"y": replicates}
        for group, draws in groups.items():
            groups[group] = {k: x.reshape(n_chains, -1, *x.shape[1:]) for k, x in draws.items()}
        if self.on_demand is not None:
            groups["constant_data"], axes, attributes = self.on_demand.group()
            dims |= axes
        groups["observed_data"] = {"y": data.model_scale.direct[data.sampled]}
        if self.chains.stats:
            groups["sample_stats"] = self.chains.stats
        ids = np.asarray(data.ids)
        coords = {"area": ids[data.sampled], "coefficient": list(data.design.names)}
        coords |= {"posterior/area": ids, "constant_data/area": ids}
        idata = build_idata(groups, dims=dims, coords=coords)
        if attributes:
            idata["constant_data"].attrs.update(attributes)
        return idata

    def _axes(self, data: Data) -> dict[str, list[str]]:
        shapes = {name: x.shape[1:] for name, x in self.chains.draws.items()}
        axes = {
            x: ["area"]
            for x in ("theta", "effect_probability", "area_effect")
            if shapes.get(x) == data.sampled.shape
        }
        return axes | (
            {"beta": ["coefficient"]} if shapes.get("beta") == (len(data.design.names),) else {}
        )


@dataclass(frozen=True, eq=False)
class BayesEngine(ABC, Generic[DataT]):
    """A way to compute the posterior of the models that it `takes`, with a method's settings."""

    family: BuiltinFamily
    structure: Structure
    priors: Priors
    draws: int
    chains: int
    exact: bool
    own_model: Callable[..., Any] | None
    sampler: str | None

    @staticmethod
    @abstractmethod
    def takes(model: Model) -> bool:
        """Say whether this engine fits `model`."""

    @abstractmethod
    def posterior(self, data: DataT, level: float, rng: np.random.Generator) -> Posterior:
        """Fit one response, once `tail_powers` has passed the design."""

    @abstractmethod
    def left_out_density(self, data: DataT, position: int, rng: np.random.Generator) -> float:
        """Return the log density of one area's data given the others."""

    def most_refits(self, data: DataT) -> int:
        """Return for how many areas LOO may call `left_out_density`."""
        return 100

    def importance_obstacle(self) -> str:
        """Say why ``sampler="importance"`` cannot be had, or return "" if it can."""
        return "it needs area-level data, independent effects and a built-in model"

    def tail_powers(self, data: DataT) -> dict[str, float]:
        """Return the `tail_power` of each variance, or refuse an improper posterior.

        As some variances grow together, the likelihood falls with the rank of their covariance.
        """
        prior, powers = (
            self.priors.effect_variance.kernel(1.0).power_at_infinity,
            dict[str, float](),
        )
        if prior == -math.inf:
            return powers
        ranges, X = structures.ranges(self.structure), np.asarray(data.design.X)
        variances = [name for name, ends in ranges.items() if ends == structures.VARIANCE]
        inside = {name: 0.4 * low + 0.6 * high for name, (low, high) in ranges.items()}
        for size in range(1, len(variances) + 1):
            for growing in combinations(variances, size):
                values = inside | {name: float(name in growing) for name in variances}
                rank = structures.rank(self.structure, data, values)
                power = tail_power(self.family, self.priors, rank, X.shape[1])
                power += (size - 1) * (prior + 1)
                powers |= {name: max(power, powers.get(name, power)) for name in growing}
        if max(powers.values()) >= -1:
            raise DataError(
                f"The posterior may be improper under {self.priors.effect_variance!r}: these data "
                f"do not rule out a huge {max(powers, key=lambda name: powers[name])}. Choose a "
                "proper prior, such as the default or 'half-normal'."
            )
        return powers

    def fit_at_once(self, batch: Batch, level: float, powers: dict[str, float]) -> BatchFit | None:
        """Fit all rows of a batch together, if this engine can."""
        return None

    def refit(
        self, data: DataT, level: float, rng: np.random.Generator, powers: dict[str, float]
    ) -> tuple[Array, dict[str, float]]:
        """Return what a study needs: a `Posterior.table`, and the parameters' estimates."""
        draws = (posterior := self.posterior(data, level, rng)).chains.converged().draws
        rows = posterior.parameters(data, level)
        estimates = {name: row[0] for name, row in rows.items() if name not in data.design.names}
        medians = {name: float(np.median(draws[name])) for name in powers if powers[name] >= -3}
        return posterior.table, estimates | medians

    def replicates(
        self, data: DataT, posterior: Posterior, rng: np.random.Generator
    ) -> Array | None:
        """Draw the direct estimates anew for each draw, if the model can and they are few."""
        if (
            self.structure != structures.INDEPENDENT
            or self.draws * self.chains * len(data.ids) > REPLICATED_CELLS
        ):
            return None
        try:
            return sampling_of(data).observe(
                self.replicate_means(data, posterior.chains.draws, rng), rng
            )
        except Unavailable:
            return None

    def replicate_means(
        self, data: DataT, draws: dict[str, Array], rng: np.random.Generator
    ) -> Array:
        """Draw the sampled areas' means with new effects, as the log-likelihood has them."""
        if self.structure != structures.INDEPENDENT:
            rows = [self._related_effects(data, draws, j, rng) for j in range(len(draws["beta"]))]
            return sampling_of(data).means(draws["beta"], np.vstack(rows)[:, data.sampled])
        shapes = {name: x[:, None] for name, x in self.shapes(draws).items()}
        sampling, sigma = sampling_of(data), np.sqrt(draws["effect_variance"])[:, None]
        effects = self.family.sample_at(shapes, (len(sigma), int(data.sampled.sum())), rng)
        return sampling.means(draws["beta"], sigma * effects)

    def _related_effects(
        self, data: DataT, draws: dict[str, Array], j: int, rng: np.random.Generator
    ) -> Array:
        values = {name: float(draws[name][j]) for name in structures.ranges(self.structure)}
        family = self.family.at({x.name: float(draws[x.name][j]) for x in self.family.free})
        return structures.sample_effects(self.structure, data, values, family, 1, rng)

    def describe_priors(self, scaled: Standard) -> dict[str, str]:
        """Say what each prior is, in the units of the data."""
        variance = self.priors.effect_variance.describe(float(scaled.unit))
        texts = {"coefficients": scaled.describe_coefficient_prior()}
        for name, (low, high) in structures.ranges(self.structure).items():
            own = variance if name == "effect_variance" else variance.replace("A", name, 1)
            texts[name] = own if high == math.inf else f"{name} ~ Uniform on ({low:g}, {high:g})"
        texts |= {shape.name: self.priors.describe_shape(shape) for shape in self.family.free}
        if scaled.within_data():
            texts["error_variance"] = "log(error_variance) ~ flat"
        return texts

    def shapes(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Pick the draws of the shapes that the family leaves out."""
        return {shape.name: draws[shape.name] for shape in self.family.free}


def check_names(covariates: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse a covariate whose row in `Fit.parameters` another parameter would take."""
    if name := min(set(covariates) & set(parameters), default=None):
        raise DataError(
            f"The covariate {name!r} has the name of a parameter of this model. Write I({name}) in "
            "the formula, or rename the column."
        )


def tail_power(family: BuiltinFamily, priors: Priors, m: int, p: int) -> float:
    """Return the k for which the posterior density of σ falls as σ^k.

    The posterior is proper if k < −1; A has a mean if k < −3, and a variance if k < −5.
    """
    decay = float(m - p if priors.flat_coefficients else m)
    if family.has_point_mass:
        decay = 0.0  # However large σ is, all areas may lie in the spike.
    if DF in family.free:
        decay = min(decay, 2 * priors.on(DF).prior[0])  # σ also grows as ν falls to 2.
    return priors.effect_variance.kernel(1.0).power_at_infinity - decay


def check_tail(family: BuiltinFamily, priors: Priors, m: int, p: int) -> None:
    """Refuse a flat prior under which `m` areas and `p` coefficients do not bound the variance."""
    power = tail_power(family, priors, m, p)
    if power < -1:
        return
    if tail_power(family, priors, m + 10, p) >= -1:
        cause = f"with {family.label} effects, no number of areas rules out a huge variance"
    else:
        needed = m + math.floor(power + 2)
        cause = f"it needs {needed} sampled areas for {p} coefficient(s), and there are {m}"
    raise DataError(
        f"The posterior would be improper under {priors.effect_variance!r}: {cause}. "
        "Choose a proper prior, such as the default or 'half-normal'."
    )


def bridge(before: Array, after: Array) -> float:
    """Solve for the optimal bridge estimate (Meng & Wong, 1996) from equally many draws.

    The arguments are the area's log density at draws of the posteriors without and with it.
    """

    from scipy.optimize import brentq

    def imbalance(log_ratio: float) -> float:
        one, other = -np.logaddexp(0, log_ratio - before), -np.logaddexp(0, after - log_ratio)
        return float(np.logaddexp.reduce(one) - np.logaddexp.reduce(other))

    return brentq(imbalance, after.min() - 1e4, max(before.max(), after.max()) + 50)
