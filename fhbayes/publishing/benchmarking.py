"""Making estimates add up to a figure that is published for a larger area."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fhbayes.arrays import Array
from fhbayes.comparison import Comparison
from fhbayes.comparison.fitting import collect
from fhbayes.errors import DataError, DataWarning, check_count, name_areas, warn
from fhbayes.model import Model, sampling_of
from fhbayes.model.sampling import bounds_of, range_of, unit_of
from fhbayes.publishing import aggregates
from fhbayes.publishing.constraint import MOST_ROUNDS, Constraint
from fhbayes.results import Fit
from fhbayes.results.combinations import (
    KEPT_CELLS,
    Blocks,
    Columns,
    Weights,
    combine_draws,
    seed_of,
    summarise_draws,
    without_moments,
)
from fhbayes.streams import Seed, stream

_ALL_DRAWS = 10**9
_LEAST_DRAWS = 200
"""The covariance of the regions' sums needs this many draws, however few are asked for."""
_SURPRISE = 1e-6
_LONGEST_CODE = 2000


class BenchmarkedFit(Fit):
    """A `Fit` whose estimates add up to targets; `benchmark` makes one.

    Attributes
    ----------
    unbenchmarked : Fit
    constraint : Constraint
    """

    unbenchmarked: Fit
    constraint: Constraint

    def __init__(self, unbenchmarked: Fit, constraint: Constraint, **columns: Array) -> None:
        fit = unbenchmarked
        notes = [*fit.diagnostics.get("notes", ()), constraint.describe()]
        super().__init__(
            fit.data,
            level=fit.level,
            shrinkage=fit.shrinkage,
            parameters=fit.parameters,
            diagnostics={**fit.diagnostics, "notes": notes, "benchmark": constraint.describe()},
            idata=fit.idata,
            method=fit.method,
            seed=fit.seed,
            model_scale=fit.model_scale,
            **columns,
        )
        vars(self).update(unbenchmarked=unbenchmarked, constraint=constraint)

    @property
    def model(self) -> Model:
        """The model of the fit before benchmarking."""
        return self.unbenchmarked.model

    def to_state(self) -> dict[str, Any]:
        """Return what `save` stores."""
        names = ("unbenchmarked", "constraint", "estimate", "mse", "se", "lower", "upper")
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> BenchmarkedFit:
        """Undo `to_state`."""
        return cls(**state)

    @property
    def totals(self) -> pd.DataFrame:
        """One row a region: its `target`, and the weighted sum `before` and `after`."""
        sums = self.constraint.aggregate(np.array([self.unbenchmarked.estimate, self.estimate]))
        columns = {"target": self.constraint.targets, "before": sums[0], "after": sums[1]}
        return pd.DataFrame(columns, pd.Index(self.constraint.regions, name="region"))

    def draws(self, n_draws: int = 4000, *, rng: Seed = None) -> Array:
        """Draw all area means jointly.

        With exact targets, every draw adds up to them. With the target ``"direct"``, a region's
        sum varies as its direct estimate does, and each area's variance includes the expected
        square of its shift, where `mse` includes the observed one.
        """
        draws = np.empty(0)
        for areas, block in self.draw_blocks(n_draws, rng=rng):
            if not draws.size:  # A posterior may hold fewer draws than were asked for.
                draws = np.empty((len(block), len(self.estimate)))
            draws[:, areas] = block
        return draws

    def draw_blocks(
        self, n_draws: int = 4000, *, rng: Seed = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the columns of `draws` by blocks of areas."""
        before, constraint = self.unbenchmarked, self.constraint
        n_draws, seed = check_count(n_draws, "n_draws"), seed_of(self, rng)
        if not constraint.internal:
            passes = _Passes(before, constraint, n_draws, seed)
            return ((areas, after) for areas, _, after in passes.adjusted())
        passes = _Passes(before, constraint, max(n_draws, _LEAST_DRAWS), seed)
        errors = passes.sums - constraint.aggregate(before.estimate)
        gaps = aggregates.draw_gaps(before, constraint, errors, stream(seed, "direct sums"))
        rows = np.linspace(0, len(gaps) - 1, min(n_draws, len(gaps))).astype(int)
        moves = gaps[rows] + constraint.targets - constraint.aggregate(before.estimate)
        responses = constraint.responses(before.estimate, before.se)
        moved = (
            (areas, draws[rows] + responses[areas] * moves[:, constraint.region[areas]])
            for areas, draws in passes.blocks()
        )
        return ((areas, np.clip(draws, *bounds_of(before.data))) for areas, draws in moved)

    def linear_combination(self, weights: Weights, *, rng: Seed = None) -> pd.DataFrame:
        """Estimate Σ c_i·θ_i from the benchmarked estimates; see `Fit.linear_combination`.

        A region's weighted sum has the standard error of its target: 0 for a given one, and that
        of the direct estimate for ``"direct"``. A single area gets its row of `areas`, unless it
        makes up a whole region.
        """
        return super().linear_combination(weights, rng=rng)

    def _pooled(self, regions: Array, seed: int) -> None:
        """The adjustment moves the areas' values, and says nothing of their units."""

    def _combined(self, matrix: Array, seed: int) -> Columns:
        return _combine(self, matrix, seed)


def _combine(fit: BenchmarkedFit, matrix: Array, seed: int) -> Columns:
    before, constraint = fit.unbenchmarked, fit.constraint
    regions, rest = aggregates.split(before, constraint, matrix)
    estimate = matrix @ np.nan_to_num(fit.estimate)
    mse, lower, upper = np.zeros((3, len(matrix)))
    uncertain = (matrix != 0) & (before.se > 0)
    single = (uncertain.sum(axis=1) == 1) & rest.any(axis=1)
    if constraint.internal:
        rows = ~single
        D = aggregates.direct_variances(before, constraint)
        errors = aggregates.errors_of_sums(before, D, regions[rows], rest[rows], seed)
        mse[rows], lower[rows], upper[rows] = errors["mse"], errors["lower"], errors["upper"]
    elif (rows := ~single & rest.any(axis=1)).any():
        drawn = combine_draws(fit, matrix[rows], seed)
        mse[rows] = drawn["mse"]
        lower[rows], upper[rows] = drawn["lower"] - estimate[rows], drawn["upper"] - estimate[rows]
    area = uncertain[single].argmax(axis=1)
    weight = matrix[single, area]
    mse[single] = weight**2 * fit.mse[area]
    margins = weight * (np.array([fit.lower[area], fit.upper[area]]) - fit.estimate[area])
    lower[single], upper[single] = np.sort(margins, axis=0)
    ends = {"lower": estimate + lower, "upper": estimate + upper}
    return {"estimate": estimate, "mse": mse, "se": np.sqrt(mse), **ends}


class _Passes:
    """The draws of a fit, gone through twice: to sum them by region, and then to move them.

    Attributes
    ----------
    sums, capacity : (n_draws, n_regions) arrays
        The weighted sums of the draws, and of their shares in the adjustment.
    """

    def __init__(self, fit: Fit, constraint: Constraint, n_draws: int, seed: int) -> None:
        self._fit, self._constraint, self._n_draws, self._seed = fit, constraint, n_draws, seed
        self._kept: list[tuple[slice, Array]] = []
        kept, n_cells = self._kept, 0
        self.sums: Any = 0.0
        self.capacity: Any = 0.0
        for areas, draws in self.blocks():
            self.sums += constraint.aggregate(draws, areas)
            if not constraint.internal:
                shares = constraint.shares(draws, fit.se[areas])
                self.capacity += constraint.aggregate(shares, areas)
            n_cells += draws.size
            kept = [*kept, (areas, draws)] if n_cells <= KEPT_CELLS else []
        self._kept = kept

    def blocks(self) -> Blocks:
        """Return the draws as they were, making them again if they were too many to keep."""
        return self._kept or self._drawn()

    def _drawn(self) -> Blocks:
        """Cut the far tails of areas without moments, as one such draw can outweigh a region.

        Such an area may multiply its region's sum by a million. Under a ratio it may at most halve
        the sum, or move by five lengths of its interval, since a ratio needs a sum of one sign.
        """
        fit, constraint = self._fit, self._constraint
        blocks = fit.draw_blocks(self._n_draws, rng=self._seed)
        if not (wild := without_moments(fit) & (constraint.weights > 0)).any():
            return blocks
        sums = constraint.aggregate(fit.estimate)[constraint.region]
        half = np.divide(abs(sums) / 2, constraint.weights, np.full(len(wild), np.inf), where=wild)
        reach, is_ratio = (
            np.maximum(half, 5 * (fit.upper - fit.lower)),
            constraint.adjustment == "ratio",
        )
        low = fit.estimate - reach * np.where(is_ratio & (sums > 0), 1, 2e6)
        high = fit.estimate + reach * np.where(is_ratio & (sums < 0), 1, 2e6)
        return ((areas, np.clip(draws, low[areas], high[areas])) for areas, draws in blocks)

    def adjusted(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block of areas with its draws before and after they meet the targets."""
        constraint, se = self._constraint, self._fit.se
        rounds = [constraint.steps(self.sums, self.capacity, se)]
        while constraint.fall_short(rounds[-1]) and len(rounds) < MOST_ROUNDS:
            sums, capacity = np.zeros((2, *self.sums.shape))
            for areas, _, moved in self._moved(rounds):
                sums += constraint.aggregate(moved, areas)
                capacity += constraint.aggregate(constraint.shares(moved, se[areas]), areas)
            rounds.append(constraint.steps(sums, capacity, se))
        return self._moved(rounds)

    def _moved(self, rounds: list[Array]) -> Iterator[tuple[slice, Array, Array]]:
        constraint, se, bounds = self._constraint, self._fit.se, bounds_of(self._fit.data)
        for areas, draws in self.blocks():
            moved = draws
            for steps in rounds:
                shares = constraint.shares(moved, se[areas])
                moved = np.clip(moved + shares * steps[:, constraint.region[areas]], *bounds)
            yield areas, draws, moved


def benchmark(
    result: Fit | Comparison,
    *,
    total: Any = None,
    mean: Any = None,
    weights: Any = None,
    by: Any = None,
    adjustment: str = "ratio",
    n_resamples: int = 500,
    rng: Seed = None,
) -> Any:
    """Adjust the estimates so that they add up to a target, overall or in each region.

    A given target counts as exact: every posterior draw, or every bootstrap resample, is
    adjusted as the estimates are, and the MSEs and intervals follow from that. The target
    ``"direct"`` is the survey's own and brings no news, so each MSE grows by the square of its
    estimate's shift. Areas that are known exactly keep their values.

    Parameters
    ----------
    result : Fit or Comparison
    total, mean : float, mapping or str
        Exactly one: the weighted sum, or the weighted mean, to be met. With `by`, a mapping
        from region to number. Or a column that repeats the region's target in each of its
        rows; or ``"direct"`` for the same sum or mean of the direct estimates. In a region with
        unsampled areas that is the weighted mean of its records, or this times the sum of the
        weights; it needs `UnitData`, or area data that were made from it. In a panel, a column
        and ``"direct"`` hold within each period, as does a mapping from period, or from
        (region, period).
    weights : str, mapping or array_like, optional
        A column, a mapping from id, or one number an area. By default the population sizes, if
        the data have them, or else 1 in a `total`.
    by : str, mapping or array_like, optional
        The region of each area.
    adjustment : {"ratio", "difference", "variance"}
        One factor a region, one addition a region, or additions in proportion to the MSE. Under
        a binomial model "ratio" moves a share p in proportion to p(1 − p), to keep it in range.
    n_resamples : int
        The size of the bootstrap, for fits that hold no posterior draws.
    rng : int or Generator, optional
        By default the fit's own seed.

    Returns
    -------
    BenchmarkedFit or Comparison

    Examples
    --------
    >>> import fhbayes as fb
    >>> fit = fb.fit(fb.datasets.load("milk"), "reml", rng=1)
    >>> fb.benchmark(fit, mean=0.96, weights="n").totals.round(4)
            target  before  after
    region
    all       0.96  0.9542   0.96
    """
    if not isinstance(result, Fit | Comparison):
        raise DataError(f"Expected a Fit or a Comparison, not {type(result).__name__}.")
    n_resamples = check_count(n_resamples, "n_resamples", least=20)
    constraint = Constraint.of(result.data, total, mean, weights, by, adjustment)
    given = {"total": total, "mean": mean, "weights": weights, "by": by, "adjustment": adjustment}
    given |= {"n_resamples": n_resamples, "rng": rng}
    code = ", ".join(f"{k}={_as_code(k, x)}" for k, x in given.items() if x is not None)
    constraint = replace(constraint, keywords=code)
    sampling_of(result.data).doubt_sums()
    work = partial(_benchmark_fit, constraint=constraint, n_resamples=n_resamples, rng=rng)
    if isinstance(result, Fit):
        return work(result)
    fits, refused = collect("Benchmarking", result.fits, work)
    return replace(result, fits=fits, refused={**result.refused, **refused})


def _as_code(name: str, value: Any) -> str:
    """Write an argument as a literal. One that is too long for that goes by its name."""
    if isinstance(value, Mapping | pd.Series):
        plain = {_plain(key): _plain(each) for key, each in value.items()}
        is_row = isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex)
        code = repr(list(plain.values()) if is_row and name in ("weights", "by") else plain)
    else:
        code = repr(np.asarray(value).tolist())
    return code if len(code) <= _LONGEST_CODE and not hasattr(value, "bit_generator") else name


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _benchmark_fit(fit: Fit, constraint: Constraint, n_resamples: int, rng: Seed) -> Fit:
    if isinstance(fit, BenchmarkedFit):
        raise DataError("This fit is benchmarked already. Start from fit.unbenchmarked.")
    ids = fit.data.ids
    if (absent := np.isnan(fit.estimate) & (constraint.weights > 0)).any():
        raise DataError(
            f"The method has no estimate for {name_areas(ids[absent])}, so there is nothing to "
            "add up. Use a method with a model."
        )
    if sampling_of(fit.data).bounds == (0, 1) and constraint.adjustment == "ratio":
        constraint = replace(constraint, of_shares=True, whole=unit_of(fit.data))
    low, high = range_of(fit.data)
    estimate = constraint.adjust(fit.estimate, fit.se)
    if constraint.of_shares:
        constraint.refuse(
            ~np.isclose(constraint.aggregate(estimate), constraint.targets, 1e-9, 1e-12),
            f"no shares between 0 and {high:g} reach the target. Check it, and whether it is a "
            "total or a mean.",
        )
    if (outside := (estimate < low) | (estimate > high)).any():
        raise DataError(
            f"The {constraint.adjustment} adjustment takes {name_areas(ids[outside])} out of the "
            f"range from {low:g} to {high:g}. Check the target, or use another adjustment."
        )
    if constraint.internal:
        columns = _rescaled(fit, estimate, fit.se**2 + (estimate - fit.estimate) ** 2, fit.se**2)
    else:
        columns = _from_draws(fit, constraint, estimate, n_resamples, seed_of(fit, rng))
    exact = fit.se == 0
    if (extremes := sampling_of(fit.data).count_range()) is not None:
        columns |= _at_counts(fit, estimate, columns, *extremes)
    lower, upper = (
        np.where(exact, estimate, np.clip(columns[end], low, high)) for end in ("lower", "upper")
    )
    mse = np.where(exact, 0.0, columns["mse"])
    return BenchmarkedFit(fit, constraint, estimate=estimate, mse=mse, lower=lower, upper=upper)


def _from_draws(
    fit: Fit, constraint: Constraint, estimate: Array, n_resamples: int, seed: int
) -> Columns:
    """Return the MSEs and intervals under exact targets."""
    passes = _Passes(fit, constraint, n_resamples if fit.idata is None else _ALL_DRAWS, seed)
    _warn_of_gap(fit, constraint, passes.sums.std(axis=0))
    columns = {name: np.empty(len(estimate)) for name in ("mse", "lower", "upper")}
    before, wild = np.empty(len(estimate)), without_moments(fit)
    # Such an area passes its tails on to its whole region.
    wild = wild | np.isin(constraint.region, constraint.region[wild & (constraint.weights > 0)])
    for areas, draws, adjusted in passes.adjusted():
        summary = summarise_draws(estimate[areas], adjusted, fit.level, wild[areas])
        for name, values in columns.items():
            values[areas] = summary[name]
        before[areas] = np.mean((draws - fit.estimate[areas]) ** 2, axis=0)
    return _rescaled(fit, estimate, columns["mse"], before) if fit.idata is None else columns


def _rescaled(fit: Fit, estimate: Array, after: Array, before: Array) -> Columns:
    """Centre the method's own interval on `estimate`, and scale it as the MSE changes.

    Only the ratio of the MSEs is taken from the bootstrap, so nearly all its noise cancels.
    """
    factor = np.sqrt(np.divide(after, before, out=np.ones_like(after), where=before > 0))
    return {
        "mse": (factor * fit.se) ** 2,
        "lower": estimate + factor * (fit.lower - fit.estimate),
        "upper": estimate + factor * (fit.upper - fit.estimate),
    }


def _at_counts(fit: Fit, estimate: Array, moved: Columns, least: Array, most: Array) -> Columns:
    """Take the moved ends to the nearest possible values; an end at an extreme stays there.

    An end that is a possible value holds all of that value's probability, which the smallest shift
    would otherwise lose.
    """
    unit = unit_of(fit.data)
    N, least, most = np.asarray(fit.data.N) / unit, unit * least, unit * most
    lower, upper = (
        np.clip(least + np.round((moved[end] - least) * N) / N, least, most)
        for end in ("lower", "upper")
    )
    lower = np.where(fit.lower < least + 0.5 / N, least, lower)
    upper = np.where(fit.upper > most - 0.5 / N, most, upper)
    return {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}


def _warn_of_gap(fit: Fit, constraint: Constraint, spread: Array) -> None:
    sums = constraint.aggregate(fit.estimate)
    gaps = np.abs(constraint.targets - sums) / np.where(
        constraint.aggregate(fit.se), spread, np.inf
    )
    worst = int(np.argmax(gaps))
    if gaps[worst] > -ndtri(_SURPRISE / 2 / len(gaps)):
        warn(
            f"In {constraint.place(worst)}, the estimates give {sums[worst]:.6g}, which is "
            f"{gaps[worst]:,.0f} standard errors from the target {constraint.targets[worst]:.6g}. "
            "Check the weights, the units, and whether the target is a total or a mean. If all "
            "are right, the model or the survey is biased, and the intervals do not show it.",
            DataWarning,
        )
