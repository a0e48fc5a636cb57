"""Effects of any family as PyMC variables that NUTS samples well.

A t or skewed effect is normal given latent variables, which are sampled too. The free variables
then have neither heavy tails nor, at an extreme slant, an edge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from fhbayes.bayes.symbolic import PYTENSOR, pt
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.mixtures import SINGLE, NormalComponents, SkewComponents, Tensor


class NormalLaw(NamedTuple):
    """The law of the effects given the latent variables, and the log density of those."""

    mean: Tensor
    variance: Tensor
    log_density: Tensor


class _LatentScale:
    """Stands in for a `Rule`, with one sampled gamma variable an area in place of its nodes."""

    def __init__(self, free: Tensor) -> None:
        self.free, self.log_density = free, 0.0

    def mixing(self, xp: Any, df: Tensor) -> tuple[Tensor, Tensor]:
        """The cube root of a gamma variable is nearly normal (Wilson & Hilferty 1931)."""
        k = df.sum(-1) / 2
        root, log_slope = _positive(1.0, 1 / (3 * pt.sqrt(k)), self.free)
        w = root * root * root
        self.log_density = k * pt.log(k) - pt.gammaln(k) + (3 * k - 1) * pt.log(root) - k * w
        self.log_density += log_slope
        return SINGLE, 1 / w[:, None]


def latent_law(
    family: BuiltinFamily,
    shapes: Any,
    sigma: Tensor,
    r: Tensor,
    D: Tensor,
    free: Callable[[str], Tensor],
) -> NormalLaw | None:
    """Add the latent variables, given r ~ N(effect, D); None if none make the effects normal.

    `free` adds a flat variable of the given name, with one value an effect.
    """
    rule: Any = _LatentScale(free("scales") if family.needs_rule else None)
    parts = family.components(PYTENSOR, shapes, rule)
    if isinstance(parts, SkewComponents):
        location, omega, delta = (x.sum(-1) for x in (parts.location, parts.scale, parts.delta))
        mean, slant = sigma * location, sigma * omega * delta
        variance = (sigma * omega) ** 2 * (1 - delta) * (1 + delta)
        total = variance + D + slant * slant
        half, log_slope = _positive(
            slant * (r - mean) / total, pt.sqrt((variance + D) / total), free("half_normal")
        )
        density = rule.log_density + log_slope - half * half / 2
        return NormalLaw(mean + slant * half, variance, density)
    if isinstance(parts, NormalComponents) and parts.log_weight is SINGLE:
        return NormalLaw(0.0, sigma * sigma * parts.variance.sum(-1), rule.log_density)
    return None


def standardised_effects(
    family: BuiltinFamily,
    shapes: Any,
    sigma: Tensor,
    spread: Tensor,
    r: Tensor,
    D: Tensor,
    free: Callable[[str], Tensor],
) -> tuple[Tensor, Tensor, NormalLaw | None]:
    """Return independent effects, the log density of their free variables, and their `latent_law`.

    They are centred and scaled by their law given r ~ N(effect, D). `spread` is that of their bulk.
    """
    if (low := family.lower_bound) is not None:
        variance = D / (D + sigma * sigma)
        mean = sigma * (r - sigma * low) / (D + sigma * sigma) - variance
        z, log_slope = _positive(mean, pt.sqrt(variance), free("effects"))
        return sigma * (low + z), family.log_density(PYTENSOR, shapes, low + z) + log_slope, None
    law = latent_law(family, shapes, sigma, r, D, free)
    mean, variance, density = law or (0.0, spread * spread, 0.0)
    sd, kept = pt.sqrt(variance), pt.sqrt(D / (variance + D))
    z = sd * (r - mean) / (variance + D) + kept * free("effects")
    if law is None:
        return sd * z, family.log_density(PYTENSOR, shapes, z) + pt.log(kept), None
    return mean + sd * z, density + pt.log(kept) - z * z / 2, law


def _positive(mean: Tensor, sd: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Map a standard normal variable roughly to N(mean, sd²) cut at 0; also give the log slope."""
    inside, scale = pt.softplus(mean / sd) + free, sd / (1 + pt.softplus(-mean / sd))
    return scale * pt.softplus(inside), pt.log(scale) - pt.softplus(-inside)
