"""The areas' indicators, given the parameters of the nested error model (Molina & Rao 2010).

The work goes one area at a time, in blocks that fit the processor's cache. Results have an
indicator along the first axis and the areas along the last. The random numbers do not depend on
which indicators are asked for, so one simulation serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from fhbayes.arrays import Array, chunks
from fhbayes.data import UnitData
from fhbayes.data.indicators import Indicator
from fhbayes.data.unit_design import Grouping
from fhbayes.data.unit_scale import UnitScale
from fhbayes.effects import Normal
from fhbayes.effects.base import sample_family
from fhbayes.effects.mixtures import NUMPY
from fhbayes.errors import DataError, name_areas
from fhbayes.limits import MAX_ROWS, check_limit
from fhbayes.progress import progress

STAND_INS = 2000
"""In repeated simulation, so many units stand for a larger area, with its noise scaled to match."""

_MOST_UNITS = 2**20
"""The same for an estimate, which is simulated only a few times in so large an area."""

_CELLS = 24
"""A refit needs only the change in an additive indicator, for which so many cells do."""

_BLOCK = 2**15
_REACH = 8.5
_NORMAL = Normal()
_rule = cache(leggauss)


@dataclass(frozen=True, eq=False)
class Draws:
    """Some values of the parameters, one a row, on the model's scale.

    Attributes
    ----------
    beta : (n_rows, p) array
    effects : (n_rows, n_areas) array
    sd : (n_rows,) array
        That of the units' errors.
    y : (n_rows or 1, n_units) array
        The records, which are added to a population that excludes them.
    errors : family
    shapes : mapping
        An (n_rows,) array for each shape that `errors` leaves out.
    """

    beta: Array
    effects: Array
    sd: Array
    y: Array
    errors: Any = _NORMAL
    shapes: Mapping[str, Array] = field(default_factory=dict)

    def noise(self, rows: slice | Array, size: int, rng: np.random.Generator) -> Array:
        """Draw `size` standardised errors for each of some rows."""
        shape = len(self.sd[rows]), size
        if self.errors == _NORMAL:
            return quick_normal(shape, rng)
        if not self.shapes:
            return sample_family(self.errors, shape, rng)
        return self.errors.sample_at({k: x[rows, None] for k, x in self.shapes.items()}, shape, rng)

    @cached_property
    def even_errors(self) -> Array:
        """The errors' counterpart of `_even_normal`, (n_rows, STAND_INS), from their density."""
        shape, probabilities = (len(self.sd), STAND_INS), ndtr(_even_normal(STAND_INS))
        if self.errors == _NORMAL:
            return np.broadcast_to(_even_normal(STAND_INS), shape)
        if not self.shapes:
            sample = sample_family(self.errors, (_MOST_UNITS,), np.random.default_rng(0))
            return np.broadcast_to(np.quantile(sample, probabilities), shape)
        edges, found = np.sinh(np.linspace(-8, 8, 401)) / 10, np.empty(shape)
        for row in range(len(found)):
            values = {name: x[row] for name, x in self.shapes.items()}
            mass = np.exp(self.errors.log_density(NUMPY, values, (edges[1:] + edges[:-1]) / 2))
            below = np.append(0.0, np.cumsum(mass * np.diff(edges)))
            found[row] = np.interp(probabilities * below[-1], below, edges)
        return found


