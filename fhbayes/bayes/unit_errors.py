"""Survey records whose errors are not normal, so that the area effects have to be sampled.

NUTS sees the coefficients and the effects through their laws under normal errors, given the spread
of the effects. That leaves the posterior as it is, and makes it nearly spherical.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import logsumexp

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.priors import Priors
from fhbayes.bayes.scaled import ScaledUnits
from fhbayes.bayes.summary import Chains
from fhbayes.data import UnitData
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.base import DELTA
from fhbayes.effects.mixtures import NUMPY

_STEP = 0.4
_NODES = _STEP * np.arange(-7, 8)
"""An effect is integrated out by the trapezoid rule, at the sinh of these standard scores."""

_PLATEAU = 1.0
"""The likelihood of a skew-normal δ is nearly flat while its logit is within this of 0."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Plain records with a family of effects and one of errors.

    Attributes
    ----------
    guide : UnitData
        The records with their outliers pulled in, which set the scale of the default priors.
    """

    data: UnitData
    effects: BuiltinFamily
    errors: BuiltinFamily
    priors: Priors
    guide: UnitData

    @classmethod
    def of(
        cls, data: UnitData, effects: BuiltinFamily, errors: BuiltinFamily, priors: Priors
    ) -> ErrorModel:
        """Find the guide, by moving far records towards the fit with fixed area effects."""
        design, y = data.design, data.y
        for _ in range(0 if errors.light_tails else 10):
            residuals = design.grouping.deviations(y)
            fitted = y - residuals + design.within @ (residuals @ design.within)
            gaps = np.abs(data.y - fitted)[design.n[design.grouping.area] > 1]
            reach = 4 * (np.median(gaps) or gaps.mean())
            y = np.clip(data.y, fitted - reach, fitted + reach)
        return cls(data, effects, errors, priors, data.with_response(y))

    @property
    def scaled(self) -> ScaledUnits:
        """The guide on the standard scale."""
        return ScaledUnits.of(self.guide, self.priors)

    def to_pymc(self) -> Any:
        """Build the model. It records `effect` for the sampled areas."""
        from fhbayes.bayes.symbolic import PYTENSOR, graph_building, pm, pt, shape_variables

        scaled, design = self.scaled, self.data.design
        unit, D, y = scaled.unit, scaled.D, scaled.y
        typical = math.sqrt(max(y @ y / design.df_between - D.mean(), 0.0) + np.median(D))
        between = (scaled.X.T / (typical**2 + D)) @ scaled.X
        axes = scipy.linalg.eigh(between, between + scaled.prior_root.T @ scaled.prior_root)[1]
        Xt, root, start = (
            (scaled.X @ axes).T,
            scaled.prior_root @ axes,
            scaled.to_beta(np.zeros(design.p)),
        )
        slopes, area = (
            axes.T @ scaled.to_slopes,
            (np.cumsum(design.sampled) - 1)[design.grouping.area],
        )
        with graph_building(), pm.Model() as model:
            shapes, free = shape_variables(self.effects, self.priors), pm.Flat("spread")
            with pm.Model("error"):
                error_shapes = _shape_variables(self.errors, len(area))
            spread, core = typical * pt.softplus(free), self.effects.core_scale(PYTENSOR, shapes)
            sigma, w = spread / core, 1 / (spread**2 + D)
            precision = (Xt**2 * w).sum(axis=1) + (root**2).sum(axis=0)
            pull = (Xt * y * w).sum(axis=1) + scaled.prior_target @ root
            b = pull / precision + pm.Flat("z", shape=design.p) / pt.sqrt(precision)
            kept = spread**2 * w
            u = kept * (y - (b[:, None] * Xt).sum(axis=0))
            u += pt.sqrt(kept * D) * pm.Flat("innovations", shape=design.m)
            # The log of the errors' sd has a flat prior.
            sd = scaled.error_sd * pt.exp(pm.Flat("error_standard") / math.sqrt(len(area)))
            sd /= self.errors.core_scale(PYTENSOR, error_shapes)
            fitted = (b[:, None] * (slopes @ design.X.T / unit)).sum(axis=0) + u[area]
            e = ((self.data.y - design.X @ start) / unit - fitted) / sd
            density = self.errors.log_density(PYTENSOR, error_shapes, e).sum()
            pm.Potential("likelihood", density - len(area) * pt.log(sd))
            miss = (root @ b - scaled.prior_target) * (1.0 - scaled.is_contrast)
            prior = self.priors.effect_variance.kernel(unit).log_density(PYTENSOR, sigma)
            prior += self.effects.log_density(
                PYTENSOR, shapes, u / sigma
            ).sum() - design.m * pt.log(sigma)
            jacobian = (
                (pt.log(kept).sum() - pt.log(precision).sum()) / 2
                - pt.softplus(-free)
                - pt.log(core)
            )
            pm.Potential("prior", prior - (miss**2).sum() / 2 + jacobian)
            pm.Deterministic("beta", start + b @ slopes)
            pm.Deterministic("effect", unit * u)
            pm.Deterministic("effect_variance", (unit * sigma) ** 2)
            pm.Deterministic("error_variance", (unit * sd) ** 2)
        return model

    def sample(self, draws: int, chains: int, rng: np.random.Generator) -> Chains:
        """Sample by NUTS. The errors' shapes have names such as `error_df`."""
        from fhbayes.bayes.nuts import Sampler

        # Among so many effects, one R-hat can be high by chance. Shorter steps would not mend that.
        sampler = Sampler(self.to_pymc(), n_checks=4, slow_mixing=True)
        run = sampler.run({}, draws=draws, chains=chains, rng=rng)
        return replace(run, draws={name.replace("::", "_"): x for name, x in run.draws.items()})

    def error_shapes(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Pick the draws of the shapes that the errors' family leaves out."""
        return {shape.name: draws[f"error_{shape.name}"] for shape in self.errors.free}

    def log_density(self, draws: dict[str, Array], position: int) -> Array:
        """Return that of one area's records at each draw, with the area's effect integrated out."""
        design, found = self.data.design, np.empty(len(draws["beta"]))
        records = np.flatnonzero(design.grouping.area == position)
        X, D = design.X[records], self.guide.statistics.squares[0] / design.df_within / len(records)
        for rows in chunks(len(found), len(records) * len(_NODES), 2**15):
            own = {name: x[rows, None] for name, x in draws.items()}
            shapes = {shape.name: own[shape.name] for shape in self.effects.free}
            sigma, sd = np.sqrt(own["effect_variance"]), np.sqrt(own["error_variance"])
            fitted = draws["beta"][rows] @ X.T
            kept = 1 / (1 + D / (sigma * self.effects.core_scale(NUMPY, shapes)) ** 2)
            residual = np.mean(self.guide.y[records] - fitted, axis=1, keepdims=True)
            u = kept * residual + np.sqrt(kept * D) * np.sinh(_NODES)
            e = ((self.data.y[records] - fitted)[:, None] - u[..., None]) / sd[..., None]
            error_shapes = {k: x[..., None] for k, x in self.error_shapes(own).items()}
            terms = self.errors.log_density(NUMPY, error_shapes, e).sum(axis=2)
            terms += self.effects.log_density(NUMPY, shapes, u / sigma) - len(records) * np.log(sd)
            found[rows] = logsumexp(
                terms + np.log(_STEP * np.cosh(_NODES) * np.sqrt(kept * D) / sigma), axis=1
            )
        return found


def _shape_variables(errors: BuiltinFamily, n: int) -> dict[str, Any]:
    """Add the shapes of the errors of `n` records to the open model.

    Skewness grows as δ³, so the likelihood of a skew-normal δ is flat around 0, however many the
    records. Beside that plateau lies a narrow peak, and NUTS seldom moves between the two. So it
    samples a variable in which the plateau is about as narrow as the peak. The prior is the same.
    """
    from fhbayes.bayes.symbolic import pm, pt, shape_variables

    if errors.free != (DELTA,) or not errors.light_tails:
        return shape_variables(errors)
    free, width = pm.Flat("delta_standard"), 10 / math.sqrt(n)
    step = 2 * pt.sigmoid(2 * free / width) - 1
    logit, (a, b) = free + _PLATEAU * step, DELTA.prior
    slope = 1 + _PLATEAU * (1 - step**2) / width
    pm.Potential("prior", pt.log(slope) - a * pt.softplus(-logit) - b * pt.softplus(logit))
    return {"delta": pm.Deterministic("delta", DELTA.from_standard(pt.sigmoid(logit), b))}
