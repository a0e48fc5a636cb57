"""What is estimated in each area: a mean, an indicator of poverty or inequality, or a quantile."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data.unit_design import Grouping
from fhbayes.errors import DataError

IndicatorLike: TypeAlias = str | Callable[[Array], float]

NAMES = ("mean", "head-count", "poverty-gap", "severity", "gini", "quintile-share", "median")

LARGEST_RATIO = 1000.0
"""The quintile share stops here, since the poorest fifth may have nothing, or debts."""

_ORDERS = {"head-count": 0, "poverty-gap": 1, "severity": 2}
_QUANTILE = re.compile(r"q([1-9]\d?(?:\.\d+)?)")
_MOST_GROUPS = 50
_LEAST_VALUES = 1000
"""Under unequal weights, a user's function gets at least this many values, repeated by weight."""


@dataclass(frozen=True, eq=False)
class Indicator:
    """A function of all the values of an area.

    Attributes
    ----------
    name : str
    line : float
        The poverty line, which only the indicators of Foster, Greer & Thorbecke (1984) use.
    function : callable or None
        The user's own.
    """

    name: str
    line: float
    function: Callable[[Array], float] | None = None

    @classmethod
    def of(cls, given: IndicatorLike, line: float = math.nan) -> Indicator:
        """Read the keyword `indicator`."""
        if callable(given):
            _check_arguments(given)
            return cls(getattr(given, "__name__", getattr(given, "name", "function")), line, given)
        name = re.sub("[ _]", "-", str(given).strip().lower())
        if name not in NAMES and not _QUANTILE.fullmatch(name):
            raise DataError(
                f"There is no indicator {given!r:.60}. Choose from: {', '.join(NAMES)}; a "
                "percentile such as 'q10'; or a function of an area's values."
            )
        return cls(name, line)

    @property
    def kind(self) -> str:
        """One of `NAMES`, with "median" for every quantile; or "own"."""
        return "own" if self.function else self.name if self.name in NAMES else "median"

    @property
    def order(self) -> int | None:
        """The power of the relative shortfall from the line, if this is a mean of such powers."""
        return _ORDERS.get(self.kind)

    @property
    def is_additive(self) -> bool:
        """Whether this is the mean of `of_units`."""
        return self.order is not None or self.kind == "mean"

    @property
    def needs_upper_tail(self) -> bool:
        """Whether a few huge values can decide it."""
        return self.order is None and self.kind != "median"

    @property
    def bounds(self) -> tuple[float, float]:
        """The range. Negative values can take a gap or a Gini coefficient above 1."""
        if self.order is None and self.kind != "gini":
            return -math.inf, math.inf
        return 0.0, 1.0 if self.order == 0 else math.inf

    def describe(self) -> str:
        """Name the indicator in a phrase."""
        if self.order is not None:
            return f"{self.name.replace('-', ' ')} at the poverty line {self.line:,.7g}"
        if self.kind == "own":
            return f"value of the function {self.name}"
        words = {"gini": "Gini coefficient", "quintile-share": "quintile share ratio"}
        return words.get(
            self.name, self.name if self.name in NAMES else f"{self.name[1:]}% quantile"
        )

    def is_unbounded(self, values: Array) -> Array:
        """Mark the quintile shares that stopped at `LARGEST_RATIO`; then the ratio has no mean."""
        return (values >= LARGEST_RATIO) & (self.kind == "quintile-share")

    def loosened(self, lower: Array, upper: Array) -> Array:
        """Keep rounding from deciding whether a head count that lies on an end is covered."""
        slack = 1e-12 * (self.order == 0) * (lower < upper)
        return np.array([lower - slack, upper + slack])

    def of_units(self, y: Array) -> Array:
        """Return each unit's term of an additive indicator."""
        if self.order is None:
            return y
        return (
            np.maximum(1 - y / self.line, 0.0) ** self.order
            if self.order
            else 1.0 * (y < self.line)
        )

    def __call__(self, y: Array, weights: Array | None = None) -> Array:
        """Evaluate rows of an area's values, which must be sorted unless this is additive.

        `weights` add up to 1 along the last axis, and broadcast against `y`.
        """
        if self.function is not None:
            return _own(self.function, y, weights)
        w = np.full(y.shape[-1], 1 / y.shape[-1]) if weights is None else weights
        if self.is_additive:
            return (
                self.of_units(y).mean(axis=-1)
                if weights is None
                else np.vecdot(self.of_units(y), w)
            )
        up_to = np.cumsum(w, axis=-1)
        if self.kind == "gini":
            total = np.vecdot(y, w)
            return np.vecdot(y, w * (2 * up_to - w - 1)) / np.where(total == 0, np.inf, total)
        if self.kind == "quintile-share":
            return _quintile_share(y, w, up_to)
        probability = 0.5 if self.name == "median" else float(self.name[1:]) / 100
        # With equal weights, these are the positions (k − 1)/(n − 1) of NumPy's and R's default.
        place = up_to - (w + w[..., :1]) / 2
        passed = np.clip((probability * place[..., -1:] - place[..., :-1]) / np.diff(place), 0, 1)
        return np.vecdot(y, -np.diff(passed, prepend=1.0, append=0.0))

    def linearised(self, y: Array, grouping: Grouping, weights: Array | None) -> Array:
        """Return a value for each record, whose areas' means are the direct estimates.

        They vary as the influence function does, and so give the variance under any design
        (Deville 1999). It is found by adding weight to a record, or to a few of adjacent rank. The
        step is wide enough to pass several records, which a quantile needs.
        """
        if self.is_additive:
            return self.of_units(y)
        values = np.empty(len(y))
        for records in filter(len, grouping.members()):
            records, n = records[np.argsort(y[records], kind="stable")], len(records)
            w = np.ones(n) if weights is None else weights[records]
            group = np.arange(n) * min(n, _MOST_GROUPS) // n
            w, added = w / w.sum(), (group == np.arange(group[-1] + 1)[:, None]) * w
            step = 1 / (n + 1) if self.kind == "gini" else 1 / math.sqrt(n + 1)
            moved = (1 - step) * w + step * added / added.sum(axis=1, keepdims=True)
            influence = self(y[records], moved)[group] / step
            direct = self(y[records], None if np.ptp(w) < 1e-9 * w[0] else w)
            values[records] = direct + influence - influence @ w
        return values


