"""Linear combinations of area means: their weights, estimates and MSEs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from math import ceil
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fhbayes.arrays import Array, chunks
from fhbayes.data import Data, require_units
from fhbayes.data.by_area import area_labels, area_values, area_weights
from fhbayes.data.ids import in_period, without_row_labels
from fhbayes.errors import DataError, DataWarning, name_areas, warn
from fhbayes.limits import check_limit
from fhbayes.model.sampling import bounds_of, sampling_of, unit_of
from fhbayes.results.intervals import implied_variance, normal_interval, tail_probabilities
from fhbayes.results.posterior_draws import most_joint_draws
from fhbayes.streams import Seed, root_seed, stream

if TYPE_CHECKING:
    from fhbayes.results.fit import Fit

Weights: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | ArrayLike
Columns: TypeAlias = dict[str, Array]
Blocks: TypeAlias = Iterable[tuple[slice, Array]]

_N_DRAWS = 4000
MOST_WEIGHTS = 2**29
"""The limit on the number of changes or larger areas times the number of rows."""

KEPT_CELLS = 2**24
"""Draws are kept for a second use up to this many cells, which take 128 MB."""

_kept: WeakKeyDictionary[Fit, tuple[int, Blocks]] = WeakKeyDictionary()
"""The seed and the draws of the last fit that was combined, if they are few enough.

A loop over regions then runs one bootstrap, and not one for each region.
"""


def combination_table(fit: Fit, weights: Weights, rng: Seed) -> pd.DataFrame:
    """Return the table of `Fit.linear_combination`."""
    names, matrix = weight_matrix(weights, fit.data)
    _check_estimated(fit, (matrix != 0).any(axis=0))
    return pd.DataFrame(
        _columns(fit, matrix, seed_of(fit, rng)), pd.Index(names, name="combination")
    )


def aggregate_table(fit: Fit, by: Any, weights: Any, total: bool, rng: Seed) -> pd.DataFrame:
    """Return the table of `Fit.aggregate`."""
    data, ids = fit.data, fit.data.ids
    labels = np.full(len(ids), "all") if by is None else area_labels(by, data, keep_integers=True)
    groups = pd.Index(labels, name=by if isinstance(by, str) else "region")
    if ids.nlevels > 1 and pd.Series(ids.codes[1]).groupby(labels).nunique().max() > 1:
        groups = pd.MultiIndex.from_arrays([groups, ids.get_level_values(1)])
    (group, names), w = groups.factorize(), area_weights(data, weights, needed=not total)
    if not (sums := np.bincount(group, w)).all():
        raise DataError(f"Every weight in {name_areas(names[sums == 0])} is 0. Correct them.")
    _check_estimated(fit, w > 0)
    matrix = sparse.csr_array((w if total else w / sums[group], (group, np.arange(len(ids)))))
    names, sampling = names.set_names(groups.names), sampling_of(data)
    pools = not (sampling.adds_up or total) and _are_sizes(w, np.asarray(data.N))
    if pools and (columns := fit._pooled(group, seed_of(fit, rng))):
        return pd.DataFrame(columns, names)
    sampling.doubt_sums()
    return _sparse_table(fit, matrix, names, rng)


def _are_sizes(weights: Array, sizes: Array) -> bool:
    """Tell whether the weights are in proportion to the areas' numbers of units."""
    return bool(np.isfinite(sizes).all()) and np.allclose(
        weights / weights.sum(), sizes / sizes.sum(), rtol=1e-3, atol=0
    )


def summarise_pooled(fit: Fit, regions: Array, draws: Array, gaps: Array | float = 0.0) -> Columns:
    """Summarise draws of an indicator of larger areas, which `gaps` move for the MSE and interval.

    One that holds a single area gets the results of that area.
    """
    wild = np.bincount(regions, without_moments(fit)) > 0
    wild |= require_units(fit.data, "This").indicator.is_unbounded(draws).any(axis=0)
    estimate = np.where(wild, np.median(draws, axis=0), draws.mean(axis=0))
    columns = summarise_draws(
        estimate, np.clip(draws + gaps, *bounds_of(fit.data)), fit.level, wild
    )
    alone = np.flatnonzero(np.bincount(regions)[regions] == 1)
    for name, column in columns.items():
        column[regions[alone]] = getattr(fit, name)[alone]
    return columns


