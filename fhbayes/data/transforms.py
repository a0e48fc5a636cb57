"""Scales on which a model may be fitted in place of the data's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fhbayes.arrays import Array
from fhbayes.errors import DataError


@dataclass(frozen=True)
class Transform:
    """An increasing map from the original scale to the model's.

    Attributes
    ----------
    forward, inverse : callable
    unit_variance : callable
        The squared slope of `inverse`, as a function of the original value. By the delta method,
        a variance on the original scale is this times the variance on the model's.
    bounds : (float, float)
        The range of the original scale.
    domain : str
        Which values are allowed, and what to do about others.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    unit_variance: Callable[[Array], Array]
    bounds: tuple[float, float]
    domain: str

    def apply(self, direct: Array, name_rows: Callable[[Array], str], column: str) -> Array:
        """Transform direct estimates, or refuse those outside the domain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            y = self.forward(direct)
        if (outside := ~np.isfinite(y) & ~np.isnan(direct)).any():
            raise DataError(
                f"Column {column!r} has {direct[outside][0]:g}, which is outside the transform's "
                f"domain: see {name_rows(outside)}. {self.domain}"
            )
        return y

    def in_percent(self) -> Transform:
        """Return the same map for shares that are given from 0 to 100."""
        return Transform(
            lambda percent: self.forward(percent / 100),
            lambda value: 100 * self.inverse(value),
            lambda percent: 100**2 * self.unit_variance(percent / 100),
            (100 * self.bounds[0], 100 * self.bounds[1]),
            "Percentages run from 0 to 100, and only the arcsin transform takes those two ends.",
        )


IDENTITY = Transform(np.positive, np.positive, np.ones_like, (-np.inf, np.inf), "")

TRANSFORMS = {
    "log": Transform(
        np.log,
        np.exp,
        np.square,
        (0.0, np.inf),
        "The log transform needs values above 0. Fit without it, or empty these estimates to "
        "treat the areas as unsampled.",
    ),
    "logit": Transform(
        logit,
        expit,
        lambda p: (p * (1 - p)) ** 2,
        (0.0, 1.0),
        "The logit transform needs proportions strictly between 0 and 1. For percentages, give "
        "percent=True (--percent on a command); use the arcsin transform if some are "
        "exactly 0 or 1.",
    ),
    "arcsin": Transform(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        lambda p: 4 * p * (1 - p),
        (0.0, 1.0),
        "The arcsin transform needs proportions from 0 to 1. For percentages, give percent=True "
        "(--percent on a command).",
    ),
}
