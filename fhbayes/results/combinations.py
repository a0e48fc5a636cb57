"""Linear combinations of area means: their weights, estimates and MSEs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from math import ceil
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.data.ids import id_text, without_row_labels
from fhbayes.errors import DataError, name_areas
from fhbayes.model.sampling import bounds_of, unit_of
from fhbayes.results.intervals import implied_variance, normal_interval, tail_probabilities
from fhbayes.results.posterior_draws import most_joint_draws
from fhbayes.streams import Seed, root_seed, stream

if TYPE_CHECKING:
    from fhbayes.results.fit import Fit

Weights: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | ArrayLike
Columns: TypeAlias = dict[str, Array]
Blocks: TypeAlias = Iterable[tuple[slice, Array]]

_N_DRAWS = 4000
KEPT_CELLS = 2**24
"""Draws are kept for a second use up to this many cells, which take 128 MB."""

_kept: WeakKeyDictionary[Fit, tuple[int, Blocks]] = WeakKeyDictionary()
"""The seed and the draws of the last fit that was combined, if they are few enough.

A loop over regions then runs one bootstrap, and not one for each region.
"""


def combination_table(
    fit: Fit, weights: Weights, rng: Seed, rule: Callable[[Any, Array, int], Columns]
) -> pd.DataFrame:
    """Check `weights`, and label the columns that `rule` gives, as `combine` does."""
    names, matrix = weight_matrix(weights, fit.data, ~np.isnan(fit.estimate))
    columns = rule(fit, matrix, seed_of(fit, rng))
    if (bounds := bounds_of(fit.data))[0] == 0:
        # No combination can go beyond that of the areas' own extremes.
        ends = np.array([np.minimum(matrix, 0).sum(axis=1), np.maximum(matrix, 0).sum(axis=1)])
        ends *= np.where(ends == 0, 1.0, bounds[1])
        columns |= {name: np.clip(columns[name], *ends) for name in ("lower", "upper")}
    return pd.DataFrame(columns, index=pd.Index(names, name="combination"))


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


def weight_matrix(weights: Weights, data: Data, estimated: Array) -> tuple[list[Any], Array]:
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
    matrix = np.array([area_values(row, ids, "weights", fill=0.0) for row in rows])
    if (absent := (matrix != 0).any(axis=0) & ~estimated).any():
        raise DataError(
            f"This method has no estimate for {name_areas(ids[absent])}. "
            "Give such areas the weight 0, or use a method with a model."
        )
    return list(named), matrix


def area_values(values: Any, ids: pd.Index, name: str, *, fill: float = np.nan) -> Array:
    """Return one finite number an area, from a sequence in order or a mapping by id.

    Ids match as text, so 1 finds "1". Areas that a mapping leaves out get `fill`.
    """
    if isinstance(values, Mapping | pd.Series):
        given = pd.Series(values)
        keys = id_text(given.index)
        positions = id_text(ids).get_indexer(keys)
        if (positions < 0).any():
            raise DataError(
                f"The {name} name {name_areas(keys[positions < 0])}, which the data lack. "
                f"Use the ids of the data, such as {str(ids[0])!r}."
            )
        if keys.has_duplicates:
            raise DataError(f"The {name} repeat {name_areas(keys[keys.duplicated()])}; keep one.")
        row = np.full(len(ids), fill)
        row[positions] = pd.to_numeric(given, errors="coerce")
    elif (shape := np.array(values, dtype=object).shape) == (len(ids),):
        row = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
    else:
        raise DataError(
            f"The {name} have the shape {shape}, but there are {len(ids)} areas. "
            "Give one number an area, or a mapping from id to number."
        )
    if not np.isfinite(row).all():
        raise DataError(
            f"The {name} have no number for {name_areas(ids[~np.isfinite(row)])}. Fill them in."
        )
    return row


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