def weighted_median(y: Array, weights: Array) -> float:
    """Invert the weighted distribution function at one half, averaging over a flat stretch."""
    order = np.argsort(y)
    up_to = np.cumsum(weights[order]) / weights.sum()
    return float(y[order[np.searchsorted(up_to, [0.5 - 1e-12, 0.5 + 1e-12])]].mean())


def _quintile_share(y: Array, w: Array, up_to: Array) -> Array:
    """Divide the mean above the 80% quantile by the mean at or below the 20% quantile."""
    low, high = (
        np.vecdot(y, np.diff(up_to >= p - 1e-10, prepend=0))[..., None] for p in (0.2, 0.8)
    )
    poor, rich = (y <= low) * w, ((y > high) | (y == y[..., -1:])) * w
    top, bottom = (np.vecdot(y, part) / part.sum(axis=-1) for part in (rich, poor))
    within = bottom * LARGEST_RATIO > np.abs(top)
    return np.where(within, top / np.where(within, bottom, 1.0), LARGEST_RATIO)


def _check_arguments(function: Callable[[Array], float]) -> None:
    """Refuse a function that needs more than the values, as those written for emdi do."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function may have no signature.
        return
    try:
        signature.bind(None)
    except TypeError:
        raise DataError(
            "An indicator's function gets one argument, an area's values, but this one takes "
            f"{signature}. Fill in the others, as in lambda y: function(y, 9000)."
        ) from None


def _own(function: Callable[[Array], float], y: Array, weights: Array | None) -> Array:
    if weights is not None:
        size = y.shape[-1] * math.ceil(max(_LEAST_VALUES / y.shape[-1], 4))
        counts = np.diff(np.round(size * np.cumsum(weights, axis=-1)), prepend=0).astype(int)
        y = np.apply_along_axis(y.repeat, -1, counts)
    found = [function(row.copy()) for row in y.reshape(-1, y.shape[-1])]
    try:
        return np.array(found, dtype=float).reshape(y.shape[:-1])
    except (TypeError, ValueError):
        raise DataError(
            f"An indicator's function must return one number for an area's values; got "
            f"{found[0]!r:.60}."
        ) from None
