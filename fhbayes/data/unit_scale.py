"""The scale on which survey records follow the nested error model: a shifted Box-Cox transform."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri

from fhbayes.arrays import Array
from fhbayes.data.unit_design import NO_SPREAD, UnitDesign
from fhbayes.errors import DataError

POWERS = (-1.0, 2.0)
"""The range in which a power is estimated, as in Rojas-Perilla et al. (2020)."""

_EXCESSES = (-7.0, 3.0)

HUGE = 1e100
"""No simulated value is larger, so that its square is finite."""

CEILING = 100.0
"""A negative power sends some finite values to infinity. They stop at this × the largest record."""


@dataclass(frozen=True)
class UnitScale:
    """t = ((y + shift)^power − 1)/power, which is a logarithm at 0. With no power, t = y."""

    power: float | None = None
    shift: float = 0.0
    ceiling: float = HUGE

    @classmethod
    def fitted(
        cls, design: UnitDesign, y: Array, power: float | str | None, shift: float | str
    ) -> UnitScale:
        """Replace a power or a shift that is "estimate" by that of the highest REML likelihood.

        The likelihood has no bound as the least value is shifted to 0, so the search stops short.
        """
        if isinstance(shift, str):

            @cache
            def at(log_excess: float) -> UnitScale:
                return cls.fitted(design, y, power, float(_shifts(y, log_excess)))

            return at(_highest(lambda x: at(x).log_likelihood(design, y), _EXCESSES, 1e-3))
        if isinstance(power, str):
            power = _highest(lambda x: cls(x, shift).log_likelihood(design, y), POWERS, 1e-6)
        power = power and round(power, 8)  # Nearer to 0, `inverse` would lose its digits.
        return cls(power, shift, CEILING * (y.max() + shift) if power and power < 0 else HUGE)

    def forward(self, y: Array) -> Array:
        """Take values of the response to the model's scale."""
        if self.power is None:
            return y
        logs = np.log(y + self.shift)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def inverse(self, t: Array) -> Array:
        """Undo `forward`. What lies below the range of a positive power becomes −shift."""
        if self.power is None:
            return t
        if self.power:
            with np.errstate(divide="ignore"):
                t = np.log(np.maximum(1 + self.power * t, 0.0))
            t /= self.power
        values = np.minimum(t, math.log(self.ceiling))
        np.exp(values, out=values)
        values -= self.shift
        return values

    def log_jacobian(self, y: Array) -> float:
        """Return what turns the log density of the transformed records into that of `y`."""
        return 0.0 if self.power is None else (self.power - 1) * np.log(y + self.shift).sum()

    def log_likelihood(self, design: UnitDesign, y: Array) -> float:
        """Return the highest restricted log-likelihood, up to a constant that all scales share.

        The values are divided by the geometric mean of the transform's slope (Gurka et al. 2006).
        """
        from fhbayes.kernels import unit

        statistics = design.summarise(self.forward(y)[None] / np.exp(self.log_jacobian(y) / len(y)))
        if not statistics.squares[0] > 0:
            return -HUGE
        arrays, df = design.kernel_arrays(statistics), float(len(y) - design.p)
        ratio = unit.search(*arrays, unit.UnitCriterion(df, 1.0, 0.0, 0.0))
        _, covariance, squares = unit.solve(*arrays, ratio)
        twice = df * np.log(squares[0]) + np.log1p(design.n * ratio).sum()
        return float(np.linalg.slogdet(covariance[0]).logabsdet - twice) / 2

    def interval(
        self, design: UnitDesign, y: Array, name: str, free: Sequence[str], level: float
    ) -> Array:
        """Return the profile likelihood interval of "power" or "shift", in the range searched."""
        from scipy.optimize import brentq

        given = {k: "estimate" if k in free else getattr(self, k) for k in ("power", "shift")}
        least = self.log_likelihood(design, y) - chdtri(1, 1 - level) / 2

        def excess(x: float) -> float:
            return self.fitted(design, y, **given | {name: x}).log_likelihood(design, y) - least

        best, ends = (
            getattr(self, name),
            POWERS if name == "power" else _shifts(y, np.array(_EXCESSES)),
        )
        return np.array([x if excess(x) >= 0 else brentq(excess, x, best, rtol=1e-4) for x in ends])

    def describe(self) -> str:
        """Name the transformed response in a phrase."""
        if self.power is None:
            return "the response"
        shifted = f"the response plus {self.shift:.6g}" if self.shift else "the response"
        if self.power == 0:
            return f"the logarithm of {shifted}"
        return f"the Box-Cox transform, with the power {self.power:.4g}, of {shifted}"


def _shifts(y: Array, log_excess: Array | float) -> Array:
    """Return shifts that exceed the least one allowed by some multiples of the data's spread."""
    if not np.ptp(y):
        raise DataError(NO_SPREAD)
    return max(-y.min(), 0.0) + (np.median(y - y.min()) or np.ptp(y)) * np.exp(log_excess)


def _highest(height: Callable[[float], float], bounds: tuple[float, float], step: float) -> float:
    from scipy.optimize import minimize_scalar

    return float(minimize_scalar(lambda x: -height(x), bounds=bounds, options={"xatol": step}).x)
