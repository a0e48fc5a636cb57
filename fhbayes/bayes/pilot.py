"""What both samplers of the marginal posterior need: a rough fit, and a check of the quadrature."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes.scaled import Standard
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.mixtures import NUMPY, Rule

RULES = (Rule(32, 1.0), Rule(96, 2.0), Rule(320, 5.0))
RULE_TOLERANCE = 0.01
"""The largest mean error, in an area's log density, that the rule of a fit may have."""


class Pilot(NamedTuple):
    """A rough fit on the standard scale. For several responses, each array has a row for each.

    Attributes
    ----------
    origin : (p,) array
        The coefficients.
    clipped_y : (m,) array
        The response, without what heavy tails explain.
    variance : () array
        The variance of the bulk of the effects.
    rotation : (p, p) array
        Axes along which the coefficients are nearly independent, whatever that variance is.
    """

    origin: Array
    clipped_y: Array
    variance: Array
    rotation: Array

    @classmethod
    def of(cls, family: BuiltinFamily, scaled: Standard) -> Pilot:
        """Fit by weighted least squares; under heavy tails, with residuals clipped as Huber's."""
        X, y, D, root = scaled.X, scaled.y, scaled.D, scaled.prior_root
        (m, p), light_tails = X.shape, family.light_tails
        prior, target = np.swapaxes(root, -1, -2) @ root, scaled.prior_target[..., None, :] @ root
        b, clipped, usual_D = np.zeros((p, 1)), y, np.median(D, axis=-1)
        for _ in range(1 if light_tails else 5):
            r = y - (X @ b)[..., 0]
            total = np.mean(r * r, axis=-1) if light_tails else 2.2 * np.median(r * r, axis=-1)
            least = np.maximum(usual_D / np.sqrt(m), 1e-8)
            variance = np.maximum(total * m / max(m - p, 1) - usual_D, least)[..., None]
            if not light_tails:
                limit = 2 * np.sqrt(variance + D)
                clipped = y - r + np.clip(r, -limit, limit)
            weighted = np.swapaxes(X / (variance + D)[..., None], -1, -2)
            pull = weighted @ clipped[..., None] + np.swapaxes(target, -1, -2)
            b = np.linalg.solve(weighted @ X + prior, pull)
        # As X'X = mI, these axes make the precision diagonal for a small and for a huge spread.
        weighted = np.swapaxes(X / (variance / 4 + D)[..., None], -1, -2)
        return cls(b[..., 0], clipped, variance[..., 0], np.linalg.eigh(weighted @ X + prior)[1])


Given = Callable[[dict[str, Array]], tuple[Array, Array, Array]]
"""Turns draws into the sampled areas' residuals, the effects' sd and the sampling variances."""


def rule_error(family: BuiltinFamily, given: Given, draws: dict[str, Array], rule: Rule) -> float:
    """Compare `rule` with one that is surely wide enough, in the most extreme areas."""
    some = {name: x[:: max(1, len(x) // 24)] for name, x in draws.items()}
    r, sigma, D = given(some)
    values = {shape.name: some[shape.name][:, None] for shape in family.free}
    sigma, D = sigma[:, None], np.broadcast_to(D, r.shape)
    order = np.argsort((r / np.sqrt(sigma**2 + D)).mean(axis=0))
    extreme = np.union1d(order[:3], order[-3:])
    r, D = r[:, extreme], D[:, extreme]
    used, _ = family.components(NUMPY, values, rule).marginal(NUMPY, r, sigma, D)
    return float(
        np.abs(used - family.marginal_logpdf_at(values, r, sigma**2, D)).mean(axis=0).max()
    )