def change_table(fit: Fit, start: object, end: object, rng: Seed) -> pd.DataFrame:
    """Return the table of `Fit.change`."""
    if (ids := fit.data.ids).nlevels == 1:
        raise DataError(
            "A change needs a panel. Stack the periods in one table, and name their column as "
            "time in fb.AreaData."
        )
    area, names = ids.get_level_values(0).factorize()
    rows = np.full((2, len(names)), -1)
    for own, period in zip(rows, (start, end), strict=True):
        found = np.flatnonzero(in_period(ids, period) & ~np.isnan(fit.estimate))
        own[area[found]] = found
    if not (whole := (rows >= 0).all(axis=0)).any() or (rows[0] == rows[1]).all():
        raise DataError(
            f"No area has estimates in both {start} and {end}. Name two different periods."
        )
    if not whole.all():
        warn(
            f"There is no change for {name_areas(names[~whole])}, since there is no estimate in "
            f"{start} or {end}. A model predicts a period that has a row without a direct "
            "estimate.",
            DataWarning,
        )
    identity = sparse.eye_array(len(ids), format="csr")
    matrix = identity[rows[1, whole]] - identity[rows[0, whole]]
    return _sparse_table(fit, matrix, names[whole].rename("area"), rng)


def _sparse_table(fit: Fit, matrix: Any, index: pd.Index, rng: Seed) -> pd.DataFrame:
    remedy = "Use linear_combination for some of them, or work from draws."
    check_limit(np.prod(matrix.shape), MOST_WEIGHTS, "The combinations have {} weights", remedy)
    seed = seed_of(fit, rng)
    n_rows, n_areas = matrix.shape
    parts = (_columns(fit, matrix[x].toarray(), seed) for x in chunks(n_rows, n_areas, 2**24))
    return pd.concat(map(pd.DataFrame, parts)).set_axis(index)


def _columns(fit: Fit, matrix: Array, seed: int) -> Columns:
    columns = fit._combined(matrix, seed)
    if (bounds := bounds_of(fit.data))[0] == 0:
        # No combination can go beyond that of the areas' own extremes.
        ends = np.array([np.minimum(matrix, 0).sum(axis=1), np.maximum(matrix, 0).sum(axis=1)])
        ends *= np.where(ends == 0, 1.0, bounds[1])
        columns |= {name: np.clip(columns[name], *ends) for name in ("lower", "upper")}
    return columns


def _check_estimated(fit: Fit, used: Array) -> None:
    if (absent := used & np.isnan(fit.estimate)).any():
        raise DataError(
            f"This method has no estimate for {name_areas(fit.data.ids[absent])}. "
            "Give such areas the weight 0, or use a method with a model."
        )


def combine(fit: Fit, matrix: Array, seed: int) -> Columns:
    """Estimate the combinations in the rows of `matrix`: by the method's own rule, or by draws."""
    if fit.model_scale is not None and (unit := unit_of(fit.data)) != 1:
        return combine(fit.model_scale, unit * matrix, seed)
    if fit.model_scale is None and (own := getattr(fit.method, "combine", None)):
        return own(fit, matrix, stream(seed, "combine"))
    return combine_draws(fit, matrix, seed)