def quick_normal(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw from 65,536 equally likely normal quantiles, which is faster than the law itself."""
    size = math.prod(shape)
    words = rng.integers(2**64, size=size // 4 + 1, dtype=np.uint64).view(np.uint16)
    return _quantiles().take(words[:size], mode="wrap").reshape(shape)


def best_predictions(
    data: UnitData, indicators: Sequence[Indicator], fitted: Draws, g1: Array, seed: int
) -> tuple[Array, Array]:
    """Return the indicators' expectations under normal effects with the variances `g1`.

    Those that are not additive are simulated, with the effect and each unit's error spread evenly
    over their quantiles. A large area has less noise, and gets fewer draws. The second array marks
    the quintile shares that have no mean, and get their median.
    """
    found = np.empty((len(indicators), len(data.ids)))
    wild = np.zeros(found.shape, bool)
    simulated = [j for j, each in enumerate(indicators) if not each.is_additive]
    for area in _areas(data, fitted):
        i, size = area.position, 512 if area.size <= 2**11 else 128 if area.size <= 2**15 else 32
        for j in set(range(len(indicators))) - set(simulated):
            found[j, i] = area.expected(indicators[j], area.X, area.counts, fitted, g1[None], 48)[0]
        if not simulated:
            continue
        effects = (
            fitted.effects[0, i] + np.sqrt(g1[i]) * _even_normal(size) / _even_normal(size).std()
        )
        beta, sd = fitted.beta.repeat(size, 0), fitted.sd.repeat(size)
        draws = Draws(beta, np.broadcast_to(effects[:, None], (size, len(g1))), sd, fitted.y)
        for group, most in _groups(indicators, simulated, _MOST_UNITS):
            errors = _stratified(size, len(X := area.units(most)), np.random.default_rng([seed, i]))
            values = area.evaluate([indicators[j] for j in group], X, draws, errors)
            for j, own in zip(group, values, strict=True):
                wild[j, i] = indicators[j].is_unbounded(own).any()
            found[group, i] = np.where(
                wild[group, i], np.median(values, axis=1), values.mean(axis=1)
            )
    return found, wild


def rough_predictions(
    data: UnitData, indicators: Sequence[Indicator], draws: Draws, g1: Array
) -> Array:
    """Return predictions for many rows, whose differences are those of `best_predictions`."""
    found = np.empty((len(indicators), *draws.effects.shape))
    simulated = [j for j, each in enumerate(indicators) if not each.is_additive]
    for area in _areas(data, draws):
        for j in set(range(len(indicators))) - set(simulated):
            X = area.units(_CELLS)
            counts = np.full(len(X), area.size / max(len(X), 1))
            found[j, :, area.position] = area.expected(indicators[j], X, counts, draws, g1, 16)
        for group, most in _groups(indicators, simulated, STAND_INS):
            chosen, X = [indicators[j] for j in group], area.units(most)
            # A function of the user's may move in steps, which several sets of errors even out.
            sets = range(1 if most == STAND_INS else int(np.clip(500 // max(len(X), 1), 1, 4)))
            values = [area.evaluate(chosen, X, draws, _even_normal(len(X), k)) for k in sets]
            found[group, :, area.position] = np.mean(values, axis=0)
    return found


def simulate_indicators(
    data: UnitData,
    indicators: Sequence[Indicator],
    draws: Draws,
    rng: np.random.Generator,
    regions: Array | None = None,
) -> Array:
    """Draw the response of every unit once for each row, and return the indicators.

    `regions` numbers the larger area that holds each area. The results are then for those.
    """
    n_columns = len(data.ids) if regions is None else regions.max() + 1
    found, seed = np.empty((len(indicators), len(draws.sd), n_columns)), rng.integers(2**63)
    beta, effects, sd = (np.median(x, axis=0)[None] for x in (draws.beta, draws.effects, draws.sd))
    typical = Draws(beta, effects, sd, draws.y[:1])
    for group, most in _groups(indicators, range(len(indicators)), STAND_INS):
        chosen, own = [indicators[j] for j in group], np.random.default_rng(seed)
        for area in _areas(data, draws) if regions is None else _regions(data, typical, regions):
            values = area.evaluate(
                chosen, X := area.units(most), draws, partial(draws.noise, size=len(X), rng=own)
            )
            if len(X) < area.size:
                even = area.evaluate(chosen, X, draws, draws.even_errors.__getitem__)
                values = even + (values - even) * math.sqrt(len(X) / area.size)
                for sign, units in ((1, area.units(_MOST_UNITS)), (-1, X)):
                    values += sign * area.evaluate(chosen, units, typical, _even_normal(len(units)))
            found[group, :, area.position] = values
    for each, values in zip(indicators, found, strict=True):
        np.clip(values, *each.bounds, out=values)
    return found


def evaluate(
    indicators: Sequence[Indicator], scale: UnitScale, t: Array, known: Array | None = None
) -> list[Array]:
    """Evaluate rows of units on the model's scale, `t`, together with `known` responses."""
    known = t[:, :0] if known is None else np.broadcast_to(known, (len(t), known.shape[1]))
    if all(each.order == 0 for each in indicators):
        line, size = indicators[0].line, t.shape[1] + known.shape[1]
        poor = np.count_nonzero(t < scale.forward(np.array(line)), axis=1)
        return [(poor + (known < line).sum(axis=1)) / size] * len(indicators)
    y = np.hstack([scale.inverse(t), known]) if known.size else scale.inverse(t)
    if not all(each.is_additive for each in indicators):
        y.sort(axis=1)
    return [each(y) for each in indicators]


def expectation(
    indicator: Indicator, scale: UnitScale, mean: Array, sd: Array, nodes: int
) -> Array:
    """Return the expected term of a unit that is normal on the model's scale."""
    if indicator.order is None and not scale.power:
        return scale.inverse(mean + sd**2 / 2) if scale.power == 0 else mean
    high = (
        np.inf if indicator.order is None else (scale.forward(np.array(indicator.line)) - mean) / sd
    )
    if indicator.order == 0:
        return ndtr(high)
    high = np.broadcast_to(np.minimum(high, _REACH + 2 * (indicator.order is None)), mean.shape)
    low = np.minimum(high, 0.0) - _REACH * min(nodes / 24, 1)
    if scale.power and scale.power > 0:  # Below this, all units have the least value.
        low = np.clip((-1 / scale.power - mean) / sd, low, high)
    total = ndtr(low) * indicator.of_units(scale.inverse(mean + sd * low))
    half = (high - low) / 2
    for node, weight in zip(*_rule(nodes), strict=True):
        z = low + half * (node + 1)
        density = np.exp(-z * z / 2) * (weight / math.sqrt(2 * math.pi))
        total += half * density * indicator.of_units(scale.inverse(mean + sd * z))
    return total


@dataclass(frozen=True, eq=False)
class _Area:
    """An area's rows of the census, by their regression value, and the records to add to them."""

    data: UnitData
    position: int
    X: Array
    counts: Array
    size: int
    records: Array

    def units(self, most: float) -> Array:
        """Return one row a unit or, if they are too many, the means of `most` equal blocks."""
        if self.size <= most:
            what = f"A function gets all values of {self._name}, which has {{}} units"
            check_limit(self.size, MAX_ROWS, what, "Choose a built-in indicator.")
            return self.X.repeat(self.counts, axis=0)
        up_to, cuts = np.cumsum(self.counts), np.linspace(0, self.size, int(most) + 1)
        row = np.searchsorted(up_to, cuts)
        sums = np.cumsum(self.X * self.counts[:, None], axis=0)[row]
        return np.diff(sums - (up_to[row] - cuts)[:, None] * self.X[row], axis=0) * (
            most / self.size
        )

    def expected(
        self, indicator: Indicator, X: Array, counts: Array, draws: Draws, g1: Array, nodes: int
    ) -> Array:
        """Return the expectation of an additive indicator for each row of `draws`."""
        sd, effects = np.sqrt(draws.sd**2 + g1[:, self.position]), draws.effects[:, [self.position]]
        total = indicator.of_units(draws.y[:, self.records]).sum(axis=1)
        for part in chunks(len(X), len(sd), _BLOCK):
            mean = draws.beta @ X[part].T + effects
            total = (
                total
                + expectation(indicator, self.data.scale, mean, sd[:, None], nodes) @ counts[part]
            )
        if indicator.order is not None:  # Powers of a negligible share would underflow.
            total[total < 1e-40] = 0.0
        return total / (self.size + len(self.records))

    def evaluate(
        self,
        indicators: Sequence[Indicator],
        X: Array,
        draws: Draws,
        errors: Array | Callable[[slice], Array],
    ) -> Array:
        """Return the indicators of the units `X` for each row, with the same errors or its own."""
        known, found = draws.y[:, self.records], np.empty((len(indicators), len(draws.sd)))
        if len(X) < self.size:
            kept = round(len(self.records) * len(X) / self.size)
            known = np.sort(known)[
                :, ((np.arange(kept) + 0.5) * len(self.records) / max(kept, 1)).astype(int)
            ]
        for rows in chunks(len(draws.sd), len(X) + known.shape[1], _BLOCK):
            t = self._fitted(X, draws, rows)
            t += draws.sd[rows, None] * (errors(rows) if callable(errors) else errors)
            found[:, rows] = evaluate(
                indicators, self.data.scale, t, known[rows] if len(known) > 1 else known
            )
        if not (finite := np.isfinite(found).all(axis=1)).all():
            raise DataError(
                f"The indicator {indicators[int(np.argmin(finite))].name} is not finite for "
                f"simulated values of {self._name}. It must accept any value that the model "
                "allows. Under Box-Cox that includes 0, and with a shift or without a transform "
                "also negative values. Only transform='log' without a shift keeps them above 0."
            )
        return found

    def _fitted(self, X: Array, draws: Draws, rows: slice) -> Array:
        t = draws.beta[rows] @ X.T
        t += draws.effects[rows, self.position, None]
        return t

    @property
    def _name(self) -> str:
        return name_areas([self.data.ids[self.position]])


class _Region(_Area):
    """Several areas as one. A last column of `X` holds the position of each row's area."""

    def units(self, most: float) -> Array:
        """Return one row a unit or, if they are too many, `most` that are evenly spaced."""
        if self.size <= most:
            return super().units(most)
        places = (np.arange(most) + 0.5) * (self.size / most)
        return self.X[np.searchsorted(np.cumsum(self.counts), places)]

    def _fitted(self, X: Array, draws: Draws, rows: slice) -> Array:
        return draws.beta[rows] @ X[:, :-1].T + draws.effects[rows].take(X[:, -1].astype(int), 1)

    @property
    def _name(self) -> str:
        return "a larger area"


def _added(data: UnitData) -> Array:
    """Mark the areas whose records are added to the census."""
    return np.isfinite(data.N) & ("population_excludes_sample" in data.options)


def _regions(data: UnitData, typical: Draws, regions: Array) -> Iterator[_Area]:
    census = data.census
    assert census is not None
    fitted = census.times(typical.beta[0]) + typical.effects[0, census.area]
    own = np.where(_added(data), regions, -1)[data.design.grouping.area]
    for i, rows in enumerate(Grouping.of(regions[census.area], regions.max() + 1).members()):
        rows = rows[np.argsort(fitted[rows], kind="stable")]
        counts = np.ones(len(rows), int) if census.counts is None else census.counts[rows]
        X = np.column_stack([census.X[rows], census.area[rows]])
        yield _Region(data, i, X, counts, int(counts.sum()), np.flatnonzero(own == i))


def _areas(data: UnitData, draws: Draws) -> Iterator[_Area]:
    assert data.census is not None
    added = _added(data)
    parts = zip(data.census.by_area(), data.design.grouping.members(), strict=True)
    with progress("Predicting the units", len(data.ids)) as advance:
        for i, ((X, counts), records) in enumerate(parts):
            order = np.argsort(X @ draws.beta[0], kind="stable")
            yield _Area(
                data,
                i,
                X[order],
                counts[order],
                int(counts.sum()),
                records if added[i] else records[:0],
            )
            advance()


def _groups(
    indicators: Sequence[Indicator], wanted: Sequence[int], most: int
) -> Iterator[tuple[list[int], float]]:
    """Set apart the user's functions, which may depend on the size, and so get every unit."""
    for own in (False, True):
        if group := [j for j in wanted if (indicators[j].kind == "own") == own]:
            yield group, math.inf if own else most


@lru_cache(maxsize=8)
def _even_normal(size: int, start: int = 0) -> Array:
    """Return normal quantiles in the order of the golden ratio, which spreads them evenly."""
    ranks = np.argsort(
        np.argsort((np.arange(size) * (math.sqrt(5) - 1) / 2 + (start + 1) * 0.29) % 1)
    )
    return ndtri((ranks + 0.5) / size)


def _stratified(n_rows: int, size: int, rng: np.random.Generator) -> Callable[[slice], Array]:
    """Draw normal errors that are independent in a row, and cover all quantiles in a column."""
    starts, strides = rng.integers(2**16, size=(2, size), dtype=np.uint16)
    # Each column visits the strata with an odd stride of its own. The sums wrap round at 2¹⁶.
    steps = np.arange(0, 2**16, 2**16 // n_rows, dtype=np.uint16)
    return lambda rows: _quantiles().take(starts + steps[rows, None] * (strides | 1))


@cache
def _quantiles() -> Array:
    return ndtri((np.arange(2**16) + 0.5) / 2**16)
