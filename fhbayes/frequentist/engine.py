"""What an engine offers an EBLUP, and the parametric bootstrap, which is written over that.

An engine knows one kind of model. It fits a batch, gives the MSEs that have a closed form, and
draws and refits data sets. All else that a bootstrap does is here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.effects import Family
from fhbayes.errors import DataError
from fhbayes.frequentist.settings import (
    BOOTSTRAP_MSES,
    Bootstrap,
    BootstrapMSE,
    DoubleBootstrap,
    Interval,
)
from fhbayes.limits import MAX_CELLS, check_limit
from fhbayes.model import Model
from fhbayes.results import Failures, normal_interval, sorted_quantile, tail_probabilities

FLOOR = 0.02
"""Where a pivot needs a positive A, 0 is replaced by this multiple of the median D.

Chen & Li (2026) use 0.01 where the median D is 0.5; a multiple keeps units from mattering.
"""

_LEAST_ERRORS = 200
"""Scaling needs this many errors, however few draws are asked for."""

Tile: TypeAlias = tuple[slice, Array, Array]
"""Some targets, with θ* − θ̂* and g1* in some resamples, each (targets, resamples)."""

Account: TypeAlias = tuple[Array, Callable[[], pd.DataFrame], dict[str, Any]]
"""The shrinkage, the parameter table on demand, and the diagnostics of a single fit."""


@dataclass(eq=False)
class Refits:
    """Data sets drawn from one fitted row, and refitted.

    Attributes
    ----------
    size : int
    tiles : iterable of Tile
        It is read once. All resamples of some targets come before the next targets.
    parameters : list
        The refitted parameters in chunks, as `Engine.blup_mse` takes them.
    n_zeros : int
        How many refits gave A = 0. The last two are complete once the tiles have been read.
    """

    size: int
    tiles: Iterable[Tile] = ()
    parameters: list[Any] = field(default_factory=list)
    n_zeros: int = 0

    def blocks(self, *, pivots: bool = True) -> Iterator[tuple[slice, Array]]:
        """Yield targets with all their errors, or pivots (θ* − θ̂*)/√g1*; a census has 0."""
        done = 0
        for targets, errors, g1 in self.tiles:
            if pivots:
                g1[~(g1[:, 0] > 0)] = np.inf
                errors /= np.sqrt(g1, out=g1)
            if errors.shape[1] == self.size:
                yield targets, errors
                continue
            if not done:
                cells, remedy = len(errors) * self.size, "Ask for fewer resamples."
                check_limit(cells, MAX_CELLS, "The bootstrap would hold {} values", remedy)
                whole = np.empty((len(errors), self.size))
            whole[:, done : done + errors.shape[1]] = errors
            if not (done := (done + errors.shape[1]) % self.size):
                yield targets, whole


class Engine(ABC):
    """One EBLUP fitted to a batch. A subclass is built as ``cls(method, batch, weights)``.

    The targets are the areas or, given `weights` (k, n_areas), k linear combinations of them.
    Arrays of results are (n_rows, n_targets).

    Attributes
    ----------
    estimate : array
    parameters : dict
        An (n_rows,) array for `effect_variance`, and for each other parameter of the structure.
    fitted
        The parameters of all rows, in the engine's own form.
    failures : Failures
        Later steps add to them. The arrays hold harmless fillers in those rows.
    stream : callable
        The random generator of a row.
    """

    estimate: Array
    parameters: dict[str, Array]
    fitted: Any
    failures: Failures
    stream: Callable[[int], np.random.Generator]

    least_pivots = _LEAST_ERRORS
    """Joint draws take this many pivots, however few draws are asked for."""

    @staticmethod
    @abstractmethod
    def takes(model: Model) -> bool:
        """Return whether the engine fits this model."""

    @abstractmethod
    def blup_mse(self, fitted: Any) -> Array:
        """Return g1 + g2 at some rows of parameters."""

    @abstractmethod
    def closed_form(self, name: str) -> Array:
        """Return an MSE that needs no bootstrap."""

    @abstractmethod
    def refit(self, row: int, size: int, effects: Family, *, floor: bool) -> Refits:
        """Draw data sets from a row's fit, and refit them. With `floor`, A is never 0 in either."""

    @abstractmethod
    def pivot_scale(self) -> tuple[Array, Array]:
        """Return the centre of a bootstrap interval, and g1 where A has its floor."""

    @abstractmethod
    def report(self, level: float) -> Account:
        """Describe the first row's fit, and warn if it is on a boundary."""

    def check(self) -> None:
        """Raise the failure of a single fit."""
        if self.failures:
            raise DataError(self.failures[0])

    def mse(self, mse: str | BootstrapMSE) -> Array:
        """Return an MSE; for the bootstrap's, see Rubin-Bleuer & You (2016), appendix B.2."""
        settings = BOOTSTRAP_MSES.get(mse) if isinstance(mse, str) else mse
        if settings is None:
            return self.closed_form(str(mse))
        naive, refitted = self.squared_errors(settings.n_resamples, settings.effects)
        if not settings.corrected:
            return naive
        corrected = naive + self.blup_mse(self.fitted)
        for row, parameters in refitted.items():
            for chunk in parameters:
                corrected[row] -= self.blup_mse(chunk).sum(axis=0) / settings.n_resamples
        return corrected

    def squared_errors(self, size: int, effects: Family) -> tuple[Array, dict[int, list[Any]]]:
        """Return the mean squared errors of each row's refits, and their parameters."""
        mse, refitted = np.zeros_like(self.estimate), {}
        for row in self.failures.remaining(len(mse)):
            with self.failures.recording(row):
                refits = self.refit(row, size, effects, floor=False)
                for targets, errors, _ in refits.tiles:
                    mse[row, targets] += np.einsum("ib,ib->i", errors, errors) / size
                refitted[row] = refits.parameters
        return mse, refitted

    def interval(
        self, settings: Interval, se: Array, level: float
    ) -> tuple[Array, Array, Array | None]:
        """Return the ends and, for a bootstrap, each row's share of refits that gave 0.

        A bootstrap's are θ̂ + q·√g1 at two quantiles q of the pivot (Chen & Li 2026, section 3.1).
        """
        if not isinstance(settings, Bootstrap | DoubleBootstrap):
            return *normal_interval(self.estimate, se, level), None
        cuts, zero_share = np.zeros((2, *se.shape)), np.zeros(len(se))
        for row in self.failures.remaining(len(se)):
            with self.failures.recording(row):
                zero_share[row] = (
                    self.cut(row, settings, level, cuts[:, row]) / settings.n_resamples
                )
        centre, g1 = self.pivot_scale()
        lower, upper = centre + cuts * np.sqrt(g1)
        return lower, upper, zero_share

    def cut(
        self, row: int, settings: Bootstrap | DoubleBootstrap, level: float, cuts: Array
    ) -> int:
        """Write a row's two quantiles of the pivot to `cuts`; return how many refits gave 0."""
        assert isinstance(settings, Bootstrap)
        refits = self.refit(row, settings.n_resamples, settings.effects, floor=True)
        for targets, pivots in refits.blocks():
            pivots.sort(axis=1)
            cuts[:, targets] = cut_points(pivots, level, shortest=settings.shortest)
        return refits.n_zeros

    def draw_errors(self, n_draws: int, effects: Family, se: Array | None) -> Array:
        """Draw the first row's prediction errors: scaled to `se`, or else pivots times √g1."""
        size = max(n_draws, self.least_pivots if se is None else _LEAST_ERRORS)
        refits = self.refit(0, size, effects, floor=True)
        draws = np.empty((n_draws, self.estimate.shape[1]))
        for areas, errors in refits.blocks(pivots=se is None):
            draws[:, areas] = errors.T[:n_draws]
            if se is not None:
                spread = np.sqrt(np.mean(errors.T**2, axis=0))
                draws[:, areas] *= se[areas]
                draws[:, areas] /= np.where(spread, spread, 1.0)
        if se is None:
            draws *= np.sqrt(self.pivot_scale()[1])
        return draws


def cut_points(ordered: Array, level: float, *, shortest: bool = False) -> tuple[Array, Array]:
    """Return the equal-tailed, or the shortest, stretch with the share `level` of sorted rows."""
    low, high = (sorted_quantile(ordered, probability) for probability in tail_probabilities(level))
    if not shortest:
        return low, high
    whole, fraction = divmod(level * (ordered.shape[1] - 1), 1)
    ends = ordered[:, int(whole) : -1] * (1 - fraction) + ordered[:, int(whole) + 1 :] * fraction
    rows, start = np.arange(len(ordered)), np.argmin(ends - ordered[:, : ends.shape[1]], axis=1)
    first, last = ordered[rows, start], ends[rows, start]
    shorter = last - first < high - low
    return np.where(shorter, first, low), np.where(shorter, last, high)