def combine_draws(fit: Fit, matrix: Array, seed: int, *, centred: bool = False) -> Columns:
    """Estimate the combinations in the rows of `matrix` from the fit's joint draws.

    With `centred` their mean is moved to the estimate, as small offsets add up over many areas.
    """
    used = np.count_nonzero(matrix, axis=0) > 0
    batches = []
    for blocks in _batches(fit, seed):
        sums: Any = 0.0
        for areas, draws in blocks:
            columns = slice(None) if used[areas].all() else used[areas]
            sums += draws[:, columns] @ matrix[:, areas][:, columns].T
        del draws  # It may be a view that keeps the whole batch in memory.
        batches.append(sums)
    estimate, sums = matrix @ np.nan_to_num(fit.estimate), np.vstack(batches)
    if centred:
        several = np.count_nonzero(matrix, axis=1) > 1
        sums += several * (estimate - sums.mean(axis=0))
    wild = np.count_nonzero(matrix[:, without_moments(fit)], axis=1) > 0
    return summarise_draws(estimate, sums, fit.level, wild)


def without_moments(fit: Fit) -> Array:
    """Mark the areas whose estimate is a median, since their posterior has no mean or variance."""
    is_posterior = (fit.model_scale or fit).idata is not None
    wild = ~fit.data.sampled & (is_posterior and not fit.model.has_variance)
    wild[fit.diagnostics.get("without_moments", [])] = True
    return wild


def seed_of(fit: Fit, rng: Seed) -> int:
    """Return the one integer from which every pass over a fit's draws starts."""
    return root_seed(fit.seed if rng is None else rng)


def _batches(fit: Fit, seed: int) -> Iterator[Blocks]:
    """Yield the draws in batches of rows, each of them by blocks of areas.

    A posterior is one batch. Other methods draw all areas at once, so with very many areas they
    are asked for fewer draws at a time.
    """
    n_areas = len(fit.estimate)
    if _N_DRAWS * n_areas <= KEPT_CELLS:
        if (kept := _kept.get(fit)) is None or kept[0] != seed:
            _kept.clear()
            kept = _kept[fit] = seed, list(fit.draw_blocks(_N_DRAWS, rng=seed))
        yield kept[1]
        return
    n_batches = ceil(_N_DRAWS / most_joint_draws(n_areas)) if fit.idata is None else 1
    for batch in range(n_batches):
        rng = stream(seed, "batch", batch) if batch else seed
        yield fit.draw_blocks(ceil(_N_DRAWS / n_batches), rng=rng)


def weight_matrix(weights: Weights, data: Data) -> tuple[list[Any], Array]:
    """Return the combinations' names and their weights, (n_combinations, n_areas)."""
    named: Mapping[Any, Any]
    if isinstance(weights, pd.DataFrame):
        named = dict(weights.items())
    elif isinstance(weights, Mapping):
        nested = weights and not any(np.isscalar(value) for value in weights.values())
        named = weights if nested else {"combination": weights}
    else:
        cells = np.array(weights, dtype=object)
        named = dict(enumerate(cells)) if cells.ndim == 2 else {"combination": weights}
    if not named:
        raise DataError("The weights hold no combination. Give at least one.")
    ids, rows = data.ids, [without_row_labels(row, data) for row in named.values()]
    return list(named), np.array([area_values(row, ids, "weights", fill=0.0) for row in rows])


def summarise_draws(estimate: Array, draws: Array, level: float, wild: Array) -> Columns:
    """Give the MSE and the equal-tailed interval that `draws`, (n_draws, k), imply.

    The columns marked `wild` have no variance, and get that of a normal interval as long as theirs.
    """
    with np.errstate(over="ignore"):
        mse = np.mean((draws - estimate) ** 2, axis=0)
    lower, upper = np.quantile(draws, tail_probabilities(level), axis=0)
    mse[wild] = implied_variance(lower[wild], upper[wild], level)
    return {"estimate": estimate, "mse": mse, "se": np.sqrt(mse), "lower": lower, "upper": upper}


def normal_summary(estimate: Array, mse: Array, level: float) -> Columns:
    """Give the normal interval that `mse` implies."""
    lower, upper = normal_interval(estimate, np.sqrt(mse), level)
    return {"estimate": estimate, "mse": mse, "se": np.sqrt(mse), "lower": lower, "upper": upper}
